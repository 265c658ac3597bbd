"""Distributions, their probabilities and their cuts, in NumPy and SciPy alone.

Each random row is brought to the form ``draw <= y``, which is called a *side*. The probability P
that some sides hold together is kept as a *load*, ``-log P``, so that independent sides add.

A family of distributions implements up to three protocols:

- a `Source` reads the user's object and samples it;
- a `Law` gives the load of some sides as a function of y;
- a `Cutter` describes that function to the master problem by linear inequalities.

The families are `univariate`, `gaussian`, `student`, `empirical` and `simulated`. The other modules
are shared. In particular, `blocks` sorts the rows of an event into independent blocks, each with a
law, and `importance` draws rare failures.

To add a distribution, subclass `Source` in a file of its own and list the class in `DISTRIBUTIONS`.
"""

from typing import Any

from .blocks import joint_law, marginal_laws
from .cutter import AtomBound, Budget, Cut, Cutter, QuantileBound
from .empirical.samples import Samples, read_samples, read_scenarios, shaping_count, warn_if_serial
from .empirical.scenarios import ScenarioLaw, warn_if_too_few
from .gaussian.correlated import MOST_SIDES
from .gaussian.integrator import Integrator
from .gaussian.reading import Gaussian
from .importance import LEAST_MASS, Proposal, fit_proposal
from .joint import Product, RowLaws
from .law import (
    ATOM_ROUNDING,
    DETERMINISTIC_ROUNDING,
    LEAST_SPREAD,
    Accuracy,
    Deterministic,
    Estimate,
    Law,
    OutOfTimeError,
    allowed_risk,
    load_from_risk,
    load_from_risk_and_chance,
)
from .simulated import Simulated
from .source import FiniteTable, Source, unknown_distribution_error
from .student import MultivariateT
from .univariate import mapped
from .univariate.concavity import density_rises_beyond, one_limit_objection
from .univariate.continuous import Continuous, RiskTangents
from .univariate.discrete import DiscreteBand
from .univariate.envelopes import LoadEnvelopes
from .univariate.reading import IndependentSource
from .univariate.tails import IndependentLaw, Tails
from .vector import CONSTANT, NORMAL, UNIVARIATE, RandomVector, can_only_be_sampled, has_exact_law

#: What `Random` can read, in order of preference. `Simulated` accepts nearly all of SciPy's
#: multivariate distributions, so a class that knows more about one of them must stand before it.
DISTRIBUTIONS: list[type[Source]] = [
    Gaussian,
    MultivariateT,
    Simulated,
    IndependentSource,
]


def read_distribution(distribution: Any) -> Source:
    """Read the user's object with the first class in `DISTRIBUTIONS` that accepts it."""
    for source_class in DISTRIBUTIONS:
        if source_class.accepts(distribution):
            return source_class.read(distribution)
    raise unknown_distribution_error(distribution)


__all__ = [
    "ATOM_ROUNDING",
    "CONSTANT",
    "DETERMINISTIC_ROUNDING",
    "DISTRIBUTIONS",
    "LEAST_MASS",
    "LEAST_SPREAD",
    "MOST_SIDES",
    "NORMAL",
    "UNIVARIATE",
    "Accuracy",
    "AtomBound",
    "Budget",
    "Continuous",
    "Cut",
    "Cutter",
    "Deterministic",
    "DiscreteBand",
    "Estimate",
    "FiniteTable",
    "IndependentLaw",
    "IndependentSource",
    "Integrator",
    "Law",
    "LoadEnvelopes",
    "MultivariateT",
    "OutOfTimeError",
    "Product",
    "Proposal",
    "QuantileBound",
    "RandomVector",
    "RiskTangents",
    "RowLaws",
    "Samples",
    "ScenarioLaw",
    "Source",
    "Tails",
    "allowed_risk",
    "can_only_be_sampled",
    "density_rises_beyond",
    "fit_proposal",
    "has_exact_law",
    "joint_law",
    "load_from_risk",
    "load_from_risk_and_chance",
    "mapped",
    "marginal_laws",
    "one_limit_objection",
    "read_distribution",
    "read_samples",
    "read_scenarios",
    "shaping_count",
    "warn_if_serial",
    "warn_if_too_few",
]
