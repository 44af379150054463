"""Invented files in the layouts of real exports: each is read as its owner means it, or refused."""

import argparse
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from read.found import read_readings

from jaxfuse._cli import flags

EXPORTS = Path(__file__).with_name("exports")
EXPECTED = json.loads((EXPORTS / "expected.json").read_text("utf-8"))
HOURS = pd.date_range("2024-05-14 18:00", periods=12, freq="h")
LEVELS = [14.0, 16.3, 17.0, 17.9, 19.2, 17.8, 15.1, 13.6, 12.2, 10.9, 11.4, 12.7]
HOUR = pd.Timedelta(hours=1)


def read_file(path, arguments):
    parser = argparse.ArgumentParser()
    flags.add_table_flags(parser)
    given = parser.parse_args([str(path), *arguments])
    return read_readings(given.file, given.columns, flags.read_options(given))


@pytest.fixture
def read(tmp_path):
    def read(content, arguments="--sample T"):
        (tmp_path / "export").write_text(content, "utf-8")
        return read_file(tmp_path / "export", shlex.split(arguments))

    return read


def export(header, row, times=HOURS, values=LEVELS):
    """`row` is a format of the time `t`, an hour later `e`, the value `v` and the count `k`."""
    rows = zip(times, values, strict=False)
    lines = [row.format(t=t, e=t + HOUR, v=v, k=k) for k, (t, v) in enumerate(rows, 1)]
    return "\n".join([header, *lines] if header else lines) + "\n"


def inserted(content, place, *lines):
    old = content.splitlines()
    return "\n".join([*old[:place], *lines, *old[place:]]) + "\n"


def assert_read(found, times=HOURS, values=LEVELS):
    read = found.times[found.rows]
    assert [getattr(t, "tz", None) and t.tz_localize(None) or t for t in read] == list(times)
    np.testing.assert_array_equal(found.values[found.rows, 0], values)


PLAIN = export("time,T", "{t},{v}")


STOPPED = (
    "qnan_whole_column.txt settings_then_rows.mon blocks_in_turn.csv day_of_year_and_date.dat "
    "not_a_table.json"
)


@pytest.mark.parametrize("name", EXPECTED)
def test_the_samples(name):
    want = EXPECTED[name]
    if name.endswith(".parquet"):
        pytest.importorskip("pyarrow")
    if name in STOPPED:
        with pytest.raises(ValueError, match=want["or_stop_naming"]):
            read_file(EXPORTS / name, want["args"])
        return
    found = read_file(EXPORTS / name, want["args"])
    assert [time.isoformat() for time in found.times[[0, -1]]] == [want["first"], want["last"]]
    assert np.isfinite(found.values).sum() == want["readings"]
    assert np.nansum(found.values) == pytest.approx(want["sum"], 1e-9)


