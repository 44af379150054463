"""`jf.read` as a user calls it, on tables that are made here."""

import datetime as dt
import gzip
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxfuse import read

HOURS = pd.date_range("2024-05-14", periods=60, freq="h", unit="us")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(count):
    return np.round(np.random.default_rng(0).normal(10, 1, count), 2).tolist()


def file(*lines):
    with open("t.csv", "w", encoding="utf-8") as text:
        text.writelines(f"{line}\n" for line in lines)
    return "t.csv"


def stamped(stamps):
    return file("time,v", *(f"{t},{v}" for t, v in zip(stamps, values(len(stamps)), strict=True)))


def workbook(times, form=None, readings=None, swap=()):
    book = openpyxl.Workbook()
    (page := book.active).append(["time", "v"])
    for row in zip(times, readings or values(len(times)), strict=True):
        page.append(row)
        if form:
            page.cell(page.max_row, 1).number_format = form
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("t.xlsx", "w") as out:
        for name in plain.namelist():
            data = plain.read(name)
            for old, new in swap:
                data = data.replace(old, new)
            out.writestr(name, data)
    return "t.xlsx"


def test_with_no_column_named_it_reads_all_that_hold_numbers():
    frame = pd.DataFrame({"site": "A", "at": HOURS, "a": values(60), "b": np.nan, "c": np.nan})
    frame.loc[55:, "b"] = [1, 2, 3, 4, 5]
    frame.assign(seen="14 May 2024").to_csv("t.csv", index=False, sep=";", decimal=",")
    table = read("t.csv")
    assert table.index.tolist() == HOURS.tolist()
    np.testing.assert_array_equal(table, frame[["a", "b"]])
    assert table.attrs["jaxfuse"] == {"kind": {"a": "sample", "b": "sample"}}
    assert "semicolons" in table.attrs["notes"][0]
    with pytest.raises(ValueError, match="no column of dates.*time="):
        read(file("a,b", *(f"{v},{k}" for k, v in enumerate(values(20)))))


def test_the_settings_travel_with_the_table():
    path = file("t,m,p,rain", "0,5,1,0", "1,7,1,2", "2,1,2,0")
    table = read(
        path, total="m", increment=3, input="rain", falls="reset", time_unit="h", interval="1h"
    )
    assert list(table) == ["m", "3", "rain"]
    assert table.attrs["jaxfuse"] == {
        "kind": {"m": "total", "3": "increment"},
        "inputs": ["rain"],
        "resets": True,
        "interval": "3600.0s",
        "time_unit": "h",
    }


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["t,v", "01/02/2024,1", "01/03/2024,2"], {}, "order='day' or order='month'"),
        (["t,v", "0,5", "1,0", "2,7"], {"total": "v"}, "missing='0'.*falls='reset'.*falls='allow'"),
        (
            ["t,sensor,v", *(f"{k // 2},{'ab'[k % 2]},{k}" for k in range(12))],
            {},
            "where={'sensor': 'a'}",
        ),
        (["t,v", "0,1", "1,2"], {"order": "days"}, "order must be one of"),
        (["t,v", "0,1", "1,2"], {"interval": "soon"}, "interval must be"),
        (['<?xml version="1.0"?>', "<a><b>1</b></a>"], {}, "XML"),
        (['{"t": 1, "v": 2}', '{"t": 2, "v": 3}'], {}, "JSON"),
    ],
)
def test_an_error_names_the_keyword_or_the_cause(lines, options, message):
    with pytest.raises(ValueError, match=message):
        read(file(*lines), **options)


def test_a_fleet_stays_long_and_one_bad_meter_does_not_stop_it():
    days = {"a": ["01/02", "02/02", "13/02"], "b": ["02/02", "01/02"], "c": ["01/02", "01/02"]}
    rows = [f"{m},{d}/2024,{5 - k if m > 'a' else k}" for m in days for k, d in enumerate(days[m])]
    with pytest.warns(UserWarning, match="meter 'c' is left out: line 8.*repeats"):
        table = read(file("meter,day,v", *rows), total="v", by="meter")
    assert table.meter.tolist() == list("aaabb") and table.v.tolist() == [0, 1, 2, 4, 5]
    assert table.index.day.tolist() == [1, 2, 13, 1, 2]


