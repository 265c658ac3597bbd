"""A level that holds for the population that some data were drawn from, with a given confidence.

Half of the data shape a path of plans, from the most cautious on. The other half, which has chosen
nothing, tests them in that order, and the last one before a failure is taken. The first plan on the
path that truly misses the level passes its test no more often than the confidence allows.
"""

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import stats

from ..._errors import ChanceError
from ..._laws.samples import Samples
from ..._model.any_rows import AnyRows, confidence_of
from ..._model.finite import ScenarioSet
from ..._model.random import Random, source_of
from ..._model.rows import RandomLimits
from ..._model.task import Requirement
from ..._solving.run import Outcome
from ..._types import Floats
from ..campaign import Campaign, Plan
from .descent import Descent, meets
from .first import first_plan
from .pile import Pile
from .sampled import CLEAR, WIDE, bound_by_replicates

_SET_ASIDE = 0.5, 0.75  # of the risk: what the test would let fail, kept within these
_FEWEST_SHAPING = 10
#: The path's corners: margins beyond the worst scenario, in its distance from the quantile; and
#: then those at which these shares of the risk fail.
_BEYOND, _FAILING = np.array([8.0, 2.0, 0.5]), np.array([0.0, 0.2, 0.45, 0.75, 1.1])
_BETWEEN, _WHOLE_BETWEEN = 24, 3  # plans from one corner to the next


def most_failures(count: int, levels: Floats, confidence: float) -> Floats:
    """With no more of so many draws failing, the level is accepted; -1 if none would do."""
    most = stats.binom.ppf(1 - confidence, count, 1 - levels)
    return most - (stats.binom.cdf(most, count, 1 - levels) > 1 - confidence)


def by_order_statistic(requirement: Requirement) -> Requirement | None:
    """One row against a limit needs no path: all the data set its quantile."""
    rows, level = requirement.rows, requirement.level
    assert isinstance(rows, AnyRows)
    if level is None or not isinstance(rows.exact, RandomLimits) or len(rows.randoms) > 1:
        return None
    if np.bincount(rows.place, rows.exact.random).max() > 1:
        return None
    count = _count(rows, float(np.max(level)), 0)
    raised = 1 - (most_failures(count, np.asarray(level), rows.confidence) + 0.5) / count
    return replace(requirement, rows=rows.exact, level=raised[()])


def _count(rows: AnyRows, level: float, spare: int) -> int:
    """How many scenarios there are, if they are enough."""
    count = min(len(_data(random)) for random in rows.randoms if confidence_of([random]))
    needed = np.ceil(np.log1p(-rows.confidence) / np.log(level)) + spare if level < 1 else np.inf
    if count < needed:
        many = f"at least {needed:,.0f} are needed" if needed < np.inf else "none would be enough"
        raise ChanceError(
            f"{count:,} scenarios are too few for so small a risk at "
            f"confidence={rows.confidence:g}: {many}. Give more data, allow more risk, or lower "
            "the confidence."
        )
    return count


def _data(random: Random) -> Floats:
    source = source_of(random)
    assert isinstance(source, Samples)
    return source.values.reshape((-1, *random.shape), order="F")


def _shuffled(rows: AnyRows, count: int, rng: np.random.Generator) -> ScenarioSet:
    """Each scenario of the data, beside a fresh draw of anything else."""
    draws = {
        r: rng.permutation(_data(r))[:count] if confidence_of([r]) else r.sample(count, rng)
        for r in rows.randoms
    }
    return ScenarioSet(draws, np.full(count, 1 / count))


