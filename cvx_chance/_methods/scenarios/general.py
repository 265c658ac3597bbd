"""The base of the methods for any rows that are convex in the variables for each draw.

Nothing is known of such rows but their value under a draw. Their probability is a weighted count
over the scenarios if those can be listed, and otherwise a count over fresh draws, which are
weighted too if failures are rare. A row's *excess* is ``low - high`` less its round-off tolerance,
and the row fails if its excess is above 0.
"""

import time
from functools import cached_property

import cvxpy as cp
import numpy as np

from ..._arrays import max_in_groups
from ..._distributions import (
    LEAST_MASS,
    Accuracy,
    Estimate,
    Samples,
    load_from_risk_and_chance,
    warn_if_serial,
    warn_if_too_few,
)
from ..._errors import TooLargeError
from ..._expressions.domains import DomainEvaluator
from ..._expressions.finite import ScenarioSet
from ..._expressions.graph import Evaluator, has_leaf, leaves, of_kind
from ..._expressions.outcomes import NUMBERS_AT_ONCE, Outcomes
from ..._expressions.random import slow_entries, source_of
from ..._expressions.sampler import THREE_SIGMA_TAIL, Sampler, Tally
from ..._expressions.slopes import Differentiator
from ..._expressions.split import Splitter
from ..._model.event import Event
from ..._model.method import Level, Method
from ..._types import Floats, Mask, Numbers, Point
from ..search import SearchedMethod

#: The most numbers that are drawn for one estimate, that are held in a sample of draws, and that
#: are held for all the rows of given scenarios.
MOST_DRAWN = 60_000_000
MOST_HELD = 12_000_000
_MOST_PAIRS = 50_000_000
#: If plain draws need no more numbers than this, fitting a proposal would take longer.
_FEW_NUMBERS = 3_000_000
#: With more entries than this, a proposal is fitted only if plain draws would show few failures.
_MANY_ENTRIES = 200
_ENOUGH_PLAIN_FAILURES = 1000
#: The most numbers that are drawn where each takes root-finding, unless they show too few failures.
_MOST_SLOW = 10_000
_FEWEST_SLOW_FAILURES = 100
#: A first look takes so many draws, and aims the sampler if fewer than so many fail.
_PILOT_DRAWS = 20_000
_FEWEST_PILOT_FAILURES = 100