LAYOUTS = {
    "clock before date": export("No.,Time,T", "{k},{t:%I:%M %p %m/%d/%Y},{v}"),
    "ctime": export("n,when,T", "{k},{t:%a %b %e %H:%M:%S %Y},{v}"),
    "ctime with a zone": export("when,T", "{t:%a %b %d %H:%M:%S UTC %Y},{v}"),
    "javascript": export("when,T", "{t:%a %b %d %Y %H:%M:%S} GMT+0200 (Central European Time),{v}"),
    "web server": export("when,T", "{t:%d/%b/%Y:%H:%M:%S} +0000,{v}"),
    "sas": export("when,T", "{t:%d%b%Y:%H:%M:%S},{v}"),
    "german month": export("Zeit;T", "{t:%d}. Mai 2024 {t:%H:%M} Uhr;{v}"),
    "japanese": export("日時,T", "{t:%Y年%m月%d日 %H:%M},{v}"),
    "packed hour": export("STATIONS_ID;MESS_DATUM;T;eor", "  44;{t:%Y%m%d%H};  {v};eor"),
    "date and HH": export("# STN,YYYYMMDD,HH,T", "260,{t:%Y%m%d},{t.hour},{v}"),
    "date and hhmm": export("Date,Time (HHMM),T", "{t:%Y-%m-%d},{t.hour}00,{v}"),
    "date, hour and minute": export("Date,Hr,Min,T", "{t:%Y-%m-%d},{t.hour},0,{v}"),
    "midnight and clock": export("Date,Time,T", "{t:%Y-%m-%d} 00:00:00,{t:%H:%M},{v}"),
    "dotted clock": export("Date;Time;T", "{t:%d.%m.%Y};{t:%H.%M.%S};{v}"),
    "day of year": export("Year,DOY,Hour,T", "{t:%Y,%j,%H},{v}"),
    "short parts": export("YEAR,MO,DY,HR,T", "{t:%Y,%m,%d,%H},{v}"),
    "parts and clock": export("Year,Month,Day,Time,T", "{t:%Y,%b,%d,%H:%M},{v}"),
    "counter and epoch": export("id,created,T", "{k},{t.value},{v}"),
    "formats": inserted(export("a\tdatetime\tT", "X\t{t}\t{v}"), 1, "5s\t20d\t14n"),
    "pattern row": inserted(PLAIN, 1, "yyyy-mm-dd,0.1 degC", "UTC+0,m3/h"),
    "spaces": export("date time T RH", "{t} {v} 50"),
    "spaces, one name for two": export("timestamp T RH", "{t} {v} 50"),
    "spaces, hash": export("# about this file\n# date time RH T", "{t}   50  {v}"),
    "spaces, units": export("Date Time RH (%) T (C)", "{t} 50 {v}"),
    "spaces, long names": export("Date        Time      Rel Hum   T air", "{t}  50   {v}"),
    "spaces, am and pm": export("Date Time T", "{t:%m/%d/%Y %I:%M %p} {v}"),
    "spaces, quotes": export('"time" "site" "T"', '"{t}" "North Mast" {v}'),
    "spaces, comma": export(
        "Datum Zeit T", "{t:%d.%m.%Y %H:%M} {v}", values=[str(v).replace(".", ",") for v in LEVELS]
    ),
    "spaces, a blank": export("date time A T", "{t}  5.0  {v}").replace(
        "20:00:00  5.0", "20:00:00     "
    ),
    "spaces, an event": inserted(export("date time A T", "{t} 5 {v}"), 4, "-- logger restarted --"),
    "one name for two": export("Date/Time,A,T", "{t:%Y-%m-%d,%H:%M},5.5,{v}"),
    "row labels": export('"time","A","T"', '"{k}",{t},5.5,{v}'),
    "unnamed cells": export("time,T", "{t},{v},0.5,OK"),
    "long footer": PLAIN
    + "\nMin,10.9\nMax,19.2\nMean,14.8\n12 rows\n(c) 2024 Acme\nv2.1,\nEnd\nSerial,42\n",
    "subtotal": inserted(PLAIN, 7, "Total 2024-05-14,102.2"),
    "event": inserted(PLAIN, 4, "*** Power failure ***", "2024-05-14 20:30 Logger restarted"),
    "stamped event": inserted(PLAIN, 4, "2024-05-14 20:30:00,Battery changed"),
    "event by its date": inserted(
        export("Datum;Zeit;T", "{t:%d.%m.%y;%H:%M};{v}"), 4, "14.05.24;Zählerwechsel;"
    ),
    "joined preambles": "Serial,42\n" + inserted(PLAIN, 7, "Serial,42", "time,T"),
    "start of a name": "Channel,T\n" + export("Date,T (°C) #1,Humidity", "{t},{v},50"),
    "numbered with a hash": export("id,time,T", "#{k},{t},{v}"),
    "a row commented out": inserted(PLAIN, 4, "#2024-05-14 20:30:00,77"),
    "dates saved as numbers": export("Date,Hour,T", "{t:%Y%m%d}.0,{t.hour},{v}"),
    "min is no minute": export("Date,Hour,Min,Max,T", "{t:%F,%H},3,25,{v}"),
    "actual or estimated": export("time,Meter reading type,T", "{t},Actual,{v}").replace(
        "Actual,17", "Estimated,17"
    ),
    "spaces, a remark in the header": export(
        "date       time      A    T   (sensor two)", "{t}  5.0  {v}"
    ).replace("(sensor two)", "sensor two"),
    "french hours": export("Date;Heure;T", "{t:%d/%m/%Y};{t.hour}h;{v}"),
    "single letters": export("Year,m,d,Time,Time zone,T", "{t:%Y,%m,%d,%H:%M},UTC,{v}"),
    "day of year as day": export("id,Year,Day,HHMM,T", "101,{t:%Y,%j,%H%M},{v}"),
    "clock first, unnamed cells": export("Time;Date;A;T", "{t:%R;%F};5.5;{v};0.5"),
    "counter, unnamed cells": export("Logger 1;Time;A;T", "{k};{t};5.5;{v};0.5"),
    "a flag": export("time,T,quality", "{t},{v},A")
    .replace("17.9,A", "17.9,P")
    .replace("12.2,A", "12.2,P"),
    "padding of NULs": inserted(PLAIN, 4, "\0" * 40).replace("17.9", "17.9\0\0"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_readings(read, layout):
    assert_read(
        read(LAYOUTS[layout], "--sample 'T (C)'" if layout == "spaces, units" else "--sample T")
    )


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        (export("", "{t},50,{v}"), "--sample 3"),
        (export("", "{t} 50 {v}"), "--sample 4"),
        (export("Logger 7", "{t:%d.%m.%Y;%H:%M};{v}"), "--sample 3"),
        (export("Channel,2\n\ntime,T", "{t},{v}"), "--sample 2"),
        (export("time,T,T", "{t},50,{v}"), "--sample 3"),
        (export("time,3,1", "{t},{v},50"), "--sample 3"),
        (export("time,A", "{t},50,{v}"), "--sample 3"),
        (export("", "{t:%Y,%m,%d,%H},{v}"), "--sample 5 --time 1 --time 2 --time 3 --time 4"),
        (export("", "{t:%Y %m %d %H} {v}"), "--sample 5"),
        (export("#type,time,text,double\n,_time,_field,_value", ",{t},temp,{v}"), "--sample temp"),
        (export("Range = 17.5\n[Data]", "{t} 1000.5 {v}").replace("= 1", "=1"), "--sample 4"),
        (export("n,at,T", "{k},{t:%Y/%j+%H},{v}"), "--sample T --time-format %Y/%j+%H"),
        (export("d,h,T", "{t:%y%m%d,%Hh},{v}"), "--sample T --time-format '%y%m%d %Hh'"),
        (export("time,T1,T10", "{t},{v},50").replace("T1,", "T1 [C],"), "--sample T1"),
    ],
)
def test_flags_pick_what_names_cannot(read, content, arguments):
    assert_read(read(content, arguments))


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (export("No.,Time,T", "{k},{t:%Y/%j+%H},{v}"), "", "line 2: '2024/135.*--time-format"),
        (export("No.,Wann,T", "{k},{t:%H:%M|%Y|%j},{v}"), "", "line 2.*--time-format"),
        (export("Date,T", "2405{k:02},{v}"), "", "--time-format"),
        (export("n,Time,T", "{k},{t:%y%m%d%H%M},{v}"), "", "such as %y%m%d%H%M"),
        (
            export("Time,T", "{t:%H%M%S},{v}", HOURS[0] + (HOURS - HOURS[0]) / 6),
            "",
            "such as %H%M%S",
        ),
        (inserted(PLAIN, 1, "NaT,15.0"), "", "line 2: 'NaT'"),
        (export("time,T", "{t},99.00"), "", "holds only 99.*--keep-extremes"),
        (PLAIN, "--time-format %Q", "--time-format '%Q' cannot be used"),
        (PLAIN, "--time-format %Y", "line 2: .*does not have the form"),
        (export("time,T air,T soil", "{t},{v},5"), "", "fits columns 2 and 3"),
        (export("", "{t},{v}"), "", "no header, so give a number from 1 to 2"),
        (inserted(PLAIN, 4, "ERR,15.0"), "", "line 5: 'ERR'"),
        (inserted(export("time,T,B", "{t},{v},1"), 4, "time,B,T"), "", "line 5 starts another"),
        (
            inserted(export("time;note;A;T", "{t};x;1;{v}"), 4, "2024-05-14 20:30;x;y;1;2"),
            "",
            "line 5 has 5",
        ),
        (export("time,T", "{t},14,{k}"), "", "line 2 has 3 cells.*--extra-cells"),
        (export("time,T", "{t},1,234.5"), "", "line 2 has 3 cells"),
        (export("t A T B", "{k}000 {k} {v} 1") + "13000 7.5 1\n", "", "line 14 has 3 cells"),
        (PLAIN, "--sheet a", "--sheet is for"),
    ],
)
def test_what_cannot_be_known_is_refused(read, content, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(content, f"--sample T {arguments}")


def test_words_where_a_reading_is_due_leave_its_row(read):
    found = read(PLAIN.replace("17.9", "no signal"), "--increment T")
    assert_read(found, values=[*LEVELS[:3], np.nan, *LEVELS[4:]])


def test_r_writes_no_name_over_its_row_numbers(read):
    assert_read(read(export('"time" "T"', '"{k}" {k}0 {v}')), range(10, 130, 10))


def test_a_first_row_with_a_flag_is_no_header(read):
    days = pd.date_range("2024-05-14", periods=12)
    content = export("", "{t:%Y%m%d},{v}", days).replace("14.0", "14.0,E")
    assert_read(read(content, "--sample 2"), days)


def test_extra_cells_on_request(read):
    assert_read(read(export("time,T", "{t},14,{k}"), "--sample T --extra-cells"), values=[14] * 12)


PERIODS = {
    "both ends": export("Consumption,Start,End", "{v},{t:%FT%T}+01:00,{e:%FT%T}+01:00"),
    "unknown words": export("Kezdet,Vég,Consumption", "{t},{e},{v}"),
    "two clocks": export("Datum;von;bis;Consumption", "{t:%d.%m.%Y;%H:%M};{e:%H:%M};{v}"),
    "last minute": export(
        "TYPE,DATE,START TIME,END TIME,Consumption", "Gas,{t:%F,%H:00,%H:59},{v}"
    ),
    "four columns": export(
        "Start date,Start time,End date,End time,Consumption", "{t:%F,%R},{e:%F,%R},{v}"
    ),
    "a third date": export(
        "creationDate,startDate,endDate,Consumption", "{t:%F} 23:11,{t},{e},{v}"
    ),
    "from": export("From,Consumption", "{t},{v}"),
    "start clock": export("Date,Start Time,Consumption", "{t:%F,%R},{v}"),
    "hour beginning": export("Date,Hour Beginning,Consumption", "{t:%F,%H},{v}"),
    "camel case": export("intervalStart,Consumption", "{t},{v}"),
    "end alone": export("Period end,Consumption", "{e},{v}"),
    "cell": export("MTU,Consumption", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M},{v}"),
    "cell with a slash": export("period,Consumption", "{t:%FT%R}Z/{e:%FT%R}Z,{v}"),
    "cell with one date": export("period,Consumption", "{t:%F %R}-{e:%R},{v}"),
    "cell of hours": export("Date,Hours,Consumption", "{t:%F,%H} - {e:%H},{v}"),
    "from a second past": export("From,To,Consumption", "{t:%F %R}:01,{e},{v}"),
    "cell of clocks": export("Date,Interval,Consumption", "{t:%F,%R} – {e:%R},{v}"),
}


@pytest.mark.parametrize("layout", PERIODS)
@pytest.mark.parametrize("direction", [1, -1])
def test_an_amount_belongs_to_the_end_of_its_period(read, layout, direction):
    header, *lines = PERIODS[layout].splitlines()
    found = read("\n".join([header, *lines[::direction]]), "--increment Consumption")
    assert_read(found, HOURS + HOUR)
    assert np.isfinite(found.values[1:]).all() and any("end" in note for note in found.notes)


def test_the_flag_overrides_the_name(read):
    assert_read(read(PLAIN, "--increment T"))
    assert_read(read(PLAIN.replace("time", "Time from logger"), "--increment T"))
    assert_read(read(PLAIN, "--increment T --stamps start"), HOURS + HOUR)
    assert_read(read(PERIODS["from"], "--increment Cons --stamps end"))
    assert_read(read(PERIODS["from"], "--sample Cons"))
    assert_read(read(PERIODS["both ends"], "--sample Cons"))
    assert_read(read(PERIODS["both ends"], "--sample Cons --stamps end"), HOURS + HOUR)


@pytest.mark.parametrize("layout", ["both ends", "from", "last minute"])
def test_a_period_does_not_stretch_over_absent_rows(read, layout):
    lines = PERIODS[layout].splitlines()
    found = read("\n".join(lines[:5] + lines[8:]), "--increment Consumption")
    kept = [0, 1, 2, 3, 7, 8, 9, 10, 11]
    assert_read(found, HOURS[kept] + HOUR, np.take(LEVELS, kept))
    assert found.times[4].hour == HOURS[7].hour and np.isnan(found.values[4, 0])


@pytest.mark.parametrize("step", ["10s", "15min", "h", "D", "7D", "MS", "QS", "YS"])
@pytest.mark.parametrize("kept", [[0, 1], [0, 1, 2, 3, 4], [0, 1, 2, 6, 7], [0, 1, 2, 3, 8]])
@pytest.mark.parametrize("row", ["{t},,{v}", "{t},{e},{v}"])
def test_starts_of_any_step_are_moved_by_that_step(read, step, kept, row):
    edges = pd.date_range("2024-01-01", periods=10, freq=step)
    lines = [row.format(t=edges[k], e=edges[k + 1], v=LEVELS[k]) for k in kept]
    found = read("\n".join(["Start,End,P", *lines]), "--increment P")
    assert_read(found, edges[1:][kept], np.take(LEVELS, kept))
    assert found.times[found.rows[1:] - 1].tolist() == edges[kept[1:]].tolist()


def test_numeric_starts_and_a_given_interval(read):
    content = "start,P\n0,1\n60,2\n120,3\n300,4\n"
    assert_read(read(content, "--increment P"), [60, 120, 180, 360], [1, 2, 3, 4])
    found = read(content, "--increment P --time-unit min --interval 0.5h")
    assert_read(found, [30, 90, 150, 330], [1, 2, 3, 4])
    found = read(PERIODS["from"], "--increment Cons --interval 15min")
    assert_read(found, HOURS + HOUR / 4)


def test_months_that_start_and_a_sample_beside_them(read):
    months = pd.date_range("2023-11-01", periods=5, freq="MS")
    found = read(export("Start,T,P", "{t:%F},{v},{k}", months[:4]), "--increment P --sample T")
    assert found.times.tolist() == months.tolist()
    np.testing.assert_array_equal(found.values.T, [[np.nan, 1, 2, 3, 4], [*LEVELS[:4], np.nan]])


@pytest.mark.parametrize("first", ["2023-10-29 00:00", "2023-03-26 00:00"])
def test_periods_across_a_change_of_the_clocks(read, first):
    times = pd.date_range(first, periods=12, freq="h", tz="Europe/Berlin")
    content = export("Date,From,To,P", "{t:%F,%R},{e:%R},{v}", times)
    found = read(content, "--increment P --timezone Europe/Berlin")
    assert found.times.tolist() == (times + HOUR).tolist()


def with_code(code, places=(3, 4, 9), values=LEVELS):
    return export(
        "time,T", "{t},{v}", values=[code if k in places else v for k, v in enumerate(values)]
    )


@pytest.mark.parametrize(
    "code",
    [
        *[
            "7999",
            "-7999",
            "99.00",
            "99.9",
            "999.0",
            "9999",
            "-99.9",
            "-99",
            "6999",
            "32767",
            "-32768",
            "6553.5",
            "-127",
            "9.96921e36",
        ],
        *[
            "1.#QNAN",
            "-1.#IND00",
            "1.#INF",
            "1.#QNAN0e+000",
            "-nan(ind)",
            "unavailable",
            "Unknown",
            "MM",
        ],
        "1\x007.5",
        "17\0\0\0\0.5",
    ],
)
def test_a_code_is_no_reading(read, code):
    found = read(with_code(code))
    assert np.flatnonzero(np.isnan(found.values)).tolist() == [3, 4, 9]
    assert np.nanmax(found.values) == 17.8


def test_two_codes_and_the_flag_that_keeps_them(read):
    content = with_code(999).replace("12.7", "9999")
    found = read(content)
    assert np.isnan(found.values).sum() == 4 and "took 999 as missing, in 3 rows" in str(
        found.notes
    )
    assert np.isfinite(read(content, "--sample T --keep-extremes").values).all()


@pytest.mark.parametrize("code", [-200, 4000])
def test_an_unknown_code_stops_with_the_flag_to_pass(read, code):
    times = pd.date_range("2024-01-01", periods=24, freq="h")
    values = [code if k in (3, 4, 9) else 10 + k / 4 for k in range(24)]
    content = export("time,T", "{t},{v}", times, values)
    with pytest.raises(ValueError, match=f"line 5: .*--missing.{code} .*--keep-extremes"):
        read(content)
    assert np.isnan(read(content, f"--sample T --missing={code}").values).sum() == 3


@pytest.mark.parametrize(
    "values",
    [
        [0, 0, 0, *(230 + v / 10 for v in LEVELS[3:])],  # A power cut.
        [0, 0.2, 0, 0, 0.1, 87.4, 0.3, 0, 0, 0, 0, 0],  # A cloudburst.
        [999.9, 999.9, *(1000 + v for v in LEVELS[2:])],  # A low pressure.
        [99, 99, 99, *(4 * v for v in LEVELS[3:])],  # Fog.
        [0, 0, 255, 255, 255, 0, 0, 255, 255, 0, 0, 0],  # A switch.
        [0, 0, 1500, 1500, 1500, 0, 0, 0, 0, 0, 0, 0],
    ],
)
def test_true_zeros_and_extremes_survive(read, values):
    assert_read(read(export("time,T", "{t},{v}", values=values)), values=values)


def long_table(label, delay, names=("temp", "rh"), interleave=True):
    first = [f"{t},{names[0]},{v}" for t, v in zip(HOURS, LEVELS, strict=True)]
    second = [f"{t + pd.Timedelta(seconds=delay)},{names[1]},{70 + k}" for k, t in enumerate(HOURS)]
    lines = sorted(first + second) if interleave else first + second
    return "\n".join([f"time,{label},value", *lines])


@pytest.mark.parametrize("label", ["sensor", "was"])
@pytest.mark.parametrize("delay", [0, 7])
@pytest.mark.parametrize("interleave", [True, False])
def test_a_long_table_is_never_merged(read, label, delay, interleave):
    content = long_table(label, delay, interleave=interleave)
    for more in ("", "--repeats mean"):
        with pytest.raises(ValueError, match=f"2 series.*--where {label}=") as error:
            read(content, f"--sample value {more}")
        assert "--repeats" not in str(error.value)
    assert_read(read(content, "--sample temp"))
    assert_read(read(content, f"--sample value --where {label}=temp"))


def test_a_series_of_words_beside_one_of_numbers(read):
    content = long_table("entity_id", 7).replace(",rh,70", ",rh,open")
    with pytest.raises(ValueError, match="2 series"):
        read(content, "--sample value")
    assert_read(read(content, "--sample temp"))


def test_a_long_table_is_no_fault_of_the_clocks(read):
    times = pd.date_range("2023-10-29 00:00", periods=12, freq="30min", tz="Europe/Berlin")
    content = export("time,sensor,value", "{t:%F %R},a,{v}\n{t:%F %R},b,{k}", times)
    found = read(content, "--sample a --sample b --timezone Europe/Berlin")
    assert found.times.tolist() == times.tolist() and found.values[:, 0].tolist() == LEVELS
    header, *lines = content.splitlines()
    blocks = "\n".join([header, *lines[::2], *lines[1::2]])
    with pytest.raises(ValueError, match="2 series"):
        read(blocks, "--sample value --timezone Europe/Berlin")


def test_series_as_columns_and_series_joined(read):
    content = long_table("sensor", 7, ("T", "RH"))
    found = read(content, "--sample T --sample rh")
    np.testing.assert_array_equal(found.values[::2, 0], LEVELS)
    np.testing.assert_array_equal(found.values[1::2, 1], 70 + np.arange(12))
    assert np.isnan(found.values).sum() == 24
    assert len(read(content, "--sample value --where sensor=T --where sensor=RH").times) == 24
    with pytest.raises(ValueError, match="increments of 'T' have other times"):
        read(content, "--increment T --sample RH")
    with pytest.raises(ValueError, match="no row has 'wind'.*'T', 'RH'"):
        read(content, "--sample value --where sensor=wind")
    with pytest.raises(ValueError, match="has the labels 'T', 'RH'"):
        read(content, "--sample wind")


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (long_table("station", 0, (260, 344)), "--where station=260"),
        (long_table("z", 0, (0.5, 1.5)), "--where z=0.5"),
        (
            export(
                "Date,Slot,value",
                "{t:%F},{t.hour},{v}",
                HOURS[:6].append(HOURS[:6] + 24 * HOUR),
            ),
            "--time Date --time Slot",
        ),
        (export("Date,value", "{t:%F},{v}"), "lost their clock"),
    ],
)
def test_advice_names_the_real_cause_of_repeated_times(read, content, advice):
    with pytest.raises(ValueError, match=advice) as error:
        read(content, "--sample value")
    assert "mean" not in str(error.value)