class ConfidentSearch:
    """Any other event that has no exact method is tested in the same way, on fresh draws."""

    def __init__(self, campaign: Campaign, others: dict[Requirement, Pile]):
        self._campaign = campaign
        self._piles: list[Pile] = []
        self._all: list[Pile] = []
        #: For each pile that is tested: the scenarios, and how many of them may fail.
        self._tests: list[tuple[Pile, ScenarioSet, Floats]] = []
        self._direct = {own: by_order_statistic(own) for own in campaign.hard if own not in others}
        for own in campaign.hard:
            self._take(own, others.get(own))
        direct = [own for own in self._direct.values() if own]
        self._plain = campaign.task
        campaign.task = replace(campaign.task, requirements=[*campaign.task.requirements, *direct])
        self._descent = Descent(campaign, self._piles)

    def run(self) -> Outcome:
        campaign = self._campaign
        outcome = (
            first_plan(campaign, self._descent, 2, offer=False)
            if self._piles
            else campaign.solve(campaign.task)
        )
        if outcome.result.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
            return campaign.verdict(outcome, sure=False)
        best = None
        for point in self._path(outcome) if self._tests and outcome.point else [outcome]:
            if not (point.point and self._passes(point)):
                break
            best = (
                point
                if best is None or campaign.cost(point.point) <= campaign.cost(best.point)
                else best
            )
        campaign.task = self._plain
        if best is not None:
            campaign.at(best.point)
            accuracy = campaign.options.accuracy(campaign.rng)
            campaign.offer(
                Plan(best, [own.rows.estimate(np.zeros(0), accuracy) for own in campaign.hard])
            )
        campaign.record("plan")
        used = dict.fromkeys(self._all, 0)

        def draw(pile: Pile, size: int) -> dict[Random, Floats]:
            used[pile] += size
            if pile.rows.confidence:
                return pile.scenarios.take(np.arange(used[pile] - size, used[pile]))
            return {random: random.sample(size, campaign.rng) for random in pile.rows.randoms}

        most = min(pile.weights.size for pile in self._all if pile.rows.confidence)
        bound_by_replicates(campaign, self._all, draw, most)
        confidence = min(pile.rows.confidence for pile in self._all if pile.rows.confidence)
        why = f"The level is to hold for the population, with confidence {confidence:g}."
        return campaign.finish(
            why, WIDE, max(pile.weights.size for pile in self._piles or self._all)
        )

    def _take(self, requirement: Requirement, pile: Pile | None) -> None:
        rows, rng = requirement.rows, self._campaign.rng
        assert isinstance(rows, AnyRows)
        if pile is not None:
            self._piles.append(pile)
            self._all.append(pile)
            if rows.scenarios is None:
                count = min(rows.draws_for(pile.risks.min(), 0.1), 10 * pile.weights.size)
                self._tests.append(
                    (
                        pile,
                        _shuffled(rows, count, rng),
                        most_failures(count, pile.levels, stats.norm.cdf(3)),
                    )
                )
            return
        level, direct = float(np.max(requirement.level)), self._direct[requirement]
        count = _count(rows, level, 0 if direct else _FEWEST_SHAPING)
        self._all.append(Pile(requirement, every := _shuffled(rows, count, rng)))
        if not direct:
            tested = max(count // 2, int(np.ceil(np.log1p(-rows.confidence) / np.log(level))))
            parts = [
                ScenarioSet(every.take(at), np.full(at.size, 1 / at.size))
                for at in np.split(np.arange(count), [tested])
            ]
            self._piles.append(own := Pile(requirement, parts[1]))
            most = most_failures(tested, own.levels, rows.confidence)
            own.last = np.clip(most / (tested * own.risks), *_SET_ASIDE)
            self._tests.append((own, parts[0], most))

    def _passes(self, outcome: Outcome) -> bool:
        tested = [pile for pile, _, _ in self._tests]
        pairs = (
            zip(self._piles, self._descent.estimates(outcome), strict=True)
            if len(tested) < len(self._piles)
            else ()
        )
        if not all(meets(pile, own) for pile, own in pairs if pile not in tested):
            return False
        self._campaign.at(outcome.point)
        return all(
            ((pile.rows.worst(pile.rows.excess_in(own)) > 0).sum(axis=0) <= most).all()
            for pile, own, most in self._tests
        )

    def _path(self, centre: Outcome) -> Iterator[Outcome]:
        """Where the rest of the problem is convex, the plans between two others are plans too."""
        campaign, corners = self._campaign, []
        is_convex = not (campaign.has_whole_numbers or campaign.task.requirements) and len(
            self._tests
        ) == len(self._piles)
        campaign.at(centre.point)
        for pile, _, _ in self._tests:
            worst = np.nan_to_num(pile.worst(pile.excess()), posinf=0.0, neginf=0.0)
            inner = np.array(
                [
                    np.quantile(own, 1 - np.minimum(_FAILING * risk, 1))
                    for own, risk in zip(worst.T, pile.risks, strict=True)
                ]
            ).T
            every = np.vstack(
                [inner[0] + _BEYOND[:, None] * np.maximum(inner[0] - inner[-1], 0.5), inner]
            )
            steps = np.linspace(
                0, len(every) - 1, (len(every) - 1) * (1 if is_convex else _WHOLE_BETWEEN) + 1
            )
            corners.append(
                np.array([np.interp(steps, np.arange(len(every)), own) for own in every.T]).T
            )
        before = None
        for margins in zip(*corners, strict=True):
            for (pile, _, _), own in zip(self._tests, margins, strict=True):
                pile.margins = own + CLEAR * (not campaign.has_whole_numbers)
            if not (new := self._descent.stage(centre, 1.0, rescale=False)).point:
                return
            if before is not None and is_convex:
                for share in np.linspace(0, 1, _BETWEEN + 1)[1:-1]:
                    point = {
                        v.id: (1 - share) * before.point[v.id] + share * new.point[v.id]
                        for v in campaign.task.variables
                    }
                    yield replace(new, point=point)
            yield (before := new)
            if campaign.limit():
                return
