"""An event's inequalities as rows that are affine in their draws, wherever that is exact."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from .._model.split import Splitter
from .._types import Ints
from .peeled import peeled
from .pieces import Expander
from .strict import steps
from .transformed import transformed


@dataclass(frozen=True, eq=False)
class Statement:
    """An inequality, and for each of its entries, which entry of the probability it is part of."""

    inequality: cp.Constraint
    places: Ints
    strict: bool = False


@dataclass(frozen=True, eq=False)
class Form:
    #: The rows on the user's own draws, and the same rows as they are solved.
    shown: list[cp.Constraint]
    rows: list[cp.Constraint]
    #: Each row's entry of the probability.
    places: Ints
    #: Whether the rows rest on the values of Parameters.
    is_numeric: bool
    #: Whether they are still not affine in their draws.
    is_bent: bool


def form_of(statements: Sequence[Statement], splitter: Splitter) -> Form:
    first = _attempt(statements, splitter)
    if _is_plain(first, splitter):
        return first
    bare = [replace(own, inequality=peeled(own.inequality, splitter)) for own in statements]
    pairs = [(new.inequality, old.inequality) for new, old in zip(bare, statements, strict=True)]
    if all(new is old for new, old in pairs) or any(new.shape != old.shape for new, old in pairs):
        return first
    second = _attempt(bare, splitter)
    if second.is_bent or not all(row.is_dcp() for row in second.rows):
        return first
    if not _is_plain(second, splitter):
        return replace(second, is_numeric=True) if first.is_bent else first
    same = np.array_equal(first.places, second.places)
    return replace(second, shown=first.shown if same else second.shown, is_numeric=True)


def _attempt(statements: Sequence[Statement], splitter: Splitter) -> Form:
    rows = [own.inequality for own in statements]
    places = [own.places for own in statements]
    if bent := any(splitter.dependence(row.expr).bent for row in rows):
        expand = Expander(splitter)
        for index, (row, entries) in enumerate([*map(expand, rows)]):
            rows[index], places[index] = row, places[index][entries]
    strict, moved = [index for index, own in enumerate(statements) if own.strict], False
    for index, step in zip(
        strict, steps([rows[at] for at in strict]) if strict else (), strict=True
    ):
        if step.any():
            (low, high), moved = rows[index].args, True
            rows[index] = low + step.reshape(rows[index].shape, order="F") <= high
    every = np.concatenate(places)
    affine = transformed(rows, every) if bent else rows
    return Form(rows, affine or rows, every, bent or moved, affine is None)


def _is_plain(form: Form, splitter: Splitter) -> bool:
    """Whether it is affine, and has one random row a place if a draw multiplies a variable."""
    expressions = [row.expr for row in form.rows]
    if form.is_bent or not any(splitter.dependence(own).bilinear for own in expressions):
        return not form.is_bent
    random = np.repeat(
        [splitter.dependence(e).random for e in expressions], [e.size for e in expressions]
    )
    return bool(np.bincount(form.places[random]).max() == 1)
