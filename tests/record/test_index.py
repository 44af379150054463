"""An index is understood or refused. These tests look at records and labels alone."""

import datetime
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

import jaxfuse as jf

DAYS = pd.date_range("2024-05-01", periods=3)
DAILY = {"kind": "sample", "time_unit": "D"}


def record_of(entries, **keywords):
    return jf.Record.from_pandas(pd.Series(np.arange(len(entries)), entries), **keywords)


def table_of(record, times=None):
    """The table of a result whose means are the record's own readings."""
    paths, rows = record.values.shape[:-2], np.arange(record.values.shape[-2])
    times = (rows if record.times is None else record.times) if times is None else np.array(times)
    parts = record.values, None, jf.Record([0.0]).values, record.observed[..., 0, 0].reshape(paths)
    return jf.Estimate(times, *parts, labels=record.labels).to_pandas(record.labels.columns)


SPELLINGS = {
    "iso": ["2024-01-12", "2024-01-13", "2024-01-14"],
    "padded": [" 2024-01-12", " 2024-01-13 ", "2024-01-14"],
    "compact": ["20240112", "20240113", "20240114"],
    "slashes": ["2024/01/12", "2024/01/13", "2024/01/14"],
    "day first": ["12.01.2024", "13.01.2024", "14.01.2024"],
    "month first": ["1/12/2024", "1/13/2024", "1/14/2024"],
    "words": ["12 Jan 2024", "13 Jan 2024", "14 Jan 2024"],
    "short year": ["12-Jan-24", "13-Jan-24", "14-Jan-24"],
    "half days": ["1/12/2024 12:00 AM", "1/13/2024 12:00 AM", "1/14/2024 12:00 AM"],
    "bytes": [b"2024-01-12", b"2024-01-13", b"2024-01-14"],
    "objects": [datetime.date(2024, 1, day) for day in (12, 13, 14)],
}


@pytest.mark.parametrize("wrap", [pd.Index, pd.CategoricalIndex])
@pytest.mark.parametrize("entries", SPELLINGS.values(), ids=SPELLINGS)
def test_unparsed_dates_are_dates(entries, wrap):
    index = wrap(entries)
    record = record_of(index)
    assert_index_equal(table_of(record).index, index)
    assert record.labels.to_index(np.array([3]))[0] == pd.Timestamp("2024-01-15")
    assert record_of(index[[0, 2]], **DAILY).times.tolist() == [0, 2]
    with pytest.raises(ValueError, match="before the row above it"):
        record_of(index[::-1])


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["2024-01-01", "2024-01-02", "2024-01-09"], "even spacing"),
        (["2024-03", "2024-02", "2024-01"], "before the row"),
        (["Mar 2024", "Feb 2024", "Jan 2024"], "before the row"),
        (["2024Q3", "2024Q2", "2024Q1"], "before the row"),
        (["2021", "2020", "2019"], "before the row"),
        (["0.5", "0.25", "0"], "before the row"),
        (["03/01/2024", "02/01/2024", "01/01/2024"], "more than one way"),
        (["01/02/2024", "02/01/2024"], "more than one way"),
        (["2024-01-01", "2024-01-02", "Total"], "cannot all be read"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], "cannot all be read"),
        (["2024-01-01", None, "2024-01-03"], r"index\[1\] is missing"),
        (["12:00", "11:00", "10:00"], "seems to hold dates or times"),
        (["2024-W03", "2024-W02"], "seems to hold dates or times"),
        ([datetime.time(12), datetime.time(11)], "seems to hold dates or times"),
        (pd.Index([3, 2, 1], object), "before the row"),
        (pd.interval_range(0, 3)[::-1], "before the row"),
    ],
    ids=str,
)
def test_rows_out_of_order_or_unclear_are_refused(entries, message):
    with pytest.raises(ValueError, match=message):
        record_of(entries)


@pytest.mark.parametrize(
    "entries",
    [
        ["b", "a", "c"],
        ["marker 2", "marker 1"],
        ["9:30", "10:00"],
        ["11/1/23", "12/1/23"],
        ["Dec-23", "Jan-24"],
        ["01/01/2024", "02/01/2024", "03/01/2024"],
    ],
)
def test_names_and_dates_that_are_even_either_way_are_taken(entries):
    assert table_of(record_of(entries)).index.tolist() == entries


def test_text_with_changing_offsets():
    entries = ["2021-10-31 02:00+02:00", "2021-10-31 02:00+01:00", "2021-10-31 04:00+01:00"]
    assert record_of(entries, kind="sample", time_unit="h").times.tolist() == [0, 1, 3]


