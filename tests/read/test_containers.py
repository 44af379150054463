"""Packed tables give the readings of the plain one, within the same limits."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest
from read.found import read_readings

from jaxfuse._read import limits
from jaxfuse._read.options import Column, ReadOptions

TIMES = pd.date_range("2024-05-14 22:00", periods=4, freq="h")
VALUES = [1.125, 2.375, 3.625, 4.875]
FRAME = pd.DataFrame({"time": TIMES, "flow": VALUES})
CSV = FRAME.to_csv(index=False).encode()
ROWS = [["time", "flow"], *zip(TIMES.to_pydatetime(), VALUES, strict=True)]


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "table").write_bytes(data)
        columns = [Column("flow", "sample")]
        found = read_readings(str(tmp_path / "table"), columns, ReadOptions(**options))
        return found.times.tolist(), found.values[:, 0].tolist()

    return read


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def date_and_clock():
    day = datetime.datetime.combine
    rows = [(day(t.date(), datetime.time()), t.time(), "0,5", v) for t, v in ROWS[1:]]
    return workbook(
        Data=[["Meter 7"], [], ["Date", "Time", "note", "flow"], *rows, ["Sum", None, None, 12]]
    )


PACKED = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped({"a/log.csv": CSV, "__MACOSX/a/._log.csv": b"\0", "README": "The flow."}),
    "workbook": lambda: workbook(About=[["By Acme"]], Data=ROWS),
    "date and clock": date_and_clock,
    "workbook in a zip": lambda: zipped({"log.xlsx": workbook(Data=ROWS)}),
}


@pytest.mark.parametrize("form", PACKED)
def test_a_packed_table(read, form):
    assert read(PACKED[form]()) == (TIMES.tolist(), VALUES)


def test_parquet(read, monkeypatch):
    pytest.importorskip("pyarrow")
    frame = FRAME.assign(site="A", tags=[[1]] * 4).set_index("time").tz_localize("Asia/Tokyo")
    data = frame.to_parquet()
    assert read(data) == (frame.index.tolist(), VALUES)
    monkeypatch.setattr(limits, "TABLE_BYTES", 2**20)
    wordy = pd.DataFrame({"flow": 1.0, "note": pd.Categorical(["x" * 10_000] * 1000)})
    with pytest.raises(ValueError, match="limit of 1 MB"):
        read(wordy.to_parquet())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        read(data)


@pytest.mark.parametrize(
    "pack",
    [
        lambda: workbook(May=ROWS[:3], June=ROWS),
        lambda: zipped({"May": CSV.replace(b".125", b""), "June": CSV}),
    ],
)
def test_several_tables_need_a_choice(read, pack):
    data = pack()
    with pytest.raises(ValueError, match="several .*--sheet .*'May', 'June'"):
        read(data)
    with pytest.raises(ValueError, match="no such"):
        read(data, sheet="July")
    assert read(data, sheet="june")[1] == VALUES


@pytest.mark.parametrize("form", ["gzip", "xz", "zip", "workbook"])
def test_a_file_that_is_cut_short(read, form):
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(PACKED[form]()[:-30])


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda data: zipped({"log.csv": data}),
        lambda data: zipped({"[Content_Types].xml": "", "xl/sharedStrings.xml": data}),
    ],
)
def test_the_limit_holds_before_the_memory_is_taken(read, monkeypatch, pack):
    data = pack(b"0" * 2**24)
    monkeypatch.setattr(limits, "TABLE_BYTES", 2**20)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="unpacked, .*limit of 1 MB"):
            read(data)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_the_limit_on_rows_holds_in_a_workbook(read, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 2)
    with pytest.raises(ValueError, match="limit of 2 rows"):
        read(workbook(Data=ROWS))
