"""Arrays with labels on their axes, read from whatever holds the user's numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats
from . import labels
from .cells import NotANumberError, as_floats, diagnosis, separator_hint
from .labels import Labels

_AXES = ("row", "column")


@dataclass(frozen=True)
class Labelled:
    """Floats, with NaN where a cell is missing or masked."""

    values: Floats
    axes: tuple[Labels, ...]

    def aligned(self, wanted: Sequence[Labels], what: str, whose: str) -> "Labelled":
        """Reordered to have these labels. As in broadcasting, axes pair up from the last."""
        values, axes = self.values, list(self.axes)
        for axis in range(-min(len(axes), len(wanted)), 0):
            if (order := labels.order(axes[axis], wanted[axis], what, whose)) is not None:
                values, axes[axis] = values.take(order, axis), wanted[axis]
        return Labelled(values, tuple(axes))


def name_place(axes: Sequence[Labels], place: Sequence[int]) -> str:
    """Such as ``row 3 (2021), column 'north'``."""
    parts = []
    for axis, (own, index) in enumerate(zip(axes, place, strict=True)):
        kind = _AXES[min(axis, 1)]
        if own is None or (type(own[index]) is int and own[index] == index):
            parts.append(f"{kind} {index}")
        elif axis:
            parts.append(f"{kind} {labels.listed([own[index]])}")
        else:
            parts.append(f"{kind} {index} ({labels.text(own[index])})")
    return ", ".join(parts)


def is_labelled(data: Any) -> bool:
    return _library(data) in ("pandas", "polars", "pyarrow", "xarray")


def column_labels(data: Any) -> Labels:
    """Those of a data frame or of an array of records."""
    if isinstance(data, np.ndarray):
        return data.dtype.names
    return tuple(data.columns) if is_labelled(data) and hasattr(data, "columns") else None


def read(data: Any, what: str, columns: Labels = None, whose: str = "") -> Labelled:
    """``what`` names the data in errors. Of a frame, only any ``columns`` given are read."""
    if _library(data) in ("pyarrow", "xarray") and getattr(data, "ndim", 0) <= 2:
        data = data.to_pandas()
    if hasattr(data, "collect"):
        raise TypeError(f"{what.capitalize()} are a lazy frame; call its .collect() first.")
    if (own := column_labels(data)) is not None:
        return _read_frame(data, own, what, columns, whose)
    if isinstance(data, list | tuple) and not _is_plain(data):
        return _read_list(data, what)
    if _library(data) == "pandas":
        cells, axes = np.asarray(data), [_index(data)]
    else:
        cells = data if np.ma.isMaskedArray(data) else np.asarray(data)
        if cells.dtype.kind in "US" and not isinstance(data, np.ndarray):
            cells = np.array(data, dtype=object)  # one text cell must not turn the rest to text
        axes = [None] * cells.ndim
    try:
        return Labelled(as_floats(cells), tuple(axes))
    except NotANumberError as fault:
        raise _refusal(what, axes, fault.place, fault.cell) from None


def _read_frame(data: Any, own: tuple[Any, ...], what: str, wanted: Labels, whose: str) -> Labelled:
    axes = (_index(data), own)
    if not own:
        line = next((label for label in getattr(data, "index", ()) if separator_hint(label)), "")
        cure = separator_hint(line) or "Give one column for each entry, and one scenario a row."
        raise ValueError(f"{what.capitalize()} have no columns. {cure}")
    if len(own) == 1 and (hint := separator_hint(own[0])):
        raise ValueError(f"{what.capitalize()} have the one column {own[0]!r}. {hint}")
    order = labels.order(own, wanted, f"the columns of {what}", whose)
    places, parts = range(len(own)) if order is None else order.tolist(), []
    for place in places:
        column = data.iloc[:, place] if hasattr(data, "iloc") else data[own[place]]
        try:
            parts.append(as_floats(column if np.ma.isMaskedArray(column) else np.asarray(column)))
        except NotANumberError as fault:
            raise _refusal(what, axes, (fault.place[0], place), fault.cell) from None
        if parts[-1].ndim != 1:
            raise _refusal(what, axes, (0, place), column[0])
    return Labelled(np.column_stack(parts), (axes[0], tuple(own[place] for place in places)))


def _read_list(items: Sequence[Any], what: str) -> Labelled:
    parts: list[Labelled] = []
    for index, item in enumerate(items):
        own = f"the entries of row {index} of {what}"
        if isinstance(item, Mapping):
            part = Labelled(read(list(item.values()), own).values, (tuple(item),))
        else:
            part = read(item, own)
        shape = part.values.shape
        if parts:
            part = part.aligned(parts[0].axes, f"row {index} of {what}", "the first")
        if parts and not shape == part.values.shape == parts[0].values.shape:
            raise ValueError(
                f"Scenario {index} has shape {shape}, but the first has "
                f"{parts[0].values.shape}. Give every scenario the same entries."
            )
        parts.append(part)
    return Labelled(np.array([part.values for part in parts]), (None, *parts[0].axes))


def _is_plain(items: Sequence[Any]) -> bool:
    """Whether NumPy can read a list without losing a label, a mask or a difference in length."""
    if all(isinstance(item, list | tuple) for item in items):
        shapes = {_depths(item) for item in items}
        return len(shapes) <= 1 and all(map(_is_plain, items))
    return all(np.isscalar(item) or item is None for item in items)


def _depths(item: Any) -> tuple[int, ...]:
    nested = isinstance(item, list | tuple)
    return (len(item), *(_depths(item[0]) if item else ())) if nested else ()


def _library(data: Any) -> str:
    """The package that the data's class, or one that it derives from, comes from."""
    packages = [kind.__module__.partition(".")[0] for kind in type(data).__mro__]
    return next((name for name in packages if name in ("pandas", "polars")), packages[0])


def _index(data: Any) -> Labels:
    return tuple(data.index.tolist()) if hasattr(data, "iloc") else None


def _refusal(what: str, axes: Sequence[Labels], place: Sequence[int], cell: Any) -> ValueError:
    where = f" at {name_place(axes, place)}" if place else ""
    shown = repr(str(cell)) if isinstance(cell, str) else str(cell)
    return ValueError(
        f"{what.capitalize()} hold {shown}{where}, which is not a number. {diagnosis(cell)}"
    )
