"""Levels to try, and the state that an analysis must leave alone."""

LEVELS = [0.9, 0.99, 0.8]


def state(case):
    duals = [float(constraint.dual_value) for constraint in case.problem.constraints]
    return (
        case.problem.value,
        case.x.value.tolist(),
        duals,
        case.service.level,
        case.service.probability,
    )
