"""The search for a feasible point, from a master's point that is not one."""

from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import join
from .._master.program import Solution
from .._types import Floats, Ints
from .instance import Iterate
from .search import Search

_FIRST_DEPTH = 1e-8  # spreads: a solver would not notice a smaller margin


def feasible_points(
    search: Search, iterate: Iterate, solve: Callable[..., Solution], tries: int
) -> Iterator[Iterate]:
    """Yield points until one is feasible: the cheapest cover, then masters with margins.

    While any point will do, one that shares the risk equally is tried in between.
    """
    margins = search.margins
    for evenly in (False, True)[: 1 + (search.bounds.incumbent is None)]:
        cover = _cover(iterate, evenly)
        solution = None if cover is None else solve(margins.at(0.0), cover=cover)
        if solution is not None and solution.x is not None:
            yield (found := search.instance.evaluate(solution))
            if found.feasible:
                return
    # Capacities can make that point impossible to cover, while others nearby are not.
    excess = np.clip(max(iterate.budgets_used, default=1.0), 1.0, 10.0)
    shallow, depth, deep = 0.0, max(2 * np.log(excess), margins.depth, _FIRST_DEPTH), np.inf
    for _ in range(tries):
        solution = solve(margins.at(depth))
        if solution.x is None:
            deep = depth
        else:
            yield (found := search.instance.evaluate(solution))
            if found.feasible:
                return
            shallow = depth
        depth = min(8 * depth, (shallow + deep) / 2)


def _cover(iterate: Iterate, evenly: bool) -> tuple[Ints, Floats] | None:
    covers = [each.cover(evaluation, evenly) for each, evaluation in iterate.evaluations]
    found = [cover for cover in covers if cover is not None]
    if not found or len(found) < len(covers):
        return None
    return join([cover[0] for cover in found]).astype(np.intp), join([cover[1] for cover in found])
