import datetime

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

import jaxfuse as jf

READINGS = [1.0, 2.0, np.nan, 5.0]
CLOCK_CHANGE = pd.date_range("2021-10-31 01:00", periods=4, freq="h", tz="Europe/Berlin", name="t")
DAYS = pd.date_range("2024-05-01", periods=4)
MONTHS = pd.period_range("2024-01", periods=4, freq="M")
HOURLY = {"kind": "sample", "time_unit": "h"}
# Between exact readings, the mean of a random walk is a straight line.
WALK = jf.ContinuousModel.from_covariances(0.0, 1.0, 1.0, 0.0, prior="diffuse")
STEPS = jf.DiscreteModel.from_covariances(1.0, 1.0, 1.0, 1e-12, prior="diffuse")


def record_of(index, **keywords):
    return jf.Record.from_pandas(pd.Series(READINGS, index, name="level"), **keywords)


@pytest.mark.parametrize(
    ("index", "unit", "times"),
    [
        (CLOCK_CHANGE, "h", [0, 1, 2, 3]),
        (CLOCK_CHANGE, "30min", [0, 2, 4, 6]),
        (DAYS.as_unit("s"), datetime.timedelta(hours=12), [0, 2, 4, 6]),
        (DAYS.as_unit("ns"), "d", [0, 1, 2, 3]),
        (DAYS[[0, 1, 1, 3]], "day", [0, 1, 1, 3]),
        (DAYS[0] + pd.to_timedelta([0, 1, 2, 7], "ns"), "ns", [0, 1, 2, 7]),
        (pd.to_timedelta([1, 2, 3, 5], "min"), "s", [60, 120, 180, 300]),
        (MONTHS, "D", [0, 31, 60, 91]),
        (pd.Index([2, 3, 5, 9], dtype="Int64"), None, [2, 3, 5, 9]),
    ],
)
def test_index_becomes_times_and_comes_back(index, unit, times):
    record = record_of(index, kind="sample", time_unit=unit)
    assert record.times.tolist() == times
    assert_index_equal(record.labels.to_index(record.times), index)
    assert record.labels.to_index(record.times[::-1]).tolist() == index[::-1].tolist()


def test_an_increment_of_a_period_ends_with_it():
    rain = pd.Series([None, 29.0, 31.0, 30.0], MONTHS)
    record = jf.Record.from_pandas(rain, kind="increment", time_unit="D")
    assert np.diff(record.times).tolist() == [29, 31, 30]
    assert record.labels.to_index(record.labels.to_times(MONTHS[1:] + 6)).equals(MONTHS[1:] + 6)


def test_origin_puts_pieces_on_one_clock():
    assert record_of(DAYS, origin="2024-04-30 12:00", **HOURLY).times.tolist() == [12, 36, 60, 84]


def test_stamps_survive_decades_of_awkward_units():
    labels = record_of(DAYS, kind="sample", time_unit="365.25D").labels
    at = DAYS[0] + pd.to_timedelta(np.random.default_rng(0).integers(0, 10**15, 1000), "us")
    assert (labels.to_index(labels.to_times(at)) == at).all()


def test_impute_keeps_the_labels():
    table = jf.impute(WALK, record_of(CLOCK_CHANGE, **HOURLY)).to_pandas()
    expected = {"level": [1, 2, 3.5, 5], "level_std": [0, 0, 0.5**0.5, 0]}
    assert_frame_equal(table, pd.DataFrame(expected, CLOCK_CHANGE), atol=1e-7)


@pytest.mark.parametrize(
    "at",
    [
        pd.DatetimeIndex(["2021-10-31 05:00", "2021-10-31 00:30"], tz="UTC"),
        ["2021-10-31 06:00+01:00", "2021-10-31 01:30+01:00"],
        [6.0, 1.5],
    ],
)
def test_at_takes_dates(at):
    table = jf.smooth(WALK, record_of(CLOCK_CHANGE, **HOURLY), at=at).to_pandas(["height"])
    index = (CLOCK_CHANGE[0] + pd.to_timedelta([360, 90], "min")).rename("t")
    expected = pd.DataFrame({"height": [5, 2.75], "height_std": np.sqrt([3, 0.375])}, index)
    assert_frame_equal(table, expected, check_index_type=False)
    assert table.index.tz == CLOCK_CHANGE.tz


