"""How far the master holds each linked value above what its cuts ask for.

Cuts approach the feasible set from outside, so the master's point always falls a little short.
A margin that costs a fraction of the gap makes the point feasible, while the multipliers still
bound the problem without it: one solve gives both bounds.
"""

import numpy as np

from .._types import Floats, Mask
from .instance import Iterate

_SHARE_OF_GAP = 0.4
# Depths, in spreads. The usual one leaves only about that share of the risk unused, however wide
# the gap. Solvers do not notice one under the least, so it cannot be what made a master infeasible.
_LEAST_DEPTH, _USUAL_DEPTH, _MOST_DEPTH = 1e-9, 1e-3, 0.05
_ORDER_OF_SUMMING = 1e-14  # of a row's terms: how much its value may depend on it
_MOST_ATOM_STEPS = 6


class Margins:
    def __init__(self, spreads: Floats, depth: float = 0.0):
        self._spreads, self.none = spreads, np.zeros(spreads.size)
        self.renew(depth)

    def renew(self, depth: float = 0.0) -> None:
        """Start again, as for new integer values or another solver."""
        #: The margin of the smooth rows, in spreads, and the range it is kept in.
        self.depth, self._least, self._most = depth, 0.0, _MOST_DEPTH
        #: For rows with atoms, just enough to undo round-off.
        self._over_atoms, self._atom_steps = self.none.copy(), _MOST_ATOM_STEPS

    def at(self, depth: float) -> Floats:
        return depth * self._spreads + self._over_atoms

    def differs(self, depth: float) -> bool:
        return not 0.7 * depth <= self.depth <= 1.4 * depth

    def tune(self, multipliers: Floats | None, tolerance: float) -> None:
        """Choose the depth that costs a set share of the gap at these multipliers."""
        cost = np.inf if multipliers is None else float(multipliers @ self._spreads)
        depth = _SHARE_OF_GAP * tolerance / cost if cost > 0 else np.inf
        if 0 < depth < self.depth / 100:  # the margin ran into a penalty, and would do so again
            self._most = max(self.depth / 16, self._least)
        depth = min(max(min(depth, _USUAL_DEPTH), self._least), self._most)
        self.depth = depth if self._spreads.any() else 0.0

    def retreat(self, depth: float) -> None:
        """The master was infeasible with margins of this depth."""
        if depth > _LEAST_DEPTH / 10:
            self._most = depth / 16
        else:
            self._most, self._over_atoms, self._atom_steps = 0.0, self.none.copy(), 0
        self.depth = min(self.depth, self._most)

    def deepen(self) -> bool:
        """Cuts no longer help, so outrun the solver's own error, if there is room."""
        if self.depth >= self._most or not self._spreads.any():
            return False
        self.depth = self._least = min(max(8 * self.depth, _LEAST_DEPTH), self._most)
        return True

    def short_of_atoms(self, iterate: Iterate) -> Mask:
        """The rows that miss their atom, or that would if summed in another order."""
        clearance, sizes = iterate.clearance, iterate.sizes
        round_number = (clearance == 0) & (1024 * sizes == np.round(1024 * sizes))
        touching = (clearance < _ORDER_OF_SUMMING * sizes) & ~round_number & (self._over_atoms == 0)
        return (clearance < 0) | (touching & (self._atom_steps > 0))

    def clear_atoms(self, iterate: Iterate) -> bool:
        """Raise the margins of those rows; whether any was raised."""
        rows = self.short_of_atoms(iterate) & np.isfinite(iterate.clearance)
        if not (rows.any() and self._atom_steps):
            return False
        self._atom_steps -= 1
        needed = 4 * (_ORDER_OF_SUMMING * iterate.sizes - np.minimum(iterate.clearance, 0.0))
        self._over_atoms[rows] = np.maximum(30 * self._over_atoms, needed)[rows]
        return True