def test_python_may_lack_lzma_and_bz2():
    with open("t.xz", "wb") as packed:
        packed.write(b"\xfd7zXZ\0")
    code = (
        "import sys; sys.modules.update(lzma=None, bz2=None)\n"
        "from jaxfuse import read; assert 'pandas' not in sys.modules\n"
        f"print(len(read({stamped(HOURS)!r}))); read('t.xz')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "60\n" and "built without lzma" in done.stderr


@pytest.mark.parametrize("zone", ["Africa/Cairo", "America/Santiago", "America/Havana"])
def test_dates_where_the_clocks_change_at_midnight(zone):
    days = pd.date_range("2024-01-01", "2024-12-31")
    assert read(stamped(days.date), timezone=zone).index.date.tolist() == days.date.tolist()
    ends = read("t.csv", increment="v", timezone=zone, stamps="start").index
    assert ends.date.tolist() == days.shift(1).date.tolist()


@pytest.mark.parametrize("last", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("row", ["{0:%F},,1", "{0:%F},{1:%F},1", "{0:%F} 00:00,{1:%F} 00:00,1"])
def test_the_day_of_a_clock_change_ends_at_midnight(last, row):
    days = pd.date_range(end=last, periods=9)
    path = file("start,end,v", *map(row.format, days, days.shift(1)))
    ends = read(path, increment="v", timezone="Europe/Berlin").index
    assert ends.tz_localize(None).tolist() == days.shift(1).tolist()


def test_a_format_without_a_year_has_29_february():
    days = pd.date_range("2024-02-20", periods=20)
    times = read(stamped(days.strftime("%d.%m. %H:%M")), time_format="%d.%m. %H:%M").index
    assert (times - times[0]).days.tolist() == list(range(20))


def test_a_zones_name_in_a_format_is_an_offset():
    path = stamped(HOURS.strftime("%Y-%m-%d %H:%M CET"))
    times = read(path, time_format="%Y-%m-%d %H:%M %Z").index
    assert times.tolist() == HOURS.tz_localize("+01:00").tolist()


@pytest.mark.parametrize(
    ("place", "zone"), [("Europe/Moscow", "UTC"), ("Europe/Moscow", None), ("Asia/Pyongyang", None)]
)
def test_an_abbreviation_that_changed_its_offset(place, zone):
    times = pd.date_range("2013-10-20 12:00", periods=200, freq="7D", tz=place)
    found = read(stamped(times.strftime("%Y-%m-%d %H:%M %Z")), timezone=zone or place)
    assert found.index.tolist() == times.tolist()


def test_a_workbooks_early_dates():
    times = [dt.datetime(year, month, 1) for year in (1900, 1901) for month in range(1, 13)]
    assert read(workbook(times)).index.tolist() == times


def test_a_workbooks_east_asian_dates():
    path = workbook([45000, 45001], "mm-dd-yy", swap=[(b'numFmtId="14"', b'numFmtId="31"')])
    assert read(path).index.tolist() == [pd.Timestamp("2023-03-15"), pd.Timestamp("2023-03-16")]


def test_durations_stay_durations():
    times = [dt.timedelta(hours=k) for k in range(120)]
    assert read(workbook(times)).index.tolist() == times
    assert np.ptp(read(stamped([f"{k}:00:00" for k in range(120)])).index) == times[-1]


@pytest.mark.parametrize("form", ["yyyy-mm-dd hh:mm:ss.000", "yyyy-mm-dd hh:mm:ss"])
@pytest.mark.parametrize(("first", "step"), [(3, 20), (0, 5)])
def test_a_workbooks_milliseconds(form, first, step):
    times = [
        dt.datetime(2024, 5, 1) + dt.timedelta(milliseconds=first + step * k) for k in range(220)
    ]
    assert read(workbook(times, form)).index.tolist() == times


def test_a_workbooks_clock_at_24_is_no_date():
    times = read(workbook([22 / 24, 23 / 24, 1], "hh:mm")).index
    assert (times - times[0]).seconds.tolist() == [0, 3600, 7200]


def test_a_workbooks_drift_is_no_millisecond():
    times = [t + dt.timedelta(milliseconds=-k // 20) for k, t in enumerate(HOURS.to_pydatetime())]
    assert read(workbook(times)).index.tolist() == HOURS.tolist()


def test_a_workbooks_numbers_need_no_decimal_mark():
    path = workbook(HOURS[:4], readings=[1.234, "2,5", 0.1 + 0.7, "#DIV/0!"])
    for decimal in (None, "comma"):
        np.testing.assert_array_equal(
            read(path, decimal=decimal).v, [1.234, 2.5, 0.1 + 0.7, np.nan]
        )


def test_a_workbook_that_swapped_day_and_month():
    days = pd.date_range("2024-02-01", "2024-03-20")
    cells = [dt.datetime(2024, t.day, t.month) if t.day < 13 else f"{t:%d/%m/%Y}" for t in days]
    with pytest.raises(ValueError, match="line 14.*swapped"):
        read(workbook(cells))


def test_a_strict_workbook_is_named():
    old, new = b"schemas.openxmlformats.org/", b"purl.oclc.org/ooxml/"
    parts = (b"spreadsheetml/%smain", b"officeDocument/%srelationships")
    with pytest.raises(ValueError, match="Strict"):
        read(workbook(HOURS, swap=[(old + part % b"2006/", new + part % b"") for part in parts]))


@pytest.mark.parametrize(
    "index",
    [
        pd.timedelta_range("10min", periods=60, freq="min", unit="us"),
        pd.RangeIndex(0, 600, 10, name="time"),
        pd.RangeIndex(5, 605, 10),
        pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin", unit="us"),
        pd.period_range("2020-01", periods=60, freq="M"),
    ],
)
def test_parquet_keeps_its_index(index):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"v": values(60)}, index).to_parquet("t.pq")
    for table in (read("t.pq"), read("t.pq", sample="v")):
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        assert table.index.tolist() == index.tolist() and table.v.tolist() == values(60)
        assert str(getattr(table.index, "tz", None)) == str(getattr(index, "tz", None))


def test_parquet_with_steps_under_a_microsecond():
    pytest.importorskip("pyarrow")
    pd.DataFrame({"v": 1.0}, pd.date_range("2024", periods=5, freq="100ns")).to_parquet("t.pq")
    with pytest.raises(ValueError, match="line 3.*microsecond"):
        read("t.pq")


def test_parquet_with_columns_of_any_type():
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    readings = np.array([*values(59), -999.9], np.float32)
    frame = pd.DataFrame({"time": HOURS, "v": readings, "year of": pd.Period("2024", "Y")})
    frame.index += 7
    table = pa.Table.from_pandas(frame.assign(x=pd.arrays.IntervalArray.from_breaks(range(61))))
    for k, kind in enumerate([pa.uuid(), pa.json_(), pa.large_binary(), pa.null()]):
        cell = [b"\xff" * 16, "{}", b"\xff", None][k]
        table = table.append_column(f"x{k}", pa.array([cell] * 60, kind))
    parquet.write_table(table, "t.pq")
    found = read("t.pq")
    assert list(found) == ["v"] and found.index.tolist() == HOURS.tolist()
    np.testing.assert_array_equal(found.v, [*values(59), np.nan])


def nem12(*records):
    def day(date, flag, count=48):
        return f"300,{date},{','.join(str(k + 1) for k in range(count))},{flag},,,20240601000000,"

    lines = [day(*x) if isinstance(x, tuple) else x for x in records]
    return file("100,NEM12,202406010800,A,B", *lines, "900")


def channel(suffix, minutes=30, meter="6001234567", unit="kWh"):
    return f"200,{meter},E1B1,1,{suffix},N1,M1,{unit},{minutes},"


def test_nem12_by_its_channels_and_flags():
    flags = ["400,1,10,A,,", "400,11,12,S14,,", "400,13,13,N,,", "400,14,48,A,,"]
    days = [
        (20240514, "A"),
        (20240515, "V"),
        *flags,
        (20240516, "N"),
        (20240518, "A"),
        "500,O,S1,,",
    ]
    path = nem12(channel("E1"), *days, channel("B1"), (20240514, "E52"), (20240515, "A"))
    used = read(path, increment="e1")["e1"]
    assert used.count() == 3 * 48 - 3 and used.sum() == 3 * 1176 - 36
    assert used["2024-05-14 00:30"] == 1 and used["2024-05-19 00:00"] == 48
    assert np.isnan(used["2024-05-18 00:00"])  # The absent day is a gap.
    assert read(path, increment="E1", keep_flagged=True).E1.count() == 3 * 48 - 1
    both = read(path)
    assert both.attrs["jaxfuse"]["kind"] == {"E1": "increment", "B1": "increment"}
    assert both.B1.count() == 48
    summer = read(path, increment="E1", timezone="UTC").index[0]
    assert summer == pd.Timestamp("2024-05-13 14:30Z")


def test_nem12_with_two_meters_and_a_change_of_interval():
    first = [channel("E1"), (20240514, "A"), channel("E1", 15), (20240515, "A", 96)]
    path = nem12(*first, channel("E1", meter="6007654321"), (20240514, "A"))
    with pytest.raises(ValueError, match="2 series.*NMI"):
        read(path, increment="E1")
    assert read(path, increment="E1", where={"NMI": 6001234567}).E1.sum() == 1176 + 4656
    assert read(path, by="NMI").groupby("NMI").E1.count().tolist() == [144, 48]


@pytest.mark.parametrize(
    ("records", "name", "message"),
    [
        ([(20240514, "A")], "3", "name a channel.*E1"),
        ([(20240514, "A", 47)], "E1", "line 3 .*48 readings"),
        ([(20240514, "V")], "E1", "line 3 .*400 records"),
        ([(20240231, "A")], "E1", "line 3 .*date"),
        ([(20240514, "V"), "400,1,49,A,,"], "E1", "line 4"),
        ([(20240514, "A"), channel("E1", unit="Wh"), (20240515, "A")], "E1", "line 4 .*unit"),
    ],
)
def test_nem12_that_is_not_sound(records, name, message):
    with pytest.raises(ValueError, match=message):
        read(nem12(channel("E1"), *records), increment=name)


DAY_HEADERS = {
    "starts": [f"{k:02}:00" for k in range(24)],
    "ends": [f"{k}:00" for k in range(1, 25)],
    "ends at zero": [f"{k % 24:02}:00" for k in range(1, 25)],
    "periods": [f"{k:02}:00-{k + 1:02}:00" for k in range(24)],
    "twelve hours": [f"{dt.time(k):%I:%M %p}" for k in range(24)],
    "numbers": [str(k) for k in range(1, 25)],
    "packed": [f"{k:02}00" for k in range(24)],
    "hours ending": [f"HE{k:02}" for k in range(1, 25)],
    "hours from zero": [f"Hour {k}" for k in range(24)],
}


def day_rows(names, days=(14, 15, 17), site="A"):
    rows = [f"{site},{d}/05/2024,{','.join(f'{d}.{k + 10}' for k in range(24))},99.5" for d in days]
    return [f"Site,Date,{','.join(names)},Total", *rows]


@pytest.mark.parametrize("header", DAY_HEADERS)
def test_a_day_in_each_row(header):
    table = read(file(*day_rows(DAY_HEADERS[header])), increment="kWh")
    found = table.kWh.dropna()
    ends = [
        pd.Timestamp(2024, 5, d, k) + pd.Timedelta("1h") for d in (14, 15, 17) for k in range(24)
    ]
    assert found.index.tolist() == ends
    assert found.tolist() == [float(f"{d}.{k + 10}") for d in (14, 15, 17) for k in range(24)]
    assert table.attrs["jaxfuse"]["interval"] == "3600.0s"
    assert read("t.csv").value.count() == 72


def test_a_day_in_each_row_of_other_forms():
    lines = day_rows(DAY_HEADERS["starts"])
    assert read(file(*lines), sample="air").index[1] == pd.Timestamp("2024-05-14 01:00")
    assert read("t.csv", increment="Total").Total.tolist() == [99.5] * 3
    assert read("t.csv", increment=3)["3"].count() == 72
    with open("t.gz", "wb") as packed:
        packed.write(gzip.compress("\n".join(lines).replace("15.20", "oops").encode()))
    with pytest.raises(ValueError, match="line 3: 'oops'"):
        read("t.gz", increment="kWh")
    file(*lines, *day_rows(DAY_HEADERS["starts"], site="B")[1:3])
    with pytest.raises(ValueError, match="2 series"):
        read("t.csv", increment="kWh")
    assert read("t.csv", increment=["A", "B"]).count().tolist() == [72, 48]
    frame = pd.DataFrame(np.arange(48.0).reshape(2, 24), HOURS[:48:24], HOURS[:24].time)
    frame.rename_axis("Day").to_excel("t.xlsx")
    assert read("t.xlsx", sample="T")["T"].to_dict() == dict(zip(HOURS, range(48), strict=False))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("time,a,b,b status", "valid", "invalid"),
        ("time,a,b,Quality", "Good", "Bad_NoCommunication"),
        ("time,a,b,is_valid", "true", "false"),
        ("Zeit,a,b,Status", "W", "gestört"),
    ],
)
def test_a_status_column_is_believed(header, good, bad):
    rows = [
        f"{t},{k},{f'0,{bad}' if k in (5, 6) else f'{k + 1},{good}'}" for k, t in enumerate(HOURS)
    ]
    table = read(file(header, *rows), sample=["a", "b"])
    assert np.flatnonzero(table.b.isna()).tolist() == [5, 6] and bad in str(table.attrs["notes"])
    assert table.a.count() == (60 if "b status" in header else 58)
    assert read("t.csv", keep_flagged=True).b.count() == 60


