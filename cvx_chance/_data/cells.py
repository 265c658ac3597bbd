"""Cells that are not numbers, and the likely reasons."""

import re
from typing import Any

import numpy as np

from .._types import Floats

_DECIMAL_COMMA = re.compile(r"[-+]?[\d. ]*\d,\d+([eE][-+]?\d+)?")
_GROUPED_DIGITS = re.compile(r"[-+]?\d{1,3}(,\d{3})+(\.\d+|,\d{3})")
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}


class NotANumberError(Exception):
    def __init__(self, place: tuple[int, ...], cell: Any):
        self.place, self.cell = place, cell


def as_floats(cells: Any) -> Floats:
    """An array's cells as floats, with NaN for those that are masked or missing."""
    mask, cells = np.ma.getmaskarray(cells), np.ma.getdata(cells)
    if cells.dtype.kind in "biuf":
        return np.where(mask, np.nan, cells.astype(float))
    numbers, fault = np.full(cells.shape, np.nan), None
    for place, cell in np.ndenumerate(cells):
        if mask[place] or cell is None or type(cell).__name__ in ("NAType", "MaskedConstant"):
            continue
        others = str | bytes | complex | np.complexfloating | np.datetime64 | np.timedelta64
        if not isinstance(cell, others) and hasattr(cell, "__float__") and not np.ndim(cell):
            numbers[place] = float(cell)
        elif not _reads_as_number(cell):
            raise NotANumberError(place, cell)
        elif not fault:  # one bad cell turns a whole column to text, so look on for it
            fault = NotANumberError(place, cell)
    if fault:
        raise fault
    return numbers


def diagnosis(cell: Any) -> str:
    """What a cell is, and what to do about it."""
    if (
        isinstance(cell, np.datetime64 | np.timedelta64)
        or hasattr(cell, "isoformat")
        or hasattr(cell, "days")
    ):
        return "It is a date or time: drop that column, or make it the index."
    if not isinstance(cell, str):
        return "Give one real number a cell."
    if hint := separator_hint(cell):
        return hint
    if _GROUPED_DIGITS.fullmatch(cell.strip()):
        return "Its digits are grouped: read the file with thousands=','."
    if _DECIMAL_COMMA.fullmatch(cell.strip()):
        return (
            "It looks like a decimal comma: read the file with decimal=',' (in polars, "
            "decimal_comma=True), or with thousands=',' if the comma groups digits."
        )
    if _reads_as_number(cell):
        return "It is text: convert the column to numbers, with astype(float) or cast."
    return (
        "Correct the cell, or read it as missing with na_values. If its line is a title or gives "
        "units, skip that with skiprows; if its column is text, drop that or make it the index."
    )


def separator_hint(line: Any) -> str:
    """The cure for a line of a file that was not split into its columns, if this is one."""
    for separator, name in _SEPARATORS.items():
        if isinstance(line, str) and separator in line:
            return (
                f"The file seems to separate its columns with {name}, and was read as one column: "
                f"read it with sep={separator!r} (in polars, separator={separator!r})."
            )
    return ""


def _reads_as_number(cell: Any) -> bool:
    try:
        return isinstance(cell, str | bytes) and float(cell) is not None
    except ValueError:
        return False
