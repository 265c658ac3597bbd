"""A level that holds for the population that some data were drawn from, with a given confidence.

Each data set is split once. The first half *shapes* a path of plans, from the most cautious on, and
is all that any constraint or mean reads. The other half, which has chosen nothing, tests the plans
in that order, and the cheapest one before the first rejection is taken (fixed-sequence testing). A
plan passes with k failures in n scenarios if

    P(Binomial(n, 1 - level) <= k) <= 1 - confidence,

so the first plan on the path that truly misses a level passes no more often than that.

One row against a limit needs no path. The same k, with all the data, gives the order statistic that
the limit must cover (Wilks' tolerance limit).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import stats

from ..._distributions import Samples, shaping_count
from ..._errors import ChanceError, UnsupportedEventError
from ..._expressions.finite import ScenarioSet, drawn_scenarios
from ..._expressions.graph import Evaluator
from ..._expressions.random import Random, confidence_of, shaping_half_was_read, source_of
from ..._loop.progress import Outcome
from ..._loop.stops import UNBOUNDED_STATUSES
from ..._model.event import Event
from ..._model.method import Method
from ..._types import Floats, Point
from ..right_sides.base import RightSides
from ..search import Search
from .approximation import (
    SampleApproximation,
    end_if_hopeless,
    general_methods,
    sample_approximation,
)
from .bounds import BOUND_IS_WIDE, bound_by_replications
from .descent import Descent
from .general import GeneralMethod
from .path import path_of_plans

#: With fewer scenarios than this, no plan is worth shaping.
_FEWEST_SHAPING = 10
_HALF_IS_SHARED = ", since half went into expectation, expected_value or a shortcut"


class WithConfidence(GeneralMethod):
    """Solves an event on data with ``confidence=``, so that the level holds for the population."""

    precedence = 3

    @classmethod
    def recognises(cls, event: Event) -> bool:
        return event.confidence > 0

    def search(self, search: Search) -> Outcome:
        if search.has_goal:
            raise UnsupportedEventError(
                "confidence= is for a fixed level, and cannot stand beside an objective that is a "
                "probability. Leave it out, and check the plan on held-out data with validate."
            )
        ordinary = {
            method: sample_approximation(method, search, _draw_count(method, search))
            for method in general_methods(search)
            if not method.event.confidence
        }
        return end_if_hopeless(search, ordinary.values()) or ConfidentSearch(search, ordinary).run()


def _draw_count(method: GeneralMethod, search: Search, failures: int = 300) -> int:
    """Return how many draws shape the plans, for a constraint that has no data."""
    risk = 1 - np.max(method.level)
    return search.options.scenarios or method.affordable(failures / risk, risk)


@dataclass(frozen=True)
class _HoldOutTest:
    """A binomial test of one constraint, on scenarios that have shaped no plan."""

    approximation: SampleApproximation
    held_out: ScenarioSet
    #: For each group, how many of the held-out scenarios may fail.
    most_failures: Floats

    @property
    def discarded_fraction(self) -> Floats:
        """The fraction of its risk that the plans discard: about what the test would let fail."""
        allowed = self.held_out.weights.size * self.approximation.risks
        return np.clip(self.most_failures / allowed, 0.5, 0.75)

    def accepts(self, point: Point) -> bool:
        method = self.approximation.method
        failed = method.worst_in_groups(method.excess_in(self.held_out, point)) > 0
        return bool((failed.sum(axis=0) <= self.most_failures).all())


class ConfidentSearch:
    """Splits the data, and tests the path of plans.

    ``ordinary`` has the sample approximations of the searched constraints that ask no confidence.
    """

    def __init__(self, search: Search, ordinary: dict[GeneralMethod, SampleApproximation]):
        self._search = search
        #: The constraints on the scenarios that shape the plans, and on all the data for the bound.
        self._shaping: list[SampleApproximation] = []
        self._on_all_data: list[SampleApproximation] = []
        self._tests: list[_HoldOutTest] = []

        methods = general_methods(search)
        confident = [method for method in methods if method not in ordinary]
        tested = [method for method in confident if not _takes_tolerance_limit(method, confident)]
        limits = [_tolerance_limit(method) for method in confident if method not in tested]
        for method in methods:
            if method in ordinary:
                self._add_ordinary(ordinary[method])
                continue
            if method in tested:
                self._add_split(method, tested)
            self._on_all_data.append(_on_all_data(method, search.rng))

        self._has_tolerance_limits = bool(limits)
        #: The convex task for the plans. The bound must not assume the tolerance limits.
        self._task = replace(
            search.task, chance_constraints=[*search.task.chance_constraints, *limits]
        )

    def _add_ordinary(self, approximation: SampleApproximation) -> None:
        """Add a constraint without a confidence. If it is drawn, fresh draws test it."""
        search = self._search
        self._shaping.append(approximation)
        self._on_all_data.append(approximation)
        if approximation.is_drawn:
            method = approximation.method
            count = method.affordable(5 * approximation.scenario_count, approximation.risks.min())
            fresh = drawn_scenarios(method.randoms, count, search.rng, search.sampling_deadline())
            most_failures = _most_failures(
                fresh.weights.size, approximation.levels, stats.norm.cdf(3)
            )
            self._tests.append(_HoldOutTest(approximation, fresh, most_failures))

    def _add_split(self, method: GeneralMethod, tested: Sequence[GeneralMethod]) -> None:
        """Add a constraint on one part of its data, and a test on the other."""
        shaping_data = {}
        testing_data = {}
        for random in _data_sets(method):
            shaping_data[random], testing_data[random] = _split(random, tested)
        shaping = _paired(method, shaping_data, self._search.rng)
        held_out = _paired(method, testing_data, self._search.rng)
        approximation = SampleApproximation(method, shaping)
        count = held_out.weights.size
        most_failures = _most_failures(count, approximation.levels, method.event.confidence)
        self._shaping.append(approximation)
        self._tests.append(_HoldOutTest(approximation, held_out, most_failures))

    def run(self) -> Outcome:
        search = self._search
        descent = Descent(search, self._shaping, self._task)
        centre = descent.best_point() if self._shaping else search.solve(self._task)
        # A tolerance limit is a restriction, so infeasibility under one proves nothing.
        if centre.status == cp.INFEASIBLE and not self._has_tolerance_limits:
            return search.end_as(centre)
        if centre.status in UNBOUNDED_STATUSES:
            return search.end_unbounded_on_sample()

        if centre.point and self._tests:
            tested = {test.approximation: test.discarded_fraction for test in self._tests}
            self._offer_cheapest_accepted(path_of_plans(search, descent, tested, centre))
        elif centre.point:
            self._offer_cheapest_accepted([centre])
        search.record("plan")
        bound_by_replications(search, self._on_all_data, centre.point)
        return self._finish()

    def _offer_cheapest_accepted(self, plans: Iterable[Outcome]) -> None:
        """Test the plans in order until one fails, and offer the cheapest that has passed."""
        search = self._search
        best = None
        for plan in plans:
            if not self._passes(plan):
                break
            if best is None or search.cost(plan.point) <= search.cost(best.point):
                best = plan
        if best is not None:
            accuracy = search.options.accuracy(search.rng)
            estimates = [
                method.probability(Evaluator(best.point), accuracy) for method in search.searched
            ]
            search.offer(search.plan(best, estimates))

    def _passes(self, plan: Outcome) -> bool:
        """Whether a plan passes every test, and meets each untested level on its own scenarios."""
        tested = [test.approximation for test in self._tests]
        for approximation in self._shaping:
            if approximation not in tested and not approximation.is_met_by(
                approximation.estimate(plan.point)
            ):
                return False
        return all(test.accepts(plan.point) for test in self._tests)

    def _finish(self) -> Outcome:
        confidences = [method.event.confidence for method in self._search.searched]
        least_confidence = min(confidence for confidence in confidences if confidence)
        why = (
            f"The level is to hold for the population, with confidence {least_confidence:g}, if "
            "each scenario was drawn afresh from it."
        )
        count = max(
            approximation.scenario_count for approximation in self._shaping or self._on_all_data
        )
        return self._search.end_by_bounds(why, BOUND_IS_WIDE, count)


# The binomial test


def _most_failures(count: int, levels: Floats, confidence: float) -> Floats:
    """Return the most failures in so many draws that accept each level, or -1 if none would."""
    failures = stats.binom.ppf(1 - confidence, count, 1 - levels)
    is_too_many = stats.binom.cdf(failures, count, 1 - levels) > 1 - confidence
    return np.where(is_too_many, failures - 1, failures)


def _fewest_to_test(method: GeneralMethod) -> float:
    """Return how many scenarios it takes for a test with no failure to accept the level."""
    level = np.max(method.level)
    return np.ceil(np.log1p(-method.event.confidence) / np.log(level)) if level < 1 else np.inf


def _require_count(count: int, needed: float, method: GeneralMethod, why: str = "") -> None:
    if count < needed:
        advice = f"at least {needed:,.0f} are needed" if needed < np.inf else "none would be enough"
        raise ChanceError(
            f"{count:,} scenarios are too few for so small a risk at "
            f"confidence={method.event.confidence:g}: {advice}{why}. Give more data, allow "
            "more risk, or lower the confidence."
        )


# Tolerance limits


def _takes_tolerance_limit(method: GeneralMethod, confident: Sequence[GeneralMethod]) -> bool:
    """Whether every constraint on this method's data has one row against a limit in each group.

    A tolerance limit reads all the data, which could then not test any other constraint.
    """
    randoms = set(method.randoms)
    readers = [reader for reader in confident if not randoms.isdisjoint(reader.randoms)]
    return all(
        isinstance(reader.probability_method, RightSides)
        and len(reader.randoms) == 1
        and np.bincount(reader.event.group, reader.probability_method.random).max() <= 1
        for reader in readers
    )


def _tolerance_limit(method: GeneralMethod) -> Method:
    """Return the convex constraint that lets no more of the data fail than the test would."""
    assert method.probability_method is not None
    count = _samples_of(method.randoms[0]).weights.size
    _require_count(count, _fewest_to_test(method), method)
    failures = _most_failures(count, np.asarray(method.level), method.event.confidence)
    level = 1 - (failures + 0.5) / count
    return method.probability_method.at_level(level[()])


# The data


def _data_sets(method: GeneralMethod) -> list[Random]:
    """Return those of the event's randoms that are data with a confidence."""
    return [random for random in method.randoms if confidence_of([random])]


