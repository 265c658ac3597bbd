"""Independent scalar draws as functions of standard normals: ``x = F^-1(Phi(u))``.

SciPy's inverses are too slow for millions of draws, so they are tabulated. A continuous draw is
interpolated between evenly spaced values of u. Where that would be inaccurate, as across a gap in
the support, the inverse itself is called. A discrete draw is looked up among its atoms.
"""

import numpy as np
from scipy import special

from ..._doubles import LAST_DIGITS
from ..._types import Floats, Ints
from .discrete import atoms_from, quantile_atoms
from .families import Table
from .tails import Tails

#: The normals are cut off here. Less than `LAST_DIGITS` of their mass lies beyond.
_MOST_NORMAL = 8.0
_CELLS = 1024
_CELL_WIDTH = 2 * _MOST_NORMAL / _CELLS
#: Interpolation may move a normal by this much, which changes a risk by under 0.1% of itself.
_MOST_SHIFT = 1e-4
_MOST_ATOMS = 100_000


class FromNormals:
    """Turns columns of standard normals into the draws of some sides, if it `is_usable`."""

    def __init__(self, tails: Tails):
        self._tails = tails
        loc, scale = tails.loc_and_scale()
        self._discrete = np.flatnonzero(tails.discrete & (scale > 0))
        continuous = np.flatnonzero(~tails.discrete & (scale > 0))
        has_inverse = not tails.where_family(lambda family: family.inverts_slowly)[continuous].any()
        self.is_usable = has_inverse and all(map(self._has_few_atoms, self._discrete.tolist()))
        if not self.is_usable:
            return

        # The values at the cells' ends and middles, by side. Any other side stays at its location.
        grid = np.linspace(-_MOST_NORMAL, _MOST_NORMAL, 2 * _CELLS + 1)
        values = np.tile(loc[:, None], grid.size)
        exact = self._inverse(np.tile(grid, continuous.size), continuous.repeat(grid.size))
        values[continuous] = exact.reshape(-1, grid.size)
        self.is_usable = bool(np.isfinite(values).all())
        if not self.is_usable:
            return
        starts, middles, ends = values[:, :-1:2], values[:, 1::2], values[:, 2::2]
        rises = ends - starts
        allowed_error = abs(rises) * _MOST_SHIFT / _CELL_WIDTH + 4 * LAST_DIGITS * abs(middles)
        is_accurate = abs(starts + rises / 2 - middles) <= allowed_error
        self._starts = starts.ravel()
        #: NaN marks the cells in which the inverse is called.
        self._rises = np.where(is_accurate, rises, np.nan).ravel()
        self._steps = [self._atoms_and_thresholds(side) for side in self._discrete.tolist()]

    def __call__(self, normals: Floats) -> Floats:
        normals = np.clip(normals, -_MOST_NORMAL, _MOST_NORMAL - _MOST_SHIFT)
        positions = (normals + _MOST_NORMAL) / _CELL_WIDTH
        cells = positions.astype(np.intp)
        positions -= cells
        cells += _CELLS * np.arange(normals.shape[1])
        draws = self._rises.take(cells)
        draws *= positions
        draws += self._starts.take(cells)
        if np.isnan(draws.sum()):
            numbers, sides = np.nonzero(np.isnan(draws))
            draws[numbers, sides] = self._inverse(normals[numbers, sides], sides)
        for side, (atoms, thresholds) in zip(self._discrete, self._steps, strict=True):
            draws[:, side] = atoms[np.searchsorted(thresholds, normals[:, side])]
        return draws

    def _inverse(self, normals: Floats, sides: Ints) -> Floats:
        """SciPy's inverse, taken from the nearer end, so that both tails keep their digits."""
        signs = np.where(normals > 0, 1.0, -1.0)
        return signs * self._tails.take(sides, signs).at_risk(special.ndtr(-abs(normals)))

    def _has_few_atoms(self, side: int) -> bool:
        if isinstance(self._tails.family_of(side), Table):
            return True
        tails = self._tails.take(np.array([side]))
        return tails.risk(quantile_atoms(tails, LAST_DIGITS) + _MOST_ATOMS)[0] <= LAST_DIGITS

    def _atoms_and_thresholds(self, side: int) -> tuple[Floats, Floats]:
        """The atoms of a side, and the normals at which it steps from one to the next."""
        first = quantile_atoms(self._tails.take(np.array([side])), LAST_DIGITS)[0]
        atoms = atoms_from(self._tails, side, first, LAST_DIGITS, row=side)
        thresholds = np.where(
            atoms.risks < 0.5, -special.ndtri(atoms.risks), special.ndtri(atoms.chances)
        )
        return atoms.values, thresholds[:-1]
