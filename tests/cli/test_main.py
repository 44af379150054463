"""What surrounds every command: whose fault an error is, the cache, and how files are written."""

import os
import stat
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

from jaxfuse._base.atomic import replacing
from jaxfuse._cli import cache, demo, flags, main
from jaxfuse._cli.files import readings
from jaxfuse._cli.files.options import Column, ReadOptions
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
    status, err = run(work, "--no-cache")
    assert status == 70 and "Traceback" in err and "bug in jaxfuse" in err


def test_a_deliberate_error_is_one_line(run):
    for work in (parse_unit, jax.jit(parse_unit, static_argnums=0)):
        status, err = run(lambda work=work: work("x"), "--no-cache")
        assert status == 1 and err.startswith("jaxfuse: error: 'x' is not a unit")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the cache goes, in a process that has no cache of its own."""
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "compiled"
    jax.config.update("jax_compilation_cache_dir", before)


def compile_afresh():
    assert jax.jit(lambda x: x + 1)(np.float64(1)) == 2


def test_compilations_are_kept_and_a_damaged_one_is_replaced(run, folder):
    settings = dict(jax.config.values)
    assert run(compile_afresh) == (0, "")
    assert dict(jax.config.values) == settings
    (entry,) = folder.glob("*lambda*")
    written = entry.stat().st_mtime_ns
    assert run(compile_afresh) == (0, "") and entry.stat().st_mtime_ns == written
    entry.write_bytes(entry.read_bytes()[:50])
    assert run(compile_afresh) == (0, "") and not entry.exists()
    assert run(compile_afresh) == (0, "") and entry.stat().st_size > 50


def test_a_folder_that_cannot_be_written(run, folder):
    def lose_the_folder():
        compile_afresh()
        folder.rename(folder.with_name("moved"))
        assert jax.jit(lambda x: x + 2)(np.float64(1)) == 3

    assert run(lose_the_folder) == (0, "")
    folder.write_text("in the way")
    assert run(compile_afresh) == (0, "")


def test_other_warnings_still_show(run, folder):
    with pytest.warns(UserWarning, match="mine"):
        run(lambda: warnings.warn("mine", stacklevel=1))


@posix
def test_the_cache_stays_off(run, folder, monkeypatch):
    def uses(expected, *more):
        seen = []
        run(lambda: seen.append(jax.config.values["jax_compilation_cache_dir"]), *more)
        assert seen == [expected]

    uses(None, "--no-cache")
    uses(str(folder))
    folder.chmod(0o777)
    uses(None)
    monkeypatch.setenv(cache.VARIABLE, "off")
    uses(None)
    monkeypatch.delenv(cache.VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder.parent))
    uses(None)  # From Python, and not from a shell.
    monkeypatch.setattr("sys.argv", ["jaxfuse", "demo"])
    assert main() == 0 and (folder.parent / "jaxfuse" / "compiled").is_dir()
    jax.config.update("jax_compilation_cache_dir", str(folder.parent / "own"))
    uses(str(folder.parent / "own"))


def test_the_oldest_entries_go_first(run, folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    folder.mkdir(0o700)
    paths = [folder / f"jit_f-{k:064}-cache" for k in range(4)] + [folder / "notes"]
    for k, path in enumerate(paths):
        path.write_bytes(bytes(100))
        os.utime(path, (k, k))
    run(lambda: None)
    assert [path.exists() for path in paths] == [False, False, True, True, True]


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
