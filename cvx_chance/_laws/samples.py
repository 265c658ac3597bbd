"""Scenarios, read and checked from the user's data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats


@dataclass(frozen=True)
class Samples:
    """One scenario a row of ``values``, flattened column by column, with weights that sum to 1."""

    shape: tuple[int, ...]
    values: Floats
    weights: Floats

    @property
    def mean(self) -> Floats:
        return self.weights @ self.values

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.values[rng.choice(self.weights.size, count, p=self.weights)]


def read_samples(samples: Any, weights: Any = None) -> Samples:
    table = _as_numbers(samples)
    count = len(table)
    weights = np.ones(count) if weights is None else _read_weights(weights, table.shape)
    values = table.reshape(count, -1, order="F")[weights > 0]
    return Samples(table.shape[1:], values, weights[weights > 0] / weights.sum())


def _as_numbers(samples: Any) -> Floats:
    if hasattr(samples, "rvs") or hasattr(samples, "iccdf"):
        raise TypeError("This is a distribution, not data. Use Random(distribution).")
    if isinstance(samples, list | tuple):
        lengths = [np.shape(row) for row in samples]
        for index, length in enumerate(lengths):
            if length != lengths[0]:
                raise ValueError(
                    f"Scenario {index} has shape {length}, but the first has {lengths[0]}. "
                    "Give every scenario the same entries."
                )
    if np.ma.isMaskedArray(samples):
        samples = np.ma.filled(samples.astype(float), np.nan)
    cells = np.asarray(samples)
    if cells.ndim == 0:
        raise TypeError(
            f"Samples must be an array, nested list or DataFrame, not {type(samples).__name__}."
        )
    if cells.size == 0:
        raise ValueError("The samples are empty; give at least one scenario, one to a row.")
    if cells.dtype.kind not in "biuf":
        cells = np.array(samples, dtype=object)
        for place, cell in np.ndenumerate(cells):
            if cell is None or type(cell).__name__ == "NAType":
                cells[place] = np.nan
            elif isinstance(cell, str | bytes | complex) or not hasattr(cell, "__float__"):
                raise ValueError(
                    f"The samples hold {cell!r} at {_name_place(samples, place)}, which is not a "
                    "number. Drop text and date columns, or convert them to numbers."
                )
    table = cells.astype(float)
    if not np.isfinite(table).all():
        place = tuple(int(i) for i in np.argwhere(~np.isfinite(table))[0])
        raise ValueError(
            f"The samples have a missing or infinite value ({table[place]}) at "
            f"{_name_place(samples, place)}. Drop that scenario or fill it in."
        )
    return table


def _name_place(samples: Any, place: tuple[int, ...]) -> str:
    row = f"row {place[0]}"
    if hasattr(samples, "iloc") and str(samples.index[place[0]]) != str(place[0]):
        row += f" ({samples.index[place[0]]})"
    if hasattr(samples, "columns"):
        return f"{row}, column {samples.columns[place[1]]!r}"
    return row + "".join(f", column {index}" for index in place[1:])


def _read_weights(weights: Any, shape: tuple[int, ...]) -> Floats:
    try:
        weights = np.array(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError("The weights must be numbers, one for each scenario.") from error
    if weights.shape != shape[:1]:
        transposed = " The samples look transposed: pass samples.T."
        raise ValueError(
            f"The weights have shape {weights.shape}, but there are {shape[0]} scenarios, one to "
            f"a row.{transposed if weights.shape == shape[1:] else ''}"
        )
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad.size:
        raise ValueError(
            f"Weight {bad[0]} is {weights[bad[0]]:g}; weights must be finite and not negative."
        )
    if not weights.any():
        raise ValueError("The weights are all zero; give some scenario a positive weight.")
    return weights
