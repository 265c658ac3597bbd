"""Many chance constraints of one row each, gathered into one, which costs far less to set up."""

import numpy as np

from .._errors import ChanceError
from .._model.probability import ChanceConstraint, SeparateRows, level_of, reading_of
from .memo import Memo

_MANY = 10


def gathered(
    constraints: list[ChanceConstraint], memo: Memo
) -> list[tuple[ChanceConstraint, list[ChanceConstraint]]]:
    """Constraints that can stand for some of these, each with those that it stands for."""
    single = [c for c in constraints if sum(row.size for row in c.event.inequalities) == 1]
    if len(single) < _MANY:
        return []
    rows = [constraint.event.inequalities[0] for constraint in single]
    event = memo.get(rows, lambda: SeparateRows(rows))
    try:
        reading_of(event).rows()
    except ChanceError:  # the constraint at fault will say so itself
        return []
    return [(ChanceConstraint(event, np.array([level_of(c) for c in single])), single)]