@pytest.mark.parametrize(
    ("header", "row", "step", "more"),
    [
        ("Date,Time,ms,T", "{t:%F,%T},{ms},{v}", "250ms", ""),
        ("Date,Time,frac,T", "{t:%F,%T},{ms},{v}", "250ms", "--time Date --time Time --time frac"),
        ("Stamp,Millis,T", "{t:%F %T},{ms},{v}", "250ms", ""),
        ("Stamp,T", "{t:%F %T}:{ms:03},{v}", "250ms", ""),
        ("Date,Hour,T", "{t:%F},{h:.2f},{v}", "30min", ""),
        ("Date,Hour,T", "{t:%F},{h:g},{v}", "15min", ""),
        ("Date,Hour,T", "{t:%F},{h:.3f},{v}", "10min", ""),
        ("Year,Month,Day,Hour,T", "{t:%Y,%m,%d},{h:g},{v}", "30min", ""),
        ("Stamp,T", "{t:%F} {h:.2f},{v}", "30min", ""),
        ("Date,Time,T", "{t:%F,%H.%M},{v}", "30min", ""),
        ("Date,Time,T", "{t:%F},{day:.6f},{v}", "30min", ""),
        ("period,T", "{t:%Y%m},{v}", "MS", ""),
        ("Year,Month,T", "{t:%Y,%m},{v}", "MS", ""),
        ("Month,T", "{t:%b %Y},{v}", "MS", ""),
    ],
)
def test_parts_of_a_time(read, header, row, step, more):
    times = pd.date_range(
        "2023-08-01" if step == "MS" else "2024-05-14 08:00", periods=12, freq=step
    )
    lines = [
        row.format(t=t, v=v, ms=t.microsecond // 1000, h=(h := t.hour + t.minute / 60), day=h / 24)
        for t, v in zip(times, LEVELS, strict=True)
    ]
    assert_read(read("\n".join([header, *lines]), f"--sample T {more}"), times)


@pytest.mark.parametrize("row", ["{t:%d.%m.%Y};{t.hour};{v}", "{t:%Y%m%d;%H%M};{v}"])
def test_a_column_that_runs_round_the_clock_is_joined_whatever_its_name(read, row):
    times = pd.date_range("2024-05-14", periods=36, freq="h")
    assert_read(read(export("Datum;Std;T", row, times, LEVELS * 3)), times, LEVELS * 3)


def test_a_clock_alone_passes_midnight(read):
    content = export("n,Time,T", "{k},{t:%T},{v}")
    assert_read(read(content), HOURS - (HOURS[0].normalize() - pd.Timestamp(0)))
    assert_read(read("Date: 2024-05-14\n" + content))


@pytest.mark.parametrize(
    ("name", "more"), [("time", "--time-unit ms"), ("millis", ""), ("t (ms)", ""), ("Elapsed", "")]
)
def test_elapsed_milliseconds_are_not_seconds_since_1970(read, name, more):
    times = 500_000_000 + 1000 * np.arange(12)
    lines = [f"{t},{v}" for t, v in zip(times, LEVELS, strict=True)]
    assert_read(read("\n".join([f"{name},T", *lines]), f"--sample T {more}"), times)
    assert read("\n".join(["time,T", *lines]), "--sample T --time-unit d").times[0].year == 1985


def test_zones_by_their_abbreviations(read):
    tokyo = export("time,T", "{t} JST,{v}")
    assert_read(read(tokyo))
    assert_read(read(tokyo, "--sample T --timezone UTC"), HOURS - 9 * HOUR)
    named = export('"Time, GMT-04:00",T', "{t},{v}")
    assert_read(read(named, "--sample T --timezone UTC"), HOURS + 4 * HOUR)
    china = tokyo.replace("JST", "CST")
    assert (
        read(china, "--sample T --timezone Asia/Shanghai")
        .times[0]
        .isoformat()
        .endswith("T18:00:00+08:00")
    )
    with pytest.raises(ValueError, match="line 2: .*several meanings"):
        read(china, "--sample T --timezone UTC")


@pytest.mark.parametrize("more", ["", "--timezone America/Chicago"])
@pytest.mark.parametrize("row", ["{t:%F %R %Z},x,{v}", "{t:%F %R,%Z},{v}"])
def test_summer_and_winter_time_in_one_file(read, row, more):
    times = pd.date_range("2023-11-04 22:00", periods=12, freq="h", tz="America/Chicago")
    found = read(export("datetime,tz_cd,T", row, times), f"--sample T {more}")
    assert found.times.tolist() == times.tolist()