def test_a_status_code_that_goes_with_every_zero_is_asked_about():
    rows = [f"{t},{'0,8' if k in (5, 6) else f'{k + 1},1'}" for k, t in enumerate(HOURS)]
    with pytest.raises(ValueError, match="line 7.*only with zeros.*missing='flag=8'"):
        read(file("time,v,flag", *rows), sample="v")
    assert read("t.csv", sample="v", missing="flag=8").v.count() == 58


@pytest.mark.parametrize("gap", ["\t", "  "])
def test_names_over_two_lines(gap):
    rows = [["", "", "Temp", "Hi", "Wind"], ["Date", "Time", "Out", "Temp", "Speed"]]
    rows += [[f"{t:%d/%m/%y}", f"{t:%H:%M}", "1.5", "2.5", "3.5"] for t in HOURS]
    path = file(*(gap.join(f"{cell:>8}" if gap != "\t" else cell for cell in row) for row in rows))
    for name, value in {"Temp Out": 1.5, "Out": 1.5, "Hi Temp": 2.5, "Wind": 3.5}.items():
        assert set(read(path, sample=name)[name]) == {value}


@pytest.mark.parametrize("row", ["{0:%Y %j %m %d %H} {1}", "{0:%Y %j} {2} 0.5 0.5 {1}"])
def test_a_day_of_the_year_is_no_month(row):
    hours = pd.date_range("2024-01-02", periods=60, freq="h")
    path = file(*(row.format(t, k / 2, t.hour + 1) for k, t in enumerate(hours)))
    assert read(path, sample=6).index.tolist() == hours.shift(int("{2}" in row)).tolist()


