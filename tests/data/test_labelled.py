"""Labelled and untidy data give the right result, or an error that names what is wrong."""

import datetime as dt
import io
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import cvx_chance as cc

REFUSALS = (ValueError, TypeError, KeyError)


def mean_of(samples, weights=None):
    """The mean of the scenarios as the library read them."""
    return cc.Random.from_samples(samples, weights).expected_value


def risk_axes(constraint):
    """The plot of the risks, drawn without a display."""
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = cc.plot_risks(constraint, figure.subplots())
    figure.savefig(io.BytesIO(), format="png")
    return ax


def demand():
    """Twenty scenarios of three demands of very different sizes."""
    step = np.arange(20.0)
    return pd.DataFrame({"north": 100 + step, "south": 10 + step / 10, "west": 50 + step})


def covered(random):
    """A constraint at a plan that covers 18 of the 20 demands; only the south ever fails."""
    stock = cp.Variable(3, value=[200, 11.75, 90])
    return cc.prob(stock >= random) >= 0.9


# Silent misreads.


def test_held_out_columns_are_matched_by_name():
    """Held-out columns in another order are not read by position."""
    service = covered(cc.Random.from_samples(demand()))
    held_out = demand()[["south", "north", "west"]]
    assert cc.validate(service, held_out).probability == pytest.approx(0.9)


def test_held_out_polars_columns_are_matched_by_name():
    """The same holds for polars."""
    frame = pl.DataFrame(demand().to_dict("list"))
    service = covered(cc.Random.from_samples(frame))
    held_out = frame.select("south", "north", "west")
    assert cc.validate(service, held_out).probability == pytest.approx(0.9)


def test_held_out_column_with_another_name_is_refused():
    """A different column does not stand in for one that the plan was fitted to."""
    service = covered(cc.Random.from_samples(demand()))
    with pytest.raises(REFUSALS, match=r"east|west"):
        cc.validate(service, demand().rename(columns={"west": "east"}))


def test_held_out_columns_are_matched_to_series_parameters():
    """A normal fitted with frame.mean() and frame.std() keeps the frame's column names."""
    frame = demand()
    service = covered(cc.Random(stats.norm(frame.mean(), frame.std())))
    held_out = frame[["south", "north", "west"]]
    assert cc.validate(service, held_out).probability == pytest.approx(0.9)


def test_held_out_series_are_paired_by_index():
    """Two held-out Series with the same index in different orders describe the same days."""
    first = pd.Series([1.0, 2, 3, 4], index=["mon", "tue", "wed", "thu"])
    a, b = cc.Random(stats.norm(2, 1)), cc.Random(stats.norm(2, 1))
    x = cp.Variable(value=2.5)
    both = cc.prob(x >= a, x >= b) >= 0.5
    held_out = {a: first, b: first.iloc[::-1]}
    assert cc.validate(both, held_out).probability == pytest.approx(0.5)


def test_weights_series_is_aligned_on_the_index():
    """Each weight goes to the scenario with its label."""
    frame = demand()
    weights = pd.Series(np.arange(1.0, 21) ** 2)
    expected = np.average(frame, axis=0, weights=weights)
    shuffled = weights.sample(frac=1, random_state=0)
    assert mean_of(frame, shuffled) == pytest.approx(expected)


def test_weights_for_other_scenarios_are_refused():
    """Weights labelled with other years than the scenarios are not used by position."""
    frame = demand().set_axis(range(2000, 2020))
    weights = pd.Series(np.arange(1.0, 21), index=range(2001, 2021))
    with pytest.raises(REFUSALS, match=r"(?i)index|label|2000|2020"):
        cc.Random.from_samples(frame, weights)


def test_series_parameters_are_aligned_with_each_other():
    """A deviation goes to the mean with its label."""
    mean = pd.Series({"north": 100.0, "south": 10.0})
    deviation = pd.Series({"south": 1.0, "north": 20.0})
    x = cp.Variable(2, value=[120, 11])
    assert cc.prob(x >= cc.Random(stats.norm(mean, deviation))).value == pytest.approx(
        stats.norm.cdf(1) ** 2
    )


def test_list_of_series_is_aligned_by_label():
    """Scenarios given as Series are read as pd.DataFrame would read them."""
    rows = [pd.Series({"north": 100, "south": 10}), pd.Series({"south": 12, "north": 110})]
    assert mean_of(rows) == pytest.approx([105, 11])


def test_polars_date_column_is_refused_by_name():
    """A date is not read as a demand of 18,262."""
    frame = pl.DataFrame({"when": [dt.date(2020, 1, 1), dt.date(2020, 1, 2)], "north": [1.5, 2.5]})
    with pytest.raises(REFUSALS, match="when"):
        cc.Random.from_samples(frame)


