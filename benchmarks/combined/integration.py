"""Probabilities over independent draws, by enumeration and quadrature.

Discrete draws are enumerated. Up to two continuous coordinates are mapped from the unit cube, and
either replaced by fixed nodes or integrated by adaptive Simpson's rule.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .laws import TAIL

#: What a double integral may miss, where a region is thinner than the first nodes' spacing.
THIN_REGION = 2e-4


@dataclass
class Table:
    """Weighted joint outcomes. Each draw's values have the axes (1, outcomes, entries)."""

    values: dict
    weights: np.ndarray


def continuous_size(draws):
    """Return the number of continuous coordinates among some draws."""
    return sum(draw.law.size for draw in draws if draw.law.is_continuous)


@lru_cache(maxsize=16)
def discrete_table(draws):
    """Return every combination of the discrete draws, leaving out the continuous ones."""
    values, weights = {}, np.ones(1)
    for draw in draws:
        if draw.law.is_continuous:
            continue
        count = len(draw.law.weights)
        values = {earlier: column.repeat(count, axis=1) for earlier, column in values.items()}
        values[draw] = np.tile(draw.law.outcomes, (1, len(weights), 1))
        weights = np.outer(weights, draw.law.weights).ravel()
    return Table(values, weights)


@lru_cache(maxsize=16)
def node_table(draws, outcomes=256):
    """Return a table of about this many outcomes, or the exact one if all draws are discrete.

    The first continuous coordinate follows the trapezoid rule, and the second a golden lattice.
    """
    table = discrete_table(draws)
    if not continuous_size(draws):
        return table
    scenario_count = len(table.weights)
    node_count = max(outcomes // scenario_count, outcomes // 8)
    steps = np.arange(node_count)
    uniform = np.column_stack([steps / steps[-1], (0.5 + steps * (np.sqrt(5) - 1) / 2) % 1])
    node_weights = np.where((steps == 0) | (steps == steps[-1]), 0.5, 1) / steps[-1]
    values = {draw: column.repeat(node_count, axis=1) for draw, column in table.values.items()}
    for draw, column in _continuous_values(draws, uniform).items():
        values[draw] = np.tile(column, (1, scenario_count, 1))
    return Table(values, np.outer(table.weights, node_weights).ravel())


def chance(indicator, draws):
    """Return the mean of each column of `indicator(draw_values)`, and a bound on the error.

    The indicator returns one row for each outcome that it is given.
    """
    table = discrete_table(draws)
    dimension = continuous_size(draws)
    if dimension == 0:
        return table.weights @ indicator(table.values), 0.0

    def at(scenarios, *coordinates):
        values = {draw: column[:, scenarios] for draw, column in table.values.items()}
        return indicator(values | _continuous_values(draws, np.column_stack(coordinates)))

    def across_second(scenarios, first):
        def along_line(lines, second):
            return at(scenarios[lines], first[lines], second)

        return np.column_stack(_integrate_with_tails(along_line, len(first), 32, 1e-6))

    scenario_count = len(table.weights)
    if dimension == 1:
        means, errors = _integrate(at, scenario_count, max(2048 // scenario_count, 256), 1e-11)
    else:
        columns, outer_errors = _integrate_with_tails(across_second, scenario_count, 16, 1e-5)
        means, errors = columns[:, :-1], columns[:, -1] + outer_errors + THIN_REGION
    return table.weights @ means, table.weights @ errors


def _continuous_values(draws, uniform):
    values, start = {}, 0
    for draw in draws:
        if draw.law.is_continuous:
            tail = 0.0 if draw.law.is_bounded else TAIL
            coordinates = uniform[:, start : start + draw.law.size].clip(tail, 1 - tail)
            values[draw] = draw.law.from_uniform(coordinates)[None]
            start += draw.law.size
    return values


def _integrate_with_tails(function, count, cells, tolerance):
    """As `_integrate`, with closer nodes in the first and last 1%, where thin regions lie."""
    totals, errors = 0.0, 0.0
    for start, width, piece_cells in ((0.0, 0.01, 8), (0.01, 0.98, cells), (0.99, 0.01, 8)):

        def stretched(index, position, start=start, width=width):
            return width * function(index, start + width * position)

        piece_totals, piece_errors = _integrate(stretched, count, piece_cells, tolerance)
        totals, errors = totals + piece_totals, errors + piece_errors
    return totals, errors


def _integrate(function, count, cells, tolerance):
    """Integrate `function(index, u)` over 0 <= u <= 1 for each index below `count`.

    A cell's error is taken from its fourth difference, which also bounds the effect of a jump.
    Cells over the tolerance are split in eight, unless round-off makes too many of them ragged.
    """
    indices, starts, width = np.arange(count), np.zeros(count), 1.0
    totals, errors = None, np.zeros(count)
    while len(indices):
        nodes = starts[:, None] + np.linspace(0, width, 4 * cells + 1)
        heights = function(indices.repeat(nodes.shape[1]), nodes.ravel()).astype(float)
        heights = heights.reshape(*nodes.shape, -1)
        a, b, c, d, e = (heights[:, node : node + 4 * cells : 4] for node in range(5))
        width /= cells
        areas = width * (a + 4 * b + 2 * c + 4 * d + e) / 12
        cell_errors = width * abs(a - 4 * b + 6 * c - 4 * d + e).max(axis=-1) / 3
        split = cell_errors > tolerance
        if split.sum() > 40 * count:
            split[:] = False
        if totals is None:
            totals = np.zeros((count, areas.shape[-1]))
        np.add.at(totals, indices, np.where(split[..., None], 0, areas).sum(axis=1))
        np.add.at(errors, indices, np.where(split, 0, cell_errors).sum(axis=1))
        parents, positions = split.nonzero()
        indices, starts, cells = indices[parents], starts[parents] + width * positions, 8
    return totals, errors