def test_text_is_read_in_the_zone_of_the_index():
    assert record_of(CLOCK_CHANGE, **HOURLY).labels.to_times("2021-10-31 04:00").tolist() == [4]


@pytest.mark.parametrize(
    "longer",
    [
        pd.date_range("2024-07-01", periods=7, freq="MS"),
        pd.date_range("2024-05-02", periods=7, freq="B"),
        pd.date_range("2021-10-29", periods=7, tz="Europe/Berlin"),
        pd.date_range("2021-10-31", periods=7, freq="20min", tz="Europe/Berlin"),
        pd.period_range("2024Q2", periods=7, freq="Q"),
        pd.period_range("2024-01", periods=7, freq="2M"),
        pd.period_range("1871", periods=7, freq="Y"),
        pd.timedelta_range("1h", periods=7, freq="5min"),
        pd.Index(range(1900, 1970, 10)),
        pd.Index(np.arange(7) * 0.1),
    ],
    ids=lambda index: str(index[1]),
)
def test_a_discrete_record_runs_on_at_its_frequency(longer):
    record = record_of(pd.Index(longer[:4].tolist()))
    table = jf.smooth(STEPS, record, at=longer[[6, 2]]).to_pandas()
    np.testing.assert_allclose(table, [[5, 3**0.5], [3.5, 0.5**0.5]])
    if longer.dtype.kind == "f":
        np.testing.assert_allclose(table.index, longer[[6, 2]])
    else:
        assert table.index.tolist() == longer[[6, 2]].tolist()


@pytest.mark.slow
def test_every_result_has_a_table():
    index = pd.Index(list("abcd"))
    record = record_of(index)
    forward, backward = jf.forward_filter(STEPS, record), jf.backward_filter(STEPS, record)
    for result in (forward, forward.predicted, backward, jf.fuse(forward, backward)):
        expected = pd.DataFrame({"x0": result.mean[:, 0], "x0_std": result.std[:, 0]}, index)
        assert_frame_equal(result.to_pandas(), expected)


def test_paths_and_rates_without_labels():
    mean, times = jax.numpy.arange(12.0).reshape(2, 3, 2), np.array([[0.0, 1, 2], [0, 2, 4]])
    ok, kind = jax.numpy.ones(2, bool), ("sample", "total")
    table = jf.Imputed(times, mean, -mean, (mean**2, 4 * mean**2), ok, kind=kind).to_pandas()
    assert list(table) == ["y0", "y0_std", "y1", "y1_std", "y1_rate", "y1_rate_std"]
    assert table.index.names == ["path", "time"]
    assert table.loc[1, 2.0].tolist() == [8, 8, 9, 9, -9, 18]
    table = jf.Estimate(times[1], mean, None, mean[:, 0, 0], ok).to_pandas()
    assert table.loc[0, 4.0].to_dict() == {"x0": 4, "x1": 5}


def test_columns_by_name_and_nullable_dtypes():
    frame = pd.DataFrame(
        {
            "pump": pd.array([0, 1, 1, 0], "Int8"),
            "volume": pd.array([7, None, 1, 2], "Int64"),
            "swapped": pd.array([False, False, True, False], "boolean"),
            "flow": pd.array([0.5, 1.5, None, 2.5], "Float64"),
            "noise": [0.1, 0.2, 0.3, 0.4],
            "head": [1, pd.NA, None, 4.0],
        },
        DAYS,
    )
    record = jf.Record.from_pandas(
        frame,
        kind={"flow": "sample", "head": "sample", "volume": "total"},
        time_unit="h",
        error={"flow": "noise", "volume": 0.3},
        inputs="pump",
        reset={"volume": "swapped"},
    )
    assert record.kind == ("total", "sample", "sample")
    expected = [[7, np.nan, 1, 2], [0.5, 1.5, np.nan, 2.5], [1, np.nan, np.nan, 4]]
    np.testing.assert_array_equal(record.values.T, expected)
    assert record.error.T.tolist() == [[0.3] * 4, [0.1, 0.2, 0.3, 0.4], [0] * 4]
    assert record.inputs.T.tolist() == [[0, 1, 1, 0]]
    assert np.argwhere(record.reset).tolist() == [[2, 0]]


