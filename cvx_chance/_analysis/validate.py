"""`validate`, which checks a probability by counting, on fresh draws or on held-out data.

If an event holds in k of n independent trials, the Clopper-Pearson interval at the confidence 1 - a
runs from the a/2 quantile of Beta(k, n - k + 1) to the 1 - a/2 quantile of Beta(k + 1, n - k).
Failures that are too rare to count are drawn by importance sampling, and get a normal interval.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import optimize

from .._data import labelled, labels
from .._data.labelled import Labelled
from .._distributions import read_scenarios
from .._errors import warn
from .._evaluation.probability import required_point, row_outcomes_at
from .._expressions.random import Random, columns_of, source_of
from .._expressions.sampler import Sampler, Tally
from .._loop.options import check_number, generator
from .._model.reading import read
from .._model.written import FailureCounter, WrittenEvent
from .._tables import Tabular
from .._types import Floats, Numbers
from .._vocabulary.event_expression import event_of
from .._vocabulary.levels import is_decision
from .._vocabulary.probability import (
    ChanceConstraint,
    Complement,
    Probability,
    is_computed_from_opposite,
    required_event,
)
from .._vocabulary.statistics import Quantile
from .common import checked_constraint

#: Batches of draws: the weight of each draw, and the draws of each `Random`.
_Batches = Iterator[tuple[Floats, dict[Random, Floats]]]

#: Importance sampling is for a risk under this, of which plain draws would show fewer failures.
_RARE = 1e-3
_FEWEST_FAILURES = 50
#: Matching columns by their means takes cubic time, so wider tables are not checked for a shuffle.
_MOST_COLUMNS_COMPARED = 500
#: The matching needs finite distances, so a constant column is this far from any other mean.
_FAR_APART = 1e9


@dataclass(frozen=True, repr=False)
class Validation(Tabular):
    """What `validate` returns: how often an event held, and how often each of its rows failed.

    It prints as a table. Each entry of each inequality is a row.

    Attributes
    ----------
    probability : float or numpy.ndarray
        The share of the samples in which the event held. With ``joint=False`` it is an array.
    interval : tuple
        The two ends of an exact binomial (Clopper-Pearson) interval for the true probability. With
        ``joint=False`` each end is an array.
    row_risks : numpy.ndarray
        The share of the samples in which each row failed.
    samples : int
        The number of samples.
    confidence : float
        The confidence of the interval.
    row_labels : tuple of str
        Each row's label from the data, or else its number.
    is_weighted : bool
        Whether failures were so rare that they were drawn by importance sampling. The shares are
        then weighted, and the interval is a normal one.

    Examples
    --------
    A stock that met both demands on three of five days. So few days prove little:

    >>> import cvxpy as cp
    >>> import cvx_chance as cc
    >>> from scipy import stats
    >>> stock = cp.Variable(2, value=[110, 60])
    >>> both_met = cc.prob(stock >= cc.Random(stats.norm([100, 50], 10)))
    >>> check = cc.validate(both_met, [[95, 55], [115, 40], [104, 48], [112, 63], [88, 51]])
    >>> print(f"{check.probability:.1f}", check.row_risks.tolist())
    0.6 [0.4, 0.2]
    >>> print("{:.2f} to {:.2f}".format(*check.interval))
    0.15 to 0.95
    """

    probability: Numbers
    interval: tuple[Numbers, Numbers]
    row_risks: Floats
    samples: int
    confidence: float
    row_labels: tuple[str, ...] = ()
    is_weighted: bool = False

    def _table(self) -> tuple[list[str], list[tuple[str, Any]]]:
        probabilities, lows, highs = np.reshape([self.probability, *self.interval], (3, -1))
        if probabilities.size == 1:
            shown_entries = {"probability": 0}
        else:
            shown_entries = {
                "least probability": probabilities.argmin(),
                "greatest probability": probabilities.argmax(),
            }
        rows: list[tuple[str, Any]] = []
        for title, entry in shown_entries.items():
            digits = 12 if self.is_weighted else 6
            interval = f"{lows[entry]:.{digits}g} to {highs[entry]:.{digits}g}"
            rows.append((title, float(probabilities[entry])))
            rows.append((f"{100 * self.confidence:g}% interval", interval))
        rows.append(("weighted samples" if self.is_weighted else "samples", self.samples))

        riskiest = int(np.argmax(self.row_risks))
        name = self.row_labels[riskiest] if self.row_labels else riskiest
        rows.append(("riskiest row", f"{name} (fails {self.row_risks[riskiest]:.4g})"))
        return [], rows


def validate(
    constraint: Any,
    samples: Any = 100_000,
    *,
    rng: Any = None,
    confidence: float = 0.95,
) -> Validation:
    """Count how often an event holds at the variables' current values, by simulation or on data.

    This is an independent check of a solution. The draws come from SciPy's samplers, in batches of
    bounded size, and none of the solver's probability code is used.

    If a constraint's risk is too small for so many draws to confirm, as 1e-6 is for 100,000, the
    draws are moved towards failure and weighted. That is the solver's own importance sampling,
    fitted afresh. It needs normal, multivariate t or univariate SciPy distributions.

    Parameters
    ----------
    constraint : ChanceConstraint, Probability or Quantile
        A chance constraint, or ``prob(...)`` itself. For ``prob(bad) <= risk``, the bad outcome is
        counted. For a `quantile`, the count is of how often its value is not exceeded.
    samples : int, array_like, DataFrame or dict, default 100_000
        How many draws to simulate; or held-out data, one scenario a row; or, for an event with
        several `Random` objects, a dict from each of them to its data. Columns are paired by
        name, and several tables by their index, wherever both sides have labels.
    rng : int or numpy.random.Generator, optional
        Seeds the simulation. By default the draws differ from call to call.
    confidence : float, default 0.95
        The confidence of the interval.

    Returns
    -------
    Validation
        The share of the samples in which the event held, an exact interval for the probability, and
        the share in which each row failed.

    Raises
    ------
    TypeError
        If `constraint` is none of the above.
    ValueError
        If a variable has no value, or the data do not match the `Random` objects in shape, labels
        or number of scenarios.

    Warns
    -----
    ChanceWarning
        If named columns had to be paired by position, and their means suggest another order.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_chance as cc
    >>> from scipy import stats
    >>> stock = cp.Variable(2)
    >>> service = cc.prob(stock >= cc.Random(stats.norm([100, 50], 10))) >= 0.9
    >>> result = cc.solve(cp.Problem(cp.Minimize(cp.sum(stock)), [service]))
    >>> check = cc.validate(service, rng=0)
    >>> print(f"{check.probability:.2f} of {check.samples:,} draws")
    0.90 of 100,000 draws

    The same stock on four days of real demand:

    >>> check = cc.validate(service, [[95, 55], [120, 40], [104, 48], [112, 63]])
    >>> print(f"{check.probability:.2f}")
    0.75
    """
    event, is_opposite = _event_to_try(constraint)
    check_number("confidence", confidence, Real, 0, 1)
    point = required_point(event)
    # The event is tried as written. Its rows are tried as rewritten, where a maximum is several.
    counter = FailureCounter(event, point)
    rows_hold = row_outcomes_at(event, point)
    batch_size = min(counter.batch, rows_hold.batch)

    rows = read(event)
    sampler = Sampler(event.randoms)
    batches = _batches(event.randoms, samples, batch_size, rng)
    if np.isscalar(samples) and _is_too_rare_to_count(constraint, samples):
        random_numbers = generator(rng)
        sampler = sampler.aimed(rows_hold.excess, rows.group, None, random_numbers)
        if sampler.proposal is not None:
            weighted = sampler.batches(int(samples), random_numbers, batch_size)  # type: ignore[arg-type]
            batches = ((batch.weights, batch.draws) for batch in weighted)

    row_count = rows.row_count
    by_row = Tally(sampler, row_count)
    by_group = Tally(sampler, event.size)
    for ratios, draws in batches:
        by_row.add(np.broadcast_to(~rows_hold(draws), (ratios.size, row_count)), ratios)
        by_group.add(np.broadcast_to(counter.failures(draws), (ratios.size, event.size)), ratios)

    least_risks, most_risks = by_group.interval((1 - confidence) / 2)
    chances = [by_group.risks, least_risks, most_risks]
    if not is_opposite:
        chances = [by_group.chances, 1 - most_risks, 1 - least_risks]
    probability, low, high = (event.shaped(entries) for entries in chances)
    return Validation(
        probability=probability,
        interval=(low, high),
        row_risks=by_row.risks,
        samples=by_group.count,
        confidence=confidence,
        row_labels=rows.labels,
        is_weighted=sampler.proposal is not None,
    )


def _is_too_rare_to_count(target: Any, count: Any) -> bool:
    """Whether the target has a level at which so many plain draws would show few failures."""
    if not isinstance(target, Quantile | ChanceConstraint) or is_decision(target.level):
        return False
    level = target.level
    levels = np.asarray(level.value if isinstance(level, cp.Expression) else level, dtype=float)
    risks = levels if isinstance(target, ChanceConstraint) and target.at_most else 1 - levels
    return bool(((risks > 0) & (risks < _RARE) & (risks * count < _FEWEST_FAILURES)).any())


def _event_to_try(target: Any) -> tuple[WrittenEvent, bool]:
    """Return the event to try under each draw, and whether it is the opposite of the target's."""
    if type(target) is cp.log:
        target = target.args[0]
    if isinstance(target, Quantile):
        required_point(event_of(target))  # raises if the quantile has no value
        return WrittenEvent.of([target.expression <= target.value]), False
    if isinstance(target, Probability):
        from_opposite = is_computed_from_opposite(target)
        return event_of(target, from_opposite), from_opposite
    if isinstance(target, Complement):
        event, is_opposite = _event_to_try(target.event)
        return event, not is_opposite
    constraint = checked_constraint(target)
    return required_event(constraint), constraint.at_most


