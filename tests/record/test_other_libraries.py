"""Arrays and tables of other libraries give the same record as those of NumPy and pandas."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxfuse as jf

READINGS = [5.0, np.nan, 3.0]
HOURS = pd.DatetimeIndex(["2021-10-31 00:00", "2021-10-31 01:00", "2021-10-31 04:00"], name="t")
HOURLY = {"kind": "sample", "time_unit": "h"}


def assert_is_the_record(record, index=HOURS, times=(0, 1, 4)):
    np.testing.assert_array_equal(record.values, np.array(READINGS)[:, None])
    assert record.times.tolist() == list(times)
    assert record.labels.columns == ("y",)
    assert record.labels.index.tolist() == index.tolist()


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">f2", np.longdouble])
def test_big_endian_and_long_floats(dtype):
    values, times = np.array(READINGS, dtype), np.array([0, 1, 4], ">i4")
    masked = np.ma.masked_invalid(values)
    for given in (values, masked, pd.Series(values), pd.DataFrame({"y": values})):
        record = jf.Record(given, times, kind="sample", error=values[:1], inputs=times)
        np.testing.assert_array_equal(record.values[:, 0], READINGS)
        assert record.times.tolist() == record.inputs[:, 0].tolist() == [0, 1, 4]
    assert jf.DiscreteModel(*[values[:1, None]] * 4).A.tolist() == [[5]]


def test_big_endian_tables():
    values, times = np.array(READINGS, ">f8"), np.array([0, 1, 4], ">f8")
    series, frame = pd.Series(values, times, name="y"), pd.DataFrame({"y": values, "t": times})
    assert_is_the_record(jf.Record.from_pandas(series, kind="sample"), times)
    assert_is_the_record(jf.Record.from_pandas(frame, kind="sample", time="t"), times)
    labels = jf.Record.from_pandas(series.set_axis(HOURS), **HOURLY).labels
    assert labels.to_times(HOURS.to_numpy().astype(">M8[s]")).tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    "times",
    [HOURS, HOURS.tz_localize("UTC"), HOURS.to_period("h"), HOURS.tolist(), HOURS.date, HOURS.time],
    ids=["naive", "zoned", "periods", "list", "dates", "clock"],
)
def test_dates_as_times_point_to_from_pandas(times):
    with pytest.raises(ValueError, match="times holds dates.*from_pandas"):
        jf.Record(READINGS, times, kind="sample")


def test_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"y": [5, None, 3], "t": HOURS.to_numpy()})
    assert_is_the_record(jf.Record.from_pandas(frame, **HOURLY))
    zone = "Europe/Berlin"
    zoned = frame.with_columns(pl.col("t").dt.replace_time_zone("UTC").dt.convert_time_zone(zone))
    record = jf.Record.from_pandas(zoned, **HOURLY)
    assert_is_the_record(record, HOURS.tz_localize("UTC"))
    assert str(record.labels.index.tz) == zone
    assert record.labels.to_times(zoned["t"]).tolist() == [0, 1, 4]
    daily = frame.with_columns(t=pl.Series([datetime.date(2024, 1, k) for k in (1, 2, 4)]))
    assert jf.Record.from_pandas(daily, **HOURLY).times.tolist() == [0, 24, 72]
    for given in (frame, daily, daily["t"], zoned["t"], daily.to_arrow()):
        with pytest.raises(ValueError, match="values holds dates.*from_pandas"):
            jf.Record(given)
    for given in (frame["y"], frame.select("y")):
        np.testing.assert_array_equal(jf.Record(given).values[:, 0], READINGS)
        np.testing.assert_array_equal(jf.Record.from_pandas(given).values[:, 0], READINGS)
    with pytest.raises(ValueError, match="polars.LazyFrame.*collect"):
        jf.Record.from_pandas(frame.lazy())


def test_arrow():
    pa = pytest.importorskip("pyarrow")
    table = pa.table({"t": HOURS.to_numpy(), "y": [5, None, 3]})
    assert_is_the_record(jf.Record.from_pandas(table, **HOURLY))
    backed = table.to_pandas(types_mapper=pd.ArrowDtype).set_index("t")
    assert_is_the_record(jf.Record.from_pandas(backed, **HOURLY))


def test_xarray():
    xr = pytest.importorskip("xarray")
    array = xr.DataArray(READINGS, {"t": HOURS, "height": 2.0}, "t", name="y")
    along = xr.DataArray(READINGS, {"t": ("reading", HOURS)}, "reading", name="y")
    for given in (array, array.to_dataset(), along):
        assert_is_the_record(jf.Record.from_pandas(given, **HOURLY))
    assert jf.Record.from_pandas(array, **HOURLY).labels.to_times(array.t).tolist() == [0, 1, 4]

    grid = xr.DataArray(np.arange(6.0).reshape(2, 3), {"site": [2, 1], "t": HOURS}, name="y")
    channels = jf.Record.from_pandas(grid, **HOURLY)
    assert channels.labels.columns == (2, 1)
    assert channels.values.T.tolist() == grid.values.tolist()
    paths = jf.Record.from_pandas(grid.T.to_dataset(), **HOURLY)
    assert paths.values[..., 0].tolist() == grid.values.tolist()
    with pytest.raises(ValueError, match="Say which is time"):
        jf.Record.from_pandas(xr.DataArray(grid.values))
    with pytest.raises(ValueError, match=r"drop \['height'\]"):
        jf.Record.from_pandas(array.reset_coords(), **HOURLY)


@pytest.mark.parametrize("library", ["polars", "cudf"])
def test_an_unknown_table_is_named_with_its_library(library):
    frame = type("DataFrame", (), {"__module__": f"{library}.frame"})()
    with pytest.raises(ValueError, match=rf"is a {library}\.DataFrame.*to_pandas"):
        jf.Record.from_pandas(frame)
