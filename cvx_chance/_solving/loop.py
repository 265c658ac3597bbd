"""The cutting-plane loop of Kelley, as Bochkareva (1969) applies it to a chance constraint."""

from .search import Search
from .stops import Stop
from .subproblem import Subproblem


def cutting_planes(search: Search, problem: Subproblem) -> Stop:
    stop = None
    while stop is None:
        stop = search.limit() or _round(search, problem)
    return stop


def _round(search: Search, problem: Subproblem) -> Stop | None:
    # 1. Solve the master. It is a relaxation, so its value is a lower bound.
    solution = problem.relax()
    problem.raise_lower(solution)
    if solution.x is None:
        return search.record(problem.stage, solution, None, problem.without_point(solution))

    for point in problem.placement.points(problem, solution):
        # 2. Evaluate the probability. A point that meets the level gives an upper bound.
        iterate = search.instance.evaluate(point)
        problem.offer(iterate)
        # 3. Cut off what the master believes and the probability denies.
        problem.placement.cut(iterate)

    # 4. Aim for a point that does meet the level.
    problem.improve(solution, iterate)
    # 5. Stop if the bounds have met, or no longer move.
    stop = problem.reason_to_stop(solution, iterate)
    return search.record(problem.stage, solution, iterate, stop)