def _batches(randoms: list[Random], samples: Any, batch_size: int, rng: Any) -> _Batches:
    """Return the draws that the ``samples`` argument of `validate` asks for or holds."""
    if isinstance(samples, float) and samples.is_integer():
        samples = int(samples)
    if np.isscalar(samples):
        check_number("samples", samples, Integral, 0, np.inf)
        return _simulated_batches(randoms, int(samples), batch_size, generator(rng))  # type: ignore[arg-type]
    return _held_out_batches(randoms, samples, batch_size)


def _simulated_batches(
    randoms: list[Random], count: int, batch_size: int, rng: np.random.Generator
) -> _Batches:
    for start in range(0, count, batch_size):
        size = min(batch_size, count - start)
        yield np.ones(size), {random: random.sample(size, rng) for random in randoms}


def _held_out_batches(randoms: list[Random], data: Any, batch_size: int) -> _Batches:
    if not isinstance(data, Mapping) and len(randoms) == 1:
        data = {randoms[0]: data}
    if not isinstance(data, Mapping) or set(map(id, data)) != set(map(id, randoms)):
        raise ValueError(
            f"The event has {len(randoms)} Random objects. Give held-out data as a dict with each "
            "of them as a key."
        )
    tables = {random: _held_out_table(random, data[random]) for random in randoms}
    counts = {len(table.values) for table in tables.values()}
    if len(counts) != 1:
        raise ValueError(f"The held-out data have {sorted(counts)} scenarios; give each as many.")
    count = counts.pop()

    scenarios = _paired_by_index(tables)
    for start in range(0, count, batch_size):
        end = min(start + batch_size, count)
        yield (
            np.ones(end - start),
            {random: values[start:end] for random, values in scenarios.items()},
        )


