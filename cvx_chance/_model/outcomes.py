"""Whether rows hold for given draws. No distribution function is involved."""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from .._laws.base import ATOM_ROUNDING, CERTAIN_ROUNDING
from .._types import Floats, Mask
from .random import Random
from .rows import Limit, evaluate, measure
from .split import RandomPart, substitute


def rows_hold(inequalities: Sequence[cp.Constraint], draws: Mapping[Random, Floats]) -> Mask:
    point = {v.id: evaluate(v) for inequality in inequalities for v in inequality.variables()}
    part = RandomPart([substitute(inequality.expr, point) for inequality in inequalities])
    measured = measure([Limit.of(inequality) for inequality in inequalities])
    assert measured is not None
    values, sizes = measured
    flat = [draws[r].reshape(len(draws[r]), -1, order="F") for r in part.randoms]
    needed = (part.matrix() @ np.hstack(flat).T).T if flat else np.zeros((1, values.size))
    tolerance = np.where((needed == needed[0]).all(axis=0), CERTAIN_ROUNDING, ATOM_ROUNDING)
    return needed <= values + tolerance * np.where(np.isfinite(sizes), sizes, 0.0)
