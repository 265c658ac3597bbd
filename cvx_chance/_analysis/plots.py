"""Pictures of a solve. Each function takes a matplotlib Axes, or makes one, and returns it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._result import Result
from .._types import Floats
from .._vocabulary.probability import ChanceConstraint, levels_of
from .common import checked_constraint
from .frontier import Frontier

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 30
_GRID = 41
_PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_LEAST_RISK = 1e-12  # so that a certain point still has a window
_FIRST_WIDTH = 1e-7  # of the point, or of itself near zero: where the search for a window starts


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib, or install cvx_chance with its "
            "[plot] extra."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def plot_bounds(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Both bounds by round. A bound that is not yet finite is left out."""
    ax = _axes(ax)
    rounds = [record.number for record in result.history]
    for name, marker in (("upper", "v"), ("lower", "^")):
        bounds = np.array([getattr(record, f"{name}_bound") for record in result.history])
        finite = np.where(np.isfinite(bounds), bounds, np.nan)
        ax.plot(rounds, finite, marker=marker, markersize=5, label=f"{name} bound")
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="round", ylabel="objective")
    ax.legend()
    return ax


def plot_frontier(frontier: Frontier, ax: "Axes | None" = None) -> "Axes":
    """The optimum against the level, on a logit scale, with infeasible levels marked."""
    ax = _axes(ax)
    order = np.argsort(frontier.levels)
    levels, found = frontier.levels[order], frontier.feasible[order]
    scale = "logit" if levels[0] > 0 and levels[-1] < 1 else "linear"
    ax.plot(levels[found], frontier.values[order][found], marker="o", label="optimum")
    infeasible = np.array(["infeasible" in frontier.results[index].status for index in order])
    # A line the whole height of the plot cannot be read as a value.
    for marked, style, name in (
        (infeasible, "--", "infeasible"),
        (~found & ~infeasible, ":", "no plan found"),
    ):
        if marked.any():
            where = ax.get_xaxis_transform()
            ax.vlines(
                levels[marked], 0, 1, color="C3", linestyle=style, label=name, transform=where
            )
            ax.legend()
    ax.set(xscale=scale, xlabel=f"{frontier.word} (a probability)", ylabel="best objective")
    ax.update_datalim(np.c_[levels, 0 * levels], updatey=False)
    ax.autoscale_view()
    ticks = levels[:: -(-levels.size // 8)]
    ax.set_xticks(ticks, [f"{level:.10g}" if level > 0.999 else f"{level:.3g}" for level in ticks])
    ax.minorticks_off()
    return ax


def plot_risks(
    constraint: ChanceConstraint, ax: "Axes | None" = None, *, labels: Any = None
) -> "Axes":
    """Each row's own chance of failing; of many rows, only the riskiest.

    The rows are named by ``labels``, or else by the labels of the data.
    """
    constraint = checked_constraint(constraint)
    risks = constraint.row_risks
    if risks is None:
        raise ValueError("The variables have no values. Solve the problem first.")
    names = [str(label) for label in (constraint.row_labels if labels is None else labels)]
    if len(names) != risks.size:
        raise ValueError(f"There are {len(names)} labels for {risks.size} rows; give one each.")
    ax = _axes(ax)
    many = risks.size > _MOST_BARS
    rows = np.argsort(-risks, kind="stable")[:_MOST_BARS] if many else np.arange(risks.size)
    ax.bar(np.arange(rows.size), risks[rows])
    crowded = sum(len(names[row]) + 1 for row in rows) > 60
    shown = [names[row] for row in rows]
    ax.set_xticks(
        np.arange(rows.size),
        shown,
        rotation=90 * crowded,
        size="x-small" if crowded else None,
        **_PLAIN_TEXT,
    )
    ax.set_xlabel(f"row (the {_MOST_BARS} riskiest of {risks.size:,})" if many else "row")
    ax.set_ylabel("chance that the row fails")
    return ax


def plot_boundary(constraint: ChanceConstraint, result: Result, ax: "Axes | None" = None) -> "Axes":
    """For two rows: the set that meets the level, with the cuts and iterates of a solve."""
    constraint = checked_constraint(constraint)
    if len(constraint.row_labels) != 2 or constraint.event.shape or constraint.at_most:
        raise ValueError(
            "plot_boundary needs prob(...) >= level with exactly two rows; try plot_risks."
        )
    steps = [s for record in result.history for s in record.steps if s.source == constraint.id]
    if not steps:
        raise ValueError("The result has no iterate of this constraint; pass that of its solve.")
    iterates = np.array([step.y for step in steps])
    if not np.isfinite(iterates).all():
        raise ValueError("A row has no finite value, so there is no boundary. Use plot_risks.")
    event, level = constraint.event, levels_of(constraint).item()
    low, high = _window(constraint, np.vstack([iterates, *(s.z for s in steps if s.z is not None)]))
    first, second = np.meshgrid(*np.linspace(low, high, _GRID).T)
    chance = np.vectorize(lambda a, b: event.at([a, b]))(first, second)

    ax = _axes(ax)
    ax.contourf(first, second, chance, [level, 1.1], colors="C0", alpha=0.15)
    ax.contour(first, second, chance, [level], colors="C0", linewidths=2)
    ax.plot([], [], color="C0", linewidth=2, label=f"probability {level:g}")
    fine = np.stack(np.meshgrid(*np.linspace(low, high, 200).T))
    loads = np.zeros_like(fine)
    style: dict[str, Any] = {"colors": "0.45", "linewidths": 0.7, "linestyles": "solid"}
    for step in steps:
        for cut in step.cuts:
            if cut.rows is None:
                ax.contour(*fine, np.tensordot(cut.normal, fine, 1), [cut.offset], **style)
                continue
            for row, normal, offset in zip(cut.rows, cut.normal, cut.offset, strict=True):
                loads[row] = np.maximum(loads[row], offset - normal * fine[row])
        if loads.any():  # cuts on single rows bound the set together
            ax.contour(*fine, loads.sum(axis=0), [-np.log(level)], **style)
        if step.z is not None:
            ax.plot(*np.array([step.y, step.z]).T, ":", color="C1")
    ax.plot([], [], color="0.45", linewidth=0.7, label="cuts")
    ax.plot(*iterates.T, "o", color="C1", markersize=4, label="iterates")
    for number, point in enumerate(iterates, start=1):
        if (
            number == 1
            or (abs(point - iterates[: number - 1]) / (high - low)).max(axis=1).min() > 0.04
        ):
            ax.annotate(str(number), point, xytext=(-9, -10), textcoords="offset points")
    for row, (axis, label) in enumerate(
        zip((ax.xaxis, ax.yaxis), constraint.row_labels, strict=True)
    ):
        axis.set_label_text(f"row {row}" if label == str(row) else label, **_PLAIN_TEXT)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.legend(loc="upper right")
    return ax


def _window(constraint: ChanceConstraint, points: Floats) -> tuple[Floats, Floats]:
    """A box round the points that is wide enough for the boundary to bend in."""
    low, high, last = points.min(axis=0), points.max(axis=0), points[-1]
    risk = max(1 - constraint.event.at(last), _LEAST_RISK)
    width = _FIRST_WIDTH * np.maximum(abs(last), _FIRST_WIDTH)
    for row, unit in enumerate(np.eye(2)):
        for _ in range(80):
            if 1 - constraint.event.at(last - width * unit) > min(1.6 * risk, (1 + risk) / 2):
                break
            width[row] *= 1.5
    pad = np.maximum(0.15 * (high - low), width)
    return low - 0.7 * pad, high + 1.5 * pad