def _paired_by_index(tables: dict[Random, Labelled]) -> dict[Random, Floats]:
    """Return each table's scenarios, in the order of the first table that has an index."""
    leader = next((random for random, table in tables.items() if table.axes[0]), None)
    if leader is None:
        return {random: table.values for random, table in tables.items()}
    index = tables[leader].axes[0]
    scenarios = {}
    for random, table in tables.items():
        axes = [index] + [None] * (table.values.ndim - 1)
        what = f"the held-out index of {random.name()}"
        scenarios[random] = table.aligned(axes, what, f"that of {leader.name()}").values
    return scenarios


def _held_out_table(random: Random, data: Any) -> Labelled:
    """Read held-out scenarios of one `Random`, with their entries in the order of its labels."""
    what = "the held-out samples"
    axes = source_of(random).axes
    column_labels = labelled.column_labels(data) or ()
    # A lone column stands for a scalar whatever its name.
    columns = columns_of(random) if axes or len(column_labels) > 1 else None
    table = read_scenarios(data, what, columns, random.name())
    if table.values.ndim == len(axes) + 1:
        table = table.aligned(axes, what, random.name())

    shape = table.values.shape[1:]
    if shape != random.shape and not np.prod(shape) == random.size == 1:
        raise ValueError(
            f"Each held-out scenario has shape {shape}, but {random.name()} has "
            f"{random.shape}. Give one scenario a row; if transposed, pass samples.T."
        )
    is_unlabelled_vector = axes == (None,)
    if is_unlabelled_vector and column_labels and shape == random.shape:
        _warn_if_shuffled(random, table)
    return table


def _warn_if_shuffled(random: Random, table: Labelled) -> None:
    """Warn if the means of a table's columns fit the entries of a `Random` in another order.

    The columns are matched to the entries by least squares, as an assignment problem.
    """
    if not 1 < random.size <= _MOST_COLUMNS_COMPARED or len(table.values) < 2:
        return
    with np.errstate(all="ignore"):
        # From the mean of each entry to that of each column, in the column's standard deviations.
        differences = abs(source_of(random).mean[:, None] - table.values.mean(axis=0))
        distances = np.nan_to_num(differences / table.values.std(axis=0), posinf=_FAR_APART)
    entries, columns = optimize.linear_sum_assignment(distances**2)
    worst_as_given = distances.diagonal().max()
    worst_as_matched = distances[entries, columns].max()
    if worst_as_given > 2 * max(worst_as_matched, 1.0):
        column_labels = table.axes[1] or ()
        likelier = labels.listed([column_labels[column] for column in columns])
        warn(
            f"{random.name()} has no labels, so the held-out columns were taken in their order. "
            f"Their means fit the order {likelier} far better; if that is meant, reorder them."
        )
