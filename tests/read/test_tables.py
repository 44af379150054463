"""Files as people have them are read as a clean one is, or refused with the line and the fix."""

import codecs
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from read.found import read_readings

from jaxfuse._cli.output import csv_chunks
from jaxfuse._read import limits
from jaxfuse._read.options import Column, ReadOptions

TIMES = pd.date_range("2024-03-12 20:00", periods=8, freq="5h")
VALUES = np.array([-3.5, 0.25, 998.0, np.nan, 1234.5, 20000.0, 1234567.75, 7.0])
DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def table(stamp="%Y-%m-%dT%H:%M:%S", number=str, mark=",", header=("time", "flöw"), blank=""):
    stamp = stamp if callable(stamp) else (lambda time, form=stamp: time.strftime(form))
    cells = [blank if np.isnan(value) else number(float(value)) for value in VALUES]
    rows = [header, *((stamp(time), cell) for time, cell in zip(TIMES, cells, strict=True))]
    return "".join(mark.join(row) + "\n" for row in rows)


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, name="flöw", kind="sample", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_readings(str(path), [Column(name, kind)], ReadOptions(**options))

    return read


CLEAN = table()
HEAD, *BODY = CLEAN.splitlines(keepends=True)
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "latin-1")},
    "utf-32": codecs.BOM_UTF32_LE + CLEAN.encode("utf-32-le"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "tabs": table(mark="\t"),
    "decimal commas": table(mark=";", number=german),
    "quoted thousands": table(number=lambda value: f'"{value:,}"'),
    "spaced thousands": table(number=lambda value: f"{value:,}".replace(",", "\u202f")),
    "exponents": table(number="{:.10E}".format),
    "units in cells": table(number="{} m³/h".format),
    "padding": table(mark="  ,  "),
    "preamble": "Site,North\nChannel,flöw\nSerial,42\n\n" + CLEAN,
    "units row": HEAD + "UTC,m3/h\n" + "".join(BODY),
    "footer": CLEAN + "Total,1256797\n",
    "blank rows": CLEAN.replace("\n", ",\n,,\n\n"),
    "comments": "# " + HEAD + "# restarted\n" + "".join(BODY),
    "joined files": HEAD + "".join(BODY[:4]) + "\ufeff" + HEAD + "".join(BODY[4:]),
    "out of order": HEAD + "".join(BODY[::-2] + BODY[::2]),
    "repeated row": CLEAN + BODY[2],
    "header's case": table(header=("Time", " FLÖW")),
    "row numbers": table(lambda time: f"{time.hour},{time}", header=("id", "at", "flöw")),
    "date and time": table("%d/%m/%Y,%H:%M", header=("Date", "Clock", "flöw")),
    "time and date": table("%H:%M,%d.%m.%y", header=("Clock", "Date", "flöw")),
    "date and hour": table("%Y%m%d,%H", header=("Date", "Hour", "flöw")),
    "date in parts": table("%Y,%m,%d,%H", header=("Year", "Month", "Day", "Hour", "flöw")),
    "month first": table("%m/%d/%Y %I:%M:%S %p"),
    "month's name": table("%d-%b-%Y %H:%M"),
    "in words": table('"%a, %B %d, %Y %H:%M"'),
    "compact": table("%Y%m%d%H%M%S"),
    "epoch": table(lambda time: str(time.value // 10**9)),
    "epoch milliseconds": table(lambda time: str(time.value // 10**6)),
    "serial days": table(lambda t: f"{t.timestamp() / 86400 + 25569:.8f}", header=("date", "flöw")),
    "zulu": table("%Y-%m-%dT%H:%M:%S.000Z"),
    "offsets": table(lambda t: f"{t + pd.Timedelta(hours=t.day - 11)}+0{t.day - 11}:00"),
    **{word: table(blank=word) for word in ("NA", "#N/A", "NaN", "null", "--", "n/a", "-9999")},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_readings(read, form):
    found = read(FORMS[form])
    times = found.times.tz_convert(None) if found.times.tz else found.times
    assert times.tolist() == TIMES.tolist()
    np.testing.assert_array_equal(found.values[:, 0], VALUES)


def rows(*lines):
    return "\n".join(["time,flöw", *lines])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows of data"),
        (b"PK\x03\x04", "workbook"),
        ("Just some words.", "found no table"),
        (table(header=("time", "flow")), r"Did you mean 'flow'\? The columns are:\s+'time'"),
        (table(header=("time", "flöw", "flöw")), "columns 2 and 3"),
        (table(number=german), "line 2 has 3 cells"),
        (table(blank="broken"), "line 5: 'broken' .*--missing"),
        (table(blank="inf"), "line 5: 'inf'"),
        (table(blank='"1,5"'), "line 5: '1,5' .*decimal mark"),
        (table(blank='"5'), "line 5 opens a quote"),
        (table(number=lambda _: ""), "has no readings"),
        (CLEAN.replace("03-13T06", "02-30T06"), "line 4: .*not a date that exists"),
        (CLEAN.replace("T06", "T26"), "line 4: .*time of day"),
        (CLEAN.replace("06:00:00", "06:00:00Z"), "line 2: .*no offset"),
        (CLEAN.replace("2024-03-13T06:00:00", ""), "line 4: '' .*not a date"),
        (rows("1,2"), "only one time"),
        ("site,flöw,note\nA,1,2 kg\nB,2,3 kg\n", "--time"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_day_or_month(read):
    content = rows("01/01/2024,1", "01/02/2024,2")
    with pytest.raises(ValueError, match="line 3: .*--day-first or --month-first"):
        read(content)
    assert read(content, order="day").times[1] == pd.Timestamp(2024, 2, 1)
    assert read(content, order="month").times[1] == pd.Timestamp(2024, 1, 2)
    assert read(content.replace("time", "Date (MM/DD/YYYY)")).times[1] == pd.Timestamp(2024, 1, 2)


def test_a_short_year_may_come_first(read):
    content = rows("24-03-05,1", "24-03-06,2")
    with pytest.raises(ValueError, match="line 2: .*--year-first"):
        read(content)
    assert read(content, order="year").times[1] == pd.Timestamp(2024, 3, 6)


def test_decimal_or_thousands(read):
    content = "time;flöw\n1;1.234\n2;2.500\n"
    with pytest.raises(ValueError, match="line 2: .*--decimal"):
        read(content)
    assert read(content, decimal="point").values[0] == 1.234
    assert read(content, decimal="comma").values[0] == 1234
    assert read("time;flöw;other\n1;1.234;0,5\n2;2.500;1\n").values[0] == 1234


@pytest.mark.parametrize("direction", [1, -1])
def test_a_repeated_hour(read, direction):
    times = pd.date_range("2023-10-29 01:00", periods=8, freq="30min", tz="Europe/Berlin")
    content = rows(*[f"{time:%Y-%m-%d %H:%M},{k}" for k, time in enumerate(times)][::direction])
    with pytest.raises(ValueError, match="line 6: .*line 4.*--timezone"):
        read(content)
    found = read(content, timezone="Europe/Berlin")
    assert found.times.tolist() == times.tolist()
    assert found.values[:, 0].tolist() == list(range(8))


def test_one_pass_of_a_repeated_hour_and_an_hour_that_is_skipped(read):
    content = rows("2023-10-29 01:00,1", "2023-10-29 02:30,2")
    with pytest.raises(ValueError, match="line 3: .*--repeats"):
        read(content, timezone="Europe/Berlin")
    for repeats, offset in (("first", "+02:00"), ("last", "+01:00")):
        found = read(content, timezone="Europe/Berlin", repeats=repeats)
        assert found.times[1].isoformat().endswith(offset)
    with pytest.raises(ValueError, match="line 3: .*clocks skip"):
        read(content.replace("10-29", "03-26"), timezone="Europe/Berlin")


@pytest.mark.parametrize(("repeats", "value"), [("first", 2), ("last", 4), ("mean", 3)])
def test_readings_that_share_a_time(read, repeats, value):
    found = read(rows("0,1", "1,2", "1,4", "1,"), repeats=repeats)
    assert found.values[:, 0].tolist() == [1, value]
    assert found.rows.tolist() == [0, 1, 1, 1]


def test_a_total_that_falls(read):
    content = rows("3,2", "0,5", "1,9", "2,")
    with pytest.raises(ValueError, match="line 2: '2' .*from 9.*--resets.*--allow-falls"):
        read(content, kind="total")
    with pytest.raises(ValueError, match="glitch, pass --missing 0"):
        read(rows("0,5", "1,0", "2,7"), kind="total")
    for falls in ("reset", "allow"):
        np.testing.assert_array_equal(
            read(content, kind="total", falls=falls).values.T, [[5, 9, np.nan, 2]]
        )


def test_missing_codes(read):
    assert read(rows("0,-999", "1,-1003")).values[0] == -999
    found = read(rows("0,ERR", "1,99.0", "2,1"), missing=["err", "99"])
    assert np.isnan(found.values[:, 0]).tolist() == [True, True, False]


def test_limits(read, tmp_path, monkeypatch):
    (tmp_path / "huge.csv").touch()
    os.truncate(tmp_path / "huge.csv", limits.TABLE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MB"):
        read_readings(str(tmp_path / "huge.csv"), [Column("a", "sample")], ReadOptions())
    monkeypatch.setattr(limits, "ROWS", 7)
    with pytest.raises(ValueError, match="limit of 7 rows"):
        read(CLEAN)


def test_output_keeps_names_as_text_and_numbers_exact():
    times = pd.DatetimeIndex(["2024-01-01 00:00:00.5+01:00"]).as_unit("us")
    columns = {"=1+1": np.array([0.1 + 0.2]), "a,b": np.array([1])}
    assert b"".join(csv_chunks(times, columns)).decode().splitlines() == [
        'time,\'=1+1,"a,b"',
        "2024-01-01T00:00:00.500000+01:00,0.30000000000000004,1",
    ]


@pytest.mark.skipif(not DATA.is_dir(), reason="the real files are not here")
@pytest.mark.parametrize(
    ("file", "name", "count", "time", "value"),
    [
        ("water_meter", "GLOBAL.Volume1", 8720, pd.Timestamp("2019-07-01 00:05:36"), 2425374),
        ("solar", "Global PSP [W/m^2]", 1440, pd.Timestamp("2018-10-14"), -7.69272),
        ("armadillo", "T_int", 233, 0.0, 26.701061942175023),
        ("ori", "Temp [C]", 1570, pd.Timestamp("2013-05-08 11:50"), 17.87),
        (
            "aquatroll",
            "Actual Conductivity (µS/cm)",
            124,
            pd.Timestamp("2016-05-23 15:31:50"),
            850.124,
        ),
    ],
)
def test_real_files(file, name, count, time, value):
    found = read_readings(str(DATA / f"{file}.csv"), [Column(name, "sample")], ReadOptions())
    assert (len(found.times), found.times[0], found.values[0, 0]) == (count, time, value)
