"""The table of methods, and the choice among them.

A chance constraint gets the first method that accepts it. The last accepts any event that is convex
for each draw.
"""

import numpy as np

from .._expressions.split import Splitter
from .._model.event import Event
from .._model.method import Decided, Level, Method
from .._types import Floats, Mask
from .coefficients import RandomCoefficients
from .normal.band import NormalBand
from .normal.search import NormalRows
from .right_sides.decided import DecidedLevel
from .right_sides.joint import JointRightSides
from .right_sides.nonconcave import NonconcaveRightSides
from .right_sides.separate import PairedRightSides, SeparateRightSides, has_separate_right_sides
from .scenarios.confident import WithConfidence
from .scenarios.cvar import CvarApproximation
from .scenarios.exact import FiniteScenarios
from .scenarios.general import GeneralMethod
from .scenarios.sampled import Sampling
from .worst_case import WorstCase

METHODS: list[type[Method]] = [
    # What is asked of the event decides these.
    DecidedLevel,  # the level is a variable, or the probability stands under cp.log
    WithConfidence,  # data with confidence=
    WorstCase,  # a level of 1
    # These are convex, and the cutting-plane loop finds the optimum.
    SeparateRightSides,  # joint=False, with one random right side in each entry
    PairedRightSides,  # joint=False, with one continuous draw between two limits in each entry
    JointRightSides,  # independent, correlated normal or scenario right sides, together
    RandomCoefficients,  # one row: one draw times a variable, or normal or t coefficients
    NormalBand,  # one row with normal coefficients, between two limits
    # These are not convex, and are searched.
    NonconcaveRightSides,  # independent continuous right sides with any densities
    NormalRows,  # several rows with normal coefficients
    FiniteScenarios,  # scenarios or finite distributions in any other role
    Sampling,  # anything else
]


def choose_method(event: Event, level: Level) -> Method:
    """Return the first method that accepts the event at this level."""
    method_class = next(method for method in METHODS if method.accepts(event, level))
    if issubclass(method_class, GeneralMethod):
        return method_class(event, level, exact_method(event))
    return method_class(event, level)


def exact_method(event: Event) -> Method | None:
    """Return a method that knows the event's probability without trying draws, if there is one."""
    for method_class in METHODS:
        if not issubclass(method_class, GeneralMethod) and method_class.accepts(event, None):
            return method_class(event, None)
    return None


def as_general(method: Method) -> GeneralMethod:
    """Return the same constraint under a method that needs only its value for each draw."""
    if isinstance(method, GeneralMethod):
        return method
    event, level = method.event, method.level
    general_classes = (kind for kind in METHODS if issubclass(kind, GeneralMethod))
    method_class = next(kind for kind in general_classes if kind.accepts(event, level))
    return method_class(event, level, exact_method(event))


def by_cvar(event: Event, levels: Floats) -> Method:
    level = levels[0] if event.is_joint else levels
    return CvarApproximation(event, level, exact_method(event))


def choose_methods(
    event: Event, levels: Floats | Decided | None, splitter: Splitter
) -> list[Method]:
    """Cover all the groups of an event with as few methods as will take them.

    ``levels`` has an entry for each group. Without it, the methods need only give the probability.
    """
    if event.is_joint:
        return [choose_method(event, _level_of(event, levels))]
    all_groups = np.ones(event.group_count, dtype=bool)
    if isinstance(levels, Decided):
        if not levels.is_logarithmic or has_separate_right_sides(event):
            return [choose_method(event, levels)]
        parts = event.each_group(all_groups, splitter)
        return [choose_method(part, levels.take(part.groups_in_whole)) for part in parts]

    is_sure = ~all_groups if levels is None else levels == 1
    methods = []
    if is_sure.any():
        methods.append(_method_for_groups(event, is_sure, levels, splitter))
    if not is_sure.all():
        methods += _methods_for_groups(event, ~is_sure, levels, splitter)
    return methods


def _methods_for_groups(
    event: Event, chosen: Mask, levels: Floats | None, splitter: Splitter
) -> list[Method]:
    together = _method_for_groups(event, chosen, levels, splitter)
    if not isinstance(together, GeneralMethod) or event.matrix is None or event.confidence:
        return [together]

    # If the levels of some groups are all that stands in the way, the others stay together.
    if together.probability_method is not None and levels is not None:
        is_low = chosen & (levels < together.probability_method.least_level)
        if is_low.any():
            is_high = chosen & ~is_low
            high = _methods_for_groups(event, is_high, levels, splitter) if is_high.any() else []
            return [*high, _method_for_groups(event, is_low, levels, splitter)]

    # A group goes alone if it then has an exact method, or gains an exact probability.
    methods = []
    remaining = chosen.copy()
    for part in event.each_group(chosen, splitter):
        method = choose_method(part, _level_of(part, levels))
        if not isinstance(method, GeneralMethod) or (
            method.probability_method and not together.probability_method
        ):
            methods.append(method)
            remaining[part.groups_in_whole] = False
    # The others stay together, so that they can share their draws.
    if remaining.any():
        methods.append(_method_for_groups(event, remaining, levels, splitter))
    return methods


def _method_for_groups(
    event: Event, chosen: Mask, levels: Floats | None, splitter: Splitter
) -> Method:
    part = event.take_groups(chosen, splitter)
    return choose_method(part, _level_of(part, levels))


def _level_of(part: Event, levels: Floats | Decided | None) -> Level:
    """Return those levels of the whole event that belong to a part."""
    if not isinstance(levels, np.ndarray):
        return levels
    part_levels = levels[part.groups_in_whole]
    return part_levels[0] if part.is_joint else part_levels