def test_hours_ending_where_the_clocks_go_forward():
    rows = [
        f"2024,3,{d},{','.join('' if (d, k) == (31, 3) else '1' for k in range(1, 25))}"
        for d in (30, 31)
    ]
    path = file(f"Year,Month,Day,{','.join(f'kWh_{k}' for k in range(1, 25))}", *rows)
    table = read(path, increment="kWh", timezone="Europe/Berlin")
    hours = pd.date_range("2024-03-30 01:00", "2024-04-01", freq="h", tz="Europe/Berlin")
    assert table.index.tolist() == hours.tolist() and table.kWh.sum() == 47


def test_a_flag_after_each_hour_and_a_remark_about_zeros():
    rows = [
        f"2024-05-{d},{','.join('0,bad' if k == d else '1,ok' for k in range(24))}"
        for d in (14, 15)
    ]
    path = file(f"Date,{','.join(f'{k}:00,Flag' for k in range(24))}", *rows)
    assert np.flatnonzero(read(path, sample="T")["T"].isna()).tolist() == [14, 39]
    path = file("t,v,Read Type", "0,1,Actual", "1,0,Missing", "2,0,Actual", "3,4,Actual")
    np.testing.assert_array_equal(read(path).v, [1, np.nan, 0, 4])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            ["Time,2024-05-14,2024-05-15,2024-05-16", *(f"{k}:00,1,2,3" for k in range(24))],
            "each column",
        ),
        (
            [x for m in "12" for x in (f"Meter {m}", "t,v", *(f"{t},{m}" for t in HOURS))],
            "another table",
        ),
        (["Year,DOY,Lokal,v", *(f"2024,135,8{k}0,{k}" for k in range(6))], "'DOY', 'Lokal'"),
    ],
)
def test_advice_gives_the_true_cause(lines, message):
    with pytest.raises(ValueError, match=message):
        read(file(*lines), sample="v")


def test_serial_days_under_any_name():
    serials = (HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    assert read(stamped(serials.round(6))).index.tolist() == HOURS.tolist()
    assert read(stamped(45000 + np.arange(60) / 8)).index[1] == 45000.125


def test_numbered_sensors_are_no_times_of_day():
    rows = [f"2024-05-{day},{','.join('1' * 24)},{day}" for day in (14, 15)]
    path = file(f"Date,{','.join(f'T{k}' for k in range(1, 25))},Rainfall", *rows)
    assert read(path, sample="Rain").Rain.tolist() == [14, 15] and read(path).shape == (2, 25)
    with pytest.raises(ValueError, match="no column 'Rian'"):
        read(path, sample="Rian")


def test_a_day_without_its_date_is_not_lost():
    lines = [line.replace("15/05/2024", "") for line in day_rows(DAY_HEADERS["starts"])]
    with pytest.raises(ValueError, match="line 3"):
        read(file(*lines), increment="kWh")
