"""What surrounds every command: whose fault an error is, and how files are written."""

import os
import stat

import jax
import numpy as np
import pandas as pd
import pytest

from jaxfuse._base.atomic import replacing
from jaxfuse._cli import demo, flags, main
from jaxfuse._read import readings
from jaxfuse._read.options import Column, ReadOptions
from jaxfuse._record.units import parse_unit

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def run(monkeypatch, capsys):
    """Run some work as if it were a command."""

    def run(work, *more):
        monkeypatch.setattr(demo, "run", lambda _: work())
        return main(["demo", *more]), capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    "work",
    [
        lambda: pd.Timestamp("soon"),
        lambda: np.ones(2) + np.ones(3),
        lambda: flags.write("-", (bytes.fromhex(word) for word in ["x"])),
        lambda: readings.read_readings("\0", [Column("a", "sample")], ReadOptions()),
        lambda: {}["key"],
    ],
)
def test_a_bug_is_not_the_users_fault(run, work):
    status, err = run(work)
    assert status == 70 and "Traceback" in err and "bug in jaxfuse" in err


@pytest.mark.parametrize(
    "work",
    [
        lambda: np.empty(2**60, np.uint8),
        lambda: jax.numpy.zeros(2**60, np.uint8).block_until_ready(),
    ],
)
def test_running_out_of_memory_is_no_bug(run, work):
    status, err = run(work)
    assert status == 1 and "out of memory" in err


def test_a_deliberate_error_is_one_line(run):
    for work in (parse_unit, jax.jit(parse_unit, static_argnums=0)):
        status, err = run(lambda work=work: work("x"))
        assert status == 1 and err.startswith("jaxfuse: error: 'x' is not a unit")


def test_no_cache_is_still_accepted(run):
    assert run(lambda: None, "--no-cache") == (0, "")


@posix
def test_an_open_stream_is_appended_to(tmp_path):
    (all_rows := tmp_path / "all.csv").write_text("old\n")
    with open(all_rows, "ab") as stream:  # As the shell does for >>.
        (link := tmp_path / "stdout").symlink_to(f"/dev/fd/{stream.fileno()}")
        flags.check_outputs({}, {"-o": str(link)})
        flags.write(str(link), [b"new\n"])
    assert all_rows.read_text() == "old\nnew\n"


@posix
def test_a_file_is_replaced_whole_privately_and_from_the_disk(tmp_path, monkeypatch):
    (path := tmp_path / ("n" * 250)).write_text("old")
    path.chmod(0o640)
    with pytest.raises(KeyError), replacing(path) as file:
        raise KeyError(file.write(b"half"))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(path.read_text()))
    with replacing(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o640
        file.write(b"new")
    assert seen == ["old", "new"] and stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_folder_that_takes_no_draft_is_found_before_the_work(tmp_path, monkeypatch):
    (path := tmp_path / "out.csv").write_text("old")
    flags.check_outputs({}, {"-o": str(path)})
    assert list(tmp_path.iterdir()) == [path]

    def read_only(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "open", read_only)  # Root could write whatever the folder's mode.
    with pytest.raises(ValueError, match="cannot be written .Permission denied"):
        flags.check_outputs({}, {"-o": str(path)})