class GeneralMethod(SearchedMethod):
    """A method that knows its rows only by their values under given draws."""

    def __init__(self, event: Event, level: Level, probability_method: Method | None = None):
        super().__init__(event, level)
        #: A method that knows the exact probability of these rows, though it cannot solve them.
        self.probability_method = probability_method
        self.inequalities = event.on_given_draws
        self.randoms = event.given_randoms
        self.variables = of_kind(cp.Variable, leaves(self.inequalities))
        self.random = np.ones(event.row_count, dtype=bool)
        #: How many numbers one draw takes to make and to try.
        self.numbers_per_draw = event.row_count + sum(random.size for random in self.randoms)
        if event.scenarios and event.row_count * event.scenarios.weights.size > _MOST_PAIRS:
            raise TooLargeError(
                f"The rows times the scenarios come to more than {_MOST_PAIRS:,}, which is the "
                "limit. Use fewer of either."
            )

    @cached_property
    def deterministic(self) -> Mask:
        """The rows that no draw moves."""
        return ~Splitter().reads_draws([inequality.expr for inequality in self.inequalities])

    @cached_property
    def has_variables(self) -> Mask:
        """The rows of the inequalities in which some variable appears."""
        marks = [has_leaf([inequality], cp.Variable) for inequality in self.inequalities]
        return np.repeat(marks, [inequality.size for inequality in self.inequalities])

    @cached_property
    def differentiator(self) -> Differentiator:
        return Differentiator([inequality.expr for inequality in self.inequalities])

    @property
    def batch_size(self) -> int:
        """How many draws to make and to try at once."""
        return max(NUMBERS_AT_ONCE // (4 * self.numbers_per_draw), 2)

    def probability(self, evaluator: Evaluator, accuracy: Accuracy) -> Estimate:
        point = evaluator.point
        if self.probability_method is not None:
            return self.probability_method.probability(DomainEvaluator(point), accuracy)
        if scenarios := self.event.scenarios:
            failed = self.worst_in_groups(self.excess_in(scenarios, point) > 0)
            return self.probability_on_scenarios(failed, scenarios.weights)
        sampler, risks = self._pilot(point, accuracy)
        count = self.draws_for(risks, accuracy.tolerance, sampler)
        deadline = time.perf_counter() + accuracy.seconds
        return self.estimate_by_sampling(point, sampler, count, accuracy.rng, deadline)

    def row_risks(self, evaluator: Evaluator) -> Floats:
        point = evaluator.point
        if self.probability_method is not None:
            return self.probability_method.row_risks(DomainEvaluator(point))
        if scenarios := self.event.scenarios:
            return scenarios.weights @ (self.excess_in(scenarios, point) > 0)
        rng = np.random.default_rng(0)
        sampler, _ = self._pilot(point, Accuracy(0.1, rng))
        count = self.draws_for(np.array([0.1]), 0.02, Sampler(self.randoms))
        outcomes = Outcomes(self.inequalities, point=point)
        tally = Tally(sampler, self.event.row_count)
        for batch in sampler.batches(count, rng, outcomes.batch):
            tally.add(~outcomes(batch.draws), batch.weights)
        return tally.risks

    def each_row(self, level: Numbers) -> list[cp.Constraint]:
        return (
            super().each_row(level)
            if self.probability_method is None
            else self.probability_method.each_row(level)
        )

    def warn_about_level(self) -> None:
        sources = [source_of(random) for random in self.randoms]
        level = np.max(self.level)
        scenarios = self.event.scenarios
        has_samples = any(isinstance(source, Samples) for source in sources)
        if scenarios and has_samples and not self.event.confidence and level < 1:
            warn_if_too_few(scenarios.weights, level)
        for random, source in zip(self.randoms, sources, strict=True):
            if isinstance(source, Samples) and source.confidence:
                warn_if_serial(source.values, random.name())

    # Trying draws. Each array has a row for each draw.

    def excess_in(self, scenarios: ScenarioSet, point: Point) -> Floats:
        """Return the excess of each row in each scenario."""
        outcomes = Outcomes(self.inequalities, point=point)
        batches = scenarios.batches(outcomes.batch)
        return np.vstack([outcomes.excess(batch.draws) for batch in batches])

    def worst_in_groups(self, by_row: Floats) -> Floats:
        """Reduce an array with a column for each row to the greatest entry of each group."""
        return max_in_groups(by_row, self.event.group)

    def probability_on_scenarios(self, failed: Mask, weights: Floats) -> Estimate:
        """Return the exact probability, given which groups fail in each scenario."""
        return Estimate(
            self._per_group(load_from_risk_and_chance(weights @ failed, weights @ ~failed))
        )

    def estimate_by_sampling(
        self, point: Point, sampler: Sampler, count: int, rng: np.random.Generator, deadline: float
    ) -> Estimate:
        """Estimate the probability from so many fresh draws, or as many as there is time for."""
        tally = self._tally(point, sampler, count, rng, deadline)
        aimed_at = LEAST_MASS if self.level is None else 1 - self.level
        _, most_risks = tally.interval(THREE_SIGMA_TAIL, aimed_at)
        loads = load_from_risk_and_chance(tally.risks, 1 - tally.risks)
        return Estimate(self._per_group(loads), self._per_group(most_risks - tally.risks))

    def sampler_for(
        self, point: Point, risks: Floats, tolerance: float, rng: np.random.Generator
    ) -> Sampler:
        """Return a sampler that measures these risks near a point, aimed only if that pays."""
        plain = Sampler(self.randoms)
        numbers = _draws_needed(risks, tolerance, plain) * self.numbers_per_draw
        sees_enough = risks.min() * MOST_DRAWN / self.numbers_per_draw >= _ENOUGH_PLAIN_FAILURES
        entry_count = sum(random.size for random in self.randoms)
        if numbers <= _FEW_NUMBERS or (sees_enough and entry_count > _MANY_ENTRIES):
            return plain
        outcomes = Outcomes(self.inequalities, point=point)
        return plain.aimed(outcomes.excess, self.event.group, risks, rng)

    def draws_for(self, risks: Floats, tolerance: float, sampler: Sampler) -> int:
        """Return how many draws make three standard errors ``tolerance * risk``, if they fit."""
        rarest = np.minimum(risks, 1 - risks).min()
        most = MOST_DRAWN / self.numbers_per_draw
        return self._within(_draws_needed(risks, tolerance, sampler), most, rarest)

    def affordable(self, count: float, risk: float = 0.5) -> int:
        """Return so many draws, or as many as can be held, to measure about this risk."""
        return self._within(count, MOST_HELD / self.numbers_per_draw, risk)

    def _within(self, count: float, most: float, risk: float) -> int:
        if slow_count := slow_entries(self.randoms):
            most = min(most, max(_MOST_SLOW / slow_count, _FEWEST_SLOW_FAILURES / risk))
        return int(max(min(count, most), 100))

    def _pilot(self, point: Point, accuracy: Accuracy) -> tuple[Sampler, Floats]:
        """Return a sampler for the failures at a point, and rough risks that size its run."""
        plain = Sampler(self.randoms)
        count = self.affordable(_PILOT_DRAWS)
        deadline = time.perf_counter() + accuracy.seconds
        tally = self._tally(point, plain, count, accuracy.rng, deadline)
        failures = tally.failures.max()
        risks = np.full(tally.risks.size, np.clip(failures, 1, tally.count - 1) / tally.count)
        if failures >= _FEWEST_PILOT_FAILURES:
            return plain, risks
        outcomes = Outcomes(self.inequalities, point=point)
        return plain.aimed(outcomes.excess, self.event.group, None, accuracy.rng), risks

    def _tally(
        self, point: Point, sampler: Sampler, count: int, rng: np.random.Generator, deadline: float
    ) -> Tally:
        outcomes = Outcomes(self.inequalities, point=point)
        tally = Tally(sampler, self.event.group_count)
        for batch in sampler.batches(count, rng, min(outcomes.batch, self.batch_size), deadline):
            tally.add(self.worst_in_groups(~outcomes(batch.draws)), batch.weights)
        return tally

    def _per_group(self, numbers: Floats) -> Numbers:
        return float(numbers[0]) if self.event.is_joint else numbers


def _draws_needed(risks: Floats, tolerance: float, sampler: Sampler) -> float:
    """Return how many draws make three standard errors this fraction of each risk or chance."""
    allowed = tolerance * np.minimum(1.0, (1 - risks) / risks)
    return float((9 * sampler.variance(risks) / allowed**2).max())