def test_nanosecond_dates_are_refused():
    """An array of datetime64[ns] is not read as numbers near 1e18."""
    days = np.array(["2020-01-01", "2020-01-02"], dtype="datetime64[ns]")
    with pytest.raises(REFUSALS, match=r"(?i)date|not a number"):
        cc.Random.from_samples(days)


def test_masks_survive_in_a_list_of_rows():
    """The fill value under a mask is not read as data."""
    rows = list(np.ma.masked_equal([[1.0, 2.0], [3.0, -999.0]], -999))
    with pytest.raises(REFUSALS, match=r"(?i)(row|scenario) 1"):
        cc.Random.from_samples(rows)


def test_masked_weight_is_not_used():
    """The value under a masked weight does not count."""
    weights = np.ma.masked_equal([1.0, 1.0, 999.0], 999)
    with pytest.raises(ValueError, match="Weight 2 is missing or masked"):
        mean_of([1.0, 2.0, 3.0], weights)


def test_masked_parameter_is_refused():
    """The mean of a wholly masked column is not read as zero."""
    readings = np.ma.masked_equal([[1.0, -999.0], [2.0, -999.0]], -999)
    with pytest.raises(REFUSALS, match=r"(?i)mask|entry \[?1"):
        cc.Random(stats.norm(readings.mean(axis=0), 1))


# Messages that miss the cause.


def test_the_cell_that_made_a_column_text_is_named():
    """The error shows the one bad cell, not the first good number of its column."""
    frame = pd.read_csv(io.StringIO("north,south\n1.5,2\n2.5,3\n3.5,n.a.\n4.5,5\n"))
    with pytest.raises(REFUSALS, match=r"n\.a\."):
        cc.Random.from_samples(frame)


def test_an_empty_column_is_not_blamed_on_a_scenario():
    """A trailing comma empties a column; dropping scenarios would drop them all."""
    frame = pd.read_csv(io.StringIO("north,south,\n1,2,\n3,4,\n"))
    with pytest.raises(ValueError, match=r"column 'Unnamed: 2' is empty. Drop that column"):
        mean_of(frame)


def test_a_frame_without_columns_says_so():
    """A file read with the wrong separator has scenarios but no columns."""
    frame = pd.read_csv(io.StringIO("day;north;south\nmon;1;2\ntue;3;4\n"), index_col=0)
    with pytest.raises(REFUSALS, match=r"(?i)column"):
        cc.Random.from_samples(frame)


def test_missing_held_out_column_is_named():
    """The error names the absent column."""
    service = covered(cc.Random.from_samples(demand()))
    with pytest.raises(REFUSALS, match="west"):
        cc.validate(service, demand().drop(columns="west"))


def test_extra_held_out_column_is_ignored():
    """A year left in the held-out frame is not reported as a transposition."""
    service = covered(cc.Random.from_samples(demand()))
    held_out = demand().assign(year=2020)
    assert cc.validate(service, held_out).probability == pytest.approx(0.9)


def test_bad_series_parameter_is_named_by_label():
    """A missing deviation is reported under its label."""
    mean = pd.Series({"north": 100.0, "south": 10.0})
    with pytest.raises(REFUSALS, match="south"):
        cc.Random(stats.norm(mean, pd.Series({"north": 20.0, "south": np.nan})))


def test_series_on_the_left_of_an_inequality_is_paired_by_label():
    """A Series of capacities may stand on the left, in any order."""
    capacity = pd.Series({"west": 90, "north": 200, "south": 11.75})
    random = cc.Random.from_samples(demand())
    assert cc.prob(capacity >= random).value == pytest.approx(0.9)


# Labels.


def test_column_names_label_the_plot_of_risks():
    """The bars carry the frame's column names."""
    ax = risk_axes(covered(cc.Random.from_samples(demand())))
    ticks = " ".join(t.get_text() for t in ax.get_xticklabels() + ax.get_yticklabels())
    assert all(name in ticks for name in demand().columns)


def test_validation_names_the_riskiest_column():
    """The table names the column that fails, and escapes the name in HTML."""
    frame = demand().rename(columns={"south": "<b>x</b>"})
    check = cc.validate(covered(cc.Random.from_samples(frame)), frame)
    assert "<b>x</b>" in repr(check)
    assert "&lt;b&gt;x" in check._repr_html_()


def test_labels_are_plain_text_in_plots_and_tables():
    frame = demand().rename(columns={"south": r"$\bad{ to $5"})
    service = covered(cc.Random.from_samples(frame))
    assert r"$\bad{ to $5" in [tick.get_text() for tick in risk_axes(service).get_xticklabels()]
    assert "mathjax_ignore" in cc.validate(service, frame)._repr_html_()
    assert isinstance(service.row_risks, np.ndarray)


