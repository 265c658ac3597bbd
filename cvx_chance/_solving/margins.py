"""How far the master holds each row above what its cuts ask for.

Cuts approach the feasible set from outside, so the master's point always falls a little short.
A margin that costs a fraction of the gap makes the point feasible, while the multipliers still
bound the problem without it: one solve gives both bounds.
"""

import numpy as np

from .._types import Floats, Mask
from .instance import Trial

_SHARE_OF_GAP = 0.4
_USUAL_DEPTH = 1e-3  # however wide the gap, leave only about this share of the risk unused
_MOST_NUDGES = 6
_LAST_DIGITS = 1e-14


class Margins:
    def __init__(self, spreads: Floats, depth: float = 0.0):
        self._spreads = spreads
        self.renew(depth)

    def renew(self, depth: float = 0.0) -> None:
        """Start again, as for new integer values or another solver."""
        #: The margin of the smooth rows, in spreads, and the range it is kept in.
        self.depth, self._least, self._most = depth, 0.0, 0.05
        #: For rows with atoms, just enough to undo round-off.
        self._nudges = np.zeros(self._spreads.size)
        self._nudges_left = _MOST_NUDGES

    def at(self, depth: float) -> Floats:
        return depth * self._spreads + self._nudges

    def tune(self, row_prices: Floats | None, tolerance: float) -> None:
        """Choose the depth that costs a set share of the gap at these prices."""
        price = np.inf if row_prices is None else float(row_prices @ self._spreads)
        depth = _SHARE_OF_GAP * tolerance / price if price > 0 else np.inf
        if 0 < depth < self.depth / 100:  # the margin ran into a penalty, and would do so again
            self._most = max(self.depth / 16, self._least)
        self.depth = (
            min(max(min(depth, _USUAL_DEPTH), self._least), self._most)
            if self._spreads.any()
            else 0.0
        )

    def retreat(self, depth: float) -> None:
        """The master was infeasible with margins of this depth."""
        if depth > 1e-10:
            self._most = depth / 16
        else:
            self._most = 0.0
            self._nudges[:], self._nudges_left = 0.0, 0
        self.depth = min(self.depth, self._most)

    def deepen(self) -> bool:
        """Cuts no longer help, so outrun the solver's own error, if there is room."""
        if self.depth >= self._most or not self._spreads.any():
            return False
        self.depth = self._least = min(max(8 * self.depth, 1e-9), self._most)
        return True

    def at_risk(self, trial: Trial) -> Mask:
        """The rows that miss their atom, or that would if summed in another order."""
        clearance, sizes = trial.clearance, trial.sizes
        round_number = (clearance == 0) & (1024 * sizes == np.round(1024 * sizes))
        touching = (clearance < _LAST_DIGITS * sizes) & ~round_number & (self._nudges == 0)
        return (clearance < 0) | (touching & (self._nudges_left > 0))

    def nudge(self, trial: Trial) -> bool:
        """Push the rows at risk over their atoms; whether any was pushed."""
        rows = self.at_risk(trial) & np.isfinite(trial.clearance)
        if not (rows.any() and self._nudges_left):
            return False
        self._nudges_left -= 1
        needed = 4 * (_LAST_DIGITS * trial.sizes - np.minimum(trial.clearance, 0.0))
        self._nudges[rows] = np.maximum(30 * self._nudges, needed)[rows]
        return True