def test_a_column_of_dates_is_the_time():
    frame = pd.read_csv(io.StringIO("y,day,hour\n1,2024-01-01,5\n2,2024-01-04,7\n"))
    assert jf.Record.from_pandas(frame[["y", "day"]], **DAILY).times.tolist() == [0, 3]
    record = jf.Record.from_pandas(frame[["y", "hour"]], kind="sample", time="hour")
    assert (record.times.tolist(), record.values.tolist()) == ([5, 7], [[1], [2]])
    with pytest.raises(ValueError, match=r"dates or times in the columns \['day', 'end'\]"):
        jf.Record.from_pandas(frame.assign(end=DAYS[:2]), **DAILY)


@pytest.mark.parametrize(
    ("dates", "following"),
    [
        ("2024-01-15 2024-02-15 2024-03-15 2024-04-15", "2024-05-15 2024-06-15"),
        ("2024-07-15 2024-08-15 2024-09-15", "2024-10-15 2024-11-15"),
        ("2023-02-28 2023-03-30 2023-04-30", "2023-05-30 2023-06-30"),
        ("2023-11-30 2023-12-30 2024-01-30", "2024-02-29 2024-03-30"),
        ("2021-06-15 2022-06-15 2023-06-15", "2024-06-15 2025-06-15"),
        ("2023-02-10T09:30 2023-05-10T09:30", "2023-08-10T09:30 2023-11-10T09:30"),
        ("2024-01-01 2024-02-01", "2024-03-01 2024-04-01"),
        ("2024-02-29 2024-03-31", "2024-04-30 2024-05-31"),
        ("2024-01-01 2024-01-15 2024-02-01", "2024-02-15 2024-03-01"),
        ("2023-02-01 2023-03-01 2023-03-29", "2023-04-26 2023-05-24"),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_calendar_steps_on_any_day(dates, following, zone):
    dates, following = (pd.DatetimeIndex(text.split(), tz=zone) for text in (dates, following))
    labels, rows = record_of(dates).labels, len(dates) + np.arange(2)
    assert labels.to_index(rows).tolist() == following.tolist()
    assert labels.to_times(following).tolist() == rows.tolist()


def test_a_month_left_out_is_noticed():
    with pytest.raises(ValueError, match="even spacing"):
        record_of(pd.DatetimeIndex(["2024-01-15", "2024-02-15", "2024-04-15"]))


@pytest.mark.parametrize("known", [True, False], ids=["with freq", "without"])
@pytest.mark.parametrize(
    ("first", "zone", "following"),
    [
        ("2024-03-28 02:30", "Europe/Berlin", ["2024-03-31 03:00+02:00", "2024-04-01 02:30+02:00"]),
        ("2024-10-24 02:30", "Europe/Berlin", ["2024-10-27 02:30+02:00", "2024-10-28 02:30+01:00"]),
        ("2018-11-01", "America/Sao_Paulo", ["2018-11-04 01:00-02:00", "2018-11-05 00:00-02:00"]),
    ],
)
def test_a_forecast_across_a_clock_change(first, zone, following, known):
    days = pd.date_range(first, periods=3, tz=zone)
    labels = record_of(days if known else days.tolist()).labels
    later = labels.to_index(np.array([3, 4]))
    assert later.tolist() == [pd.Timestamp(text) for text in following]
    assert labels.to_times(later).tolist() == [3, 4]
    assert labels.outline().due == (later[0].timestamp() if known else None)
    for piece in (days.append(later), later):  # A record may also hold that row, or start on it.
        after = record_of(piece.tolist()).labels.to_index(np.array([len(piece)]))
        assert after.tz_localize(None)[0] == pd.Timestamp(first) + pd.Timedelta(days=5)


def test_steps_of_24_hours_stay_so_across_a_clock_change():
    days = pd.date_range("2024-03-29", periods=6, tz="UTC").tz_convert("Europe/Berlin").tolist()
    assert record_of(days[:4]).labels.to_index(np.array([4, 5])).tolist() == days[4:]


@pytest.mark.parametrize("cut", [2, 3, 4])
@pytest.mark.parametrize("first", ["2024-03-28", "2024-10-24"])
def test_a_daily_stream_may_be_cut_at_a_clock_change(first, cut):
    days = pd.date_range(first, periods=8, tz="Europe/Berlin")
    before, after, late = (
        record_of(piece).labels.outline() for piece in (days[:cut], days[cut:], days[cut + 1 :])
    )
    assert before.breach(after) is None
    assert before.breach(late) == "a first row that is not the next one"


def panel(*levels, names=None):
    index = pd.MultiIndex.from_arrays(levels, names=names)
    return pd.DataFrame({"y": np.arange(len(index), dtype=float)}, index)


@pytest.mark.parametrize("keywords", [{}, DAILY], ids=["discrete", "continuous"])
@pytest.mark.parametrize("keys", [["b", "a"], [2001, 1999]])
def test_a_panel_becomes_paths(keys, keywords):
    frame = panel(np.repeat(keys, 3), DAYS.append(DAYS), names=["site", "day"])
    for given in (frame, frame.swaplevel(), frame.iloc[[2, 5, 1, 4, 0, 3]]):
        record = jf.Record.from_pandas(given, **keywords)
        assert record.values[..., 0].tolist() == [[0, 1, 2], [3, 4, 5]]
        assert_frame_equal(table_of(record), frame.reorder_levels(given.index.names))
    assert table_of(record, [4, 5, 6]).index[-1] == (keys[1], pd.Timestamp("2024-05-07"))
    assert pickle.loads(pickle.dumps(record)).labels == record.labels
    assert jf.Record.from_pandas(frame.iloc[::-1], **keywords).labels != record.labels


def test_the_paths_of_a_discrete_panel_share_their_rows():
    frame = panel(list("aabb"), list("xxyy"), [10, 30, 20, 30]).assign(sd=[1, 2, 3, 4.0])
    record = jf.Record.from_pandas(frame, error="sd")
    np.testing.assert_array_equal(record.values[..., 0], [[0, np.nan, 1], [np.nan, 2, 3]])
    assert record.error[record.observed].tolist() == [1, 2, 3, 4]
    assert table_of(record).index[1] == ("a", "x", 20)
    with pytest.raises(ValueError, match="bridge="):
        jf.Record.from_pandas(frame, inputs="sd")


def test_the_paths_of_a_continuous_panel_keep_their_own_times():
    frame = panel(list("aabbb"), DAYS[[1, 2, 0, 1, 2]])
    given = frame.assign(u=[5, 6, 7, 8, 9], new=[False, True, False, False, False])
    record = jf.Record.from_pandas(given, kind="total", time_unit="h", inputs="u", reset="new")
    assert record.times.tolist() == [[24, 48, 48], [0, 24, 48]]
    assert record.inputs[..., 0].tolist() == [[5, 6, 6], [7, 8, 9]]
    assert np.argwhere(record.reset).tolist() == [[0, 1, 0]]
    assert_frame_equal(table_of(record), frame)


@pytest.mark.parametrize(
    ("levels", "names"),
    [
        (([2023, 2023, 2024, 2024], [11, 12, 1, 2]), ["year", "month"]),
        (([2023, 2023, 2024, 2024], [11, 12, 1, 2]), None),
        (([2023, 2023, 2024, 2024], ["Nov", "Dec", "Jan", "Feb"]), None),
        ((DAYS[[0, 0, 1, 1]], [0, 12, 0, 12]), None),
        ((DAYS[[0, 0, 1, 1]], ["00:00", "12:00"] * 2), None),
        ((list("aabb"), list("xyxy")), None),
    ],
)
def test_levels_that_may_make_one_time_are_refused(levels, names):
    with pytest.raises(ValueError, match="not clear which is time"):
        jf.Record.from_pandas(panel(*levels, names=names))


def test_the_level_of_time_can_be_named():
    frame = panel(DAYS[[0, 0, 1, 1]], [1, 2, 1, 2], names=["when", "shop"])
    for time in ("when", 0):
        assert jf.Record.from_pandas(frame, time=time).values[..., 0].tolist() == [[0, 2], [1, 3]]
    with pytest.raises(ValueError, match="Give a level"):
        jf.Record.from_pandas(frame, time="where")
    with pytest.raises(ValueError, match="twice"):
        jf.Record.from_pandas(frame.iloc[[0, 0, 1]], time="when")


def test_the_frequency_of_monthly_data_is_no_time_unit():
    months = pd.date_range("2024-01-01", periods=3, freq="MS")
    with pytest.raises(ValueError, match="time_unit.*calendar unit"):
        record_of(months, kind="sample", time_unit=months.freqstr)


@pytest.mark.parametrize("dtype", ["int8", "int16", "Int16"])
def test_a_small_integer_index_does_not_wrap(dtype):
    index = pd.Index(np.linspace(-1, 1, 41).round(2) * (100 if dtype == "int8" else 20000)).round()
    readings = np.where(np.arange(41) == 35, np.nan, np.sin(np.arange(41)))
    small, large = (jf.fill(pd.Series(readings, index.astype(x))).filled for x in (dtype, "int64"))
    np.testing.assert_array_equal(small, large)


def test_nanoseconds_over_three_centuries():
    index = pd.date_range("1700", "2020", freq="YS", unit="ns")
    record = jf.Record.from_pandas(pd.Series(1.0, index), kind="sample", time_unit="D")
    days = [(time.date() - index[0].date()).days for time in index]
    assert record.times.tolist() == days
    assert record.labels.to_index(np.array(days[1:], float)).tolist() == index[1:].tolist()


def test_days_that_were_converted_from_utc_last_24_hours():
    index = pd.date_range("2024-03-25", periods=12, freq="D", tz="UTC").tz_convert("Europe/Berlin")
    labels = jf.Record.from_pandas(pd.Series(1.0, index[:10])).labels
    assert labels.to_index(np.arange(12)).tolist() == index.tolist()
    assert labels.to_times(index[8:]).tolist() == [8, 9, 10, 11]
    assert labels.outline().due in (None, index[10].timestamp())  # pandas 3 drops the frequency.