def test_labels_follow_the_draws_into_the_rows():
    draws, x = cc.Random.from_samples(demand()), cp.Variable()
    holds = cc.prob(x >= draws[::-1], x <= 2 * draws[0], x >= cp.sum(draws)) >= 0.9
    assert holds.row_labels == ("west", "south", "north, row 2", "north, row 3", "4")


def test_a_matrix_of_parameters_is_paired_on_both_axes():
    mean = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], index=["jan", "feb"], columns=["a", "b"])
    draws = cc.Random(stats.uniform(mean, 2 * mean.iloc[::-1, ::-1]))
    assert draws.expected_value == pytest.approx(2 * mean.to_numpy())
    holds = cc.prob(cp.Variable() >= draws) >= 0.9
    assert holds.row_labels == ("jan, a", "feb, a", "jan, b", "feb, b")


def test_an_error_about_a_row_gives_its_label():
    shape = pd.Series({"steady": 2.0, "erratic": 0.2})
    x = cp.Variable(2)
    holds = cc.prob(x >= cc.Random(stats.beta(shape, shape))) >= 0.6
    with pytest.raises(cc.NotConvexError, match=r"Row 1 \(erratic\)"):
        cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [holds]), cuts="ray")


def test_a_product_with_a_series_is_paired_by_label():
    price = pd.Series({"west": 0.0, "south": 1.0, "north": 0.0})
    draws = cc.Random.from_samples(demand())
    assert cc.prob(draws @ price <= 11.75).value == pytest.approx(0.9)


def test_a_series_with_a_default_index_goes_by_position():
    frame = demand().set_axis(pd.date_range("2020", periods=20))
    weights = np.arange(1.0, 21)
    assert mean_of(frame, pd.Series(weights)) == pytest.approx(np.average(frame, 0, weights))


def test_held_out_columns_that_seem_shuffled_are_pointed_out_where_there_are_no_names():
    frame = demand()
    service = covered(cc.Random(stats.multivariate_normal(frame.mean(), np.diag(frame.var()))))
    assert cc.validate(service, frame).probability == 0.9
    with pytest.warns(cc.ChanceWarning, match="'north', 'south', 'west'"):
        cc.validate(service, frame[["south", "north", "west"]])


def test_a_date_among_the_held_out_columns_does_no_harm():
    service = covered(cc.Random.from_samples(demand()))
    held_out = demand().assign(day=pd.date_range("2020", periods=20))
    assert cc.validate(service, held_out).probability == 0.9


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("north;south\n1;2\n3;4\n", "semicolons"),
        ("north\tsouth\n1\t2\n3\t4\n", "tabs"),
        ('north,south\n"1,5",2\n"3,25",4\n', "'1,5' at row 0, column 'north'.*decimal comma"),
        ('north,south\n1.5,2\n"1,203.5",4\n', "row 1, column 'north'.*thousands"),
        ("north,south\n1,\n3,\n", "column 'south' is empty"),
        ("north,south\n1,2\n3,\n", "row 1, column 'south'"),
    ],
)
def test_a_misread_file_is_diagnosed(read, text, words):
    with pytest.raises(ValueError, match=words):
        cc.Random.from_samples(read(io.StringIO(text)))


def test_semicolons_with_decimal_commas_are_not_read_as_their_decimals():
    with pytest.raises(ValueError, match="semicolons"):
        cc.Random.from_samples(pd.read_csv(io.StringIO("north;south\n1,5;2,5\n3,5;4,25\n")))


def test_a_saved_index_is_pointed_out():
    with pytest.warns(cc.ChanceWarning, match="index_col=0"):
        cc.Random.from_samples(pd.read_csv(io.StringIO(demand().to_csv())))


@pytest.mark.parametrize(
    "cells",
    [
        pd.Series(pd.to_timedelta([1, 2], unit="D")),
        pd.Series(pd.date_range("2020", periods=2, tz="UTC")),
        pd.Series(pd.period_range("2020", periods=2, freq="M")),
        pd.Series(["1", "2"]),
        pd.Series(["a", "b"], dtype="category"),
        pl.Series([dt.timedelta(1), dt.timedelta(2)]),
        pl.Series([dt.time(1), dt.time(2)]),
        pl.Series(["1", "2"]),
        [np.datetime64("2020-01-01"), 1.0],
        np.array([1, 2], dtype="timedelta64[ns]"),
    ],
)
def test_dates_and_text_are_numbers_nowhere(cells):
    for use in (mean_of, lambda w: mean_of([1.0, 2.0], w), lambda p: cc.Random(stats.norm(p))):
        with pytest.raises(ValueError, match="not a number"):
            use(cells)


def test_the_library_imports_neither_pandas_nor_polars():
    code = "import sys; sys.modules.update(pandas=None, polars=None); import cvx_chance as cc; "
    code += "print(cc.Random.from_samples([[1, 2], [3, 4]], [1, 1]).expected_value)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[2. 3.]"