def _samples_of(random: Random) -> Samples:
    source = source_of(random)
    assert isinstance(source, Samples)
    return source


def _split(random: Random, tested: Sequence[GeneralMethod]) -> tuple[Floats, Floats]:
    """Return the data that shape the plans, and those that test them, for all constraints alike."""
    readers = [method for method in tested if random in set(method.randoms)]
    strictest = max(readers, key=_fewest_to_test)
    fewest = _fewest_to_test(strictest)
    samples = _samples_of(random)
    count = samples.weights.size
    _require_count(count, fewest + _FEWEST_SHAPING, strictest)
    if shaping_half_was_read(random):
        _require_count(count, 2 * fewest, strictest, _HALF_IS_SHARED)
    shaping = min(shaping_count(count), count - int(fewest))
    data = samples.shuffled().reshape((count, *random.shape), order="F")
    return data[:shaping], data[shaping:]


def _on_all_data(method: GeneralMethod, rng: np.random.Generator) -> SampleApproximation:
    data = {
        random: _samples_of(random).values.reshape((-1, *random.shape), order="F")
        for random in _data_sets(method)
    }
    return SampleApproximation(method, _paired(method, data, rng))


def _paired(
    method: GeneralMethod, data: dict[Random, Floats], rng: np.random.Generator
) -> ScenarioSet:
    """Make scenarios from independent data sets, each shuffled, and draws of any other randoms."""
    count = min(len(values) for values in data.values())
    draws = {}
    for random in method.randoms:
        if random in data:
            draws[random] = rng.permutation(data[random])[:count]
        else:
            draws[random] = random.sample(count, rng)
    return ScenarioSet.equally_likely(draws)