def test_jit_tells_labels_apart_and_reuses_equal_ones():
    traces = []
    passed_through = eqx.filter_jit(lambda record: traces.append(1) or record)
    others = [CLOCK_CHANGE.tz_convert("UTC"), CLOCK_CHANGE.rename("u"), CLOCK_CHANGE.shift(1)]
    for index in [CLOCK_CHANGE, CLOCK_CHANGE.copy(deep=True), *others]:
        assert_index_equal(passed_through(record_of(index, **HOURLY)).labels.index, index)
    assert len(traces) == 4


@pytest.mark.parametrize(
    ("index", "keywords", "message"),
    [
        (DAYS, {"kind": "sample"}, "time_unit must say"),
        *[
            (DAYS, HOURLY | {"time_unit": u}, "time_unit must")
            for u in ("M", "5", 5, "0h", "-1h", "")
        ],
        (DAYS, {"time_unit": "h"}, "Give its kind too"),
        (range(4), HOURLY, "time_unit would be ignored"),
        (DAYS[::-1], HOURLY, r"index\[1\].*sort_index"),
        (DAYS[:3].insert(1, pd.NaT), HOURLY, r"index\[1\] is missing"),
        (list("abcd"), HOURLY, "index of string"),
        (DAYS[:3].append(DAYS[3:].shift(5)), {}, r"index\[3\] breaks the even"),
        (MONTHS[:3].append(MONTHS[3:] + 1), {}, r"index\[3\] breaks the even"),
        ([0, 1, 2, np.inf], {}, r"index\[3\] is NaN or infinite"),
        ([0, 1, 1, 2], {}, r"index\[2\] breaks the even"),
        (DAYS, HOURLY | {"error": "sd"}, r"no column 'sd'. Choose from \['level'\]"),
        (DAYS, HOURLY | {"error": pd.Series([1.0] * 4)}, "another index"),
        (DAYS, HOURLY | {"inputs": pd.Series([1.0] * 4)}, "another index"),
        (DAYS, HOURLY | {"inputs": "level"}, "no column left"),
        (DAYS, HOURLY | {"kind": {}}, "leaves out"),
        (DAYS, HOURLY | {"origin": 3}, "origin must hold dates"),
    ],
)
def test_bad_tables(index, keywords, message):
    with pytest.raises(ValueError, match=message):
        record_of(index, **keywords)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(3), "Series or DataFrame"),
        (pd.Series([], dtype=float), "at least one row"),
        (pd.DataFrame({"note": ["1", "2"]}), "column 'note'"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "two columns called 'a'"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        jf.Record.from_pandas(data)


@pytest.mark.parametrize(
    ("index", "at", "message"),
    [
        (CLOCK_CHANGE, CLOCK_CHANGE.tz_convert(None).to_numpy(), "no time zone"),
        (CLOCK_CHANGE, "2021-10-31 02:30", "at must hold dates"),
        (DAYS, CLOCK_CHANGE, "has a time zone"),
        (DAYS, [DAYS[0], 3], "holds numbers"),
        (DAYS, "05/06/2024", "ISO"),
        (DAYS, [DAYS[0], pd.NaT], r"at\[1\] is NaT"),
        (DAYS, pd.to_timedelta([1], "h"), "at must hold dates"),
        (DAYS, "2024-04-01", "before the first row"),
    ],
)
def test_bad_at(index, at, message):
    with pytest.raises(ValueError, match=message):
        jf.smooth(WALK, record_of(index, **HOURLY), at=at)
