"""`jf.fill(by=...)`, against a loop over the meters."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxfuse as jf
from jaxfuse._learn.fleet import workers


def long_table(meters=3, rows=40):
    """Shuffled, so that neither a meter's rows nor their times are in order."""
    generator, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=rows, freq="h")
    energy = generator.uniform(1, 2, (meters, rows)).cumsum(1)
    energy[:, 10:14] = np.nan
    columns = {"meter": np.repeat(list("abcdefgh")[:meters], rows), "energy": energy.ravel()}
    table = pd.DataFrame(columns, pd.DatetimeIndex(np.tile(times, meters), name="time"))
    return table.iloc[generator.permutation(len(table))]


@pytest.fixture(scope="module")
def fleet():
    return jf.fill(long_table(), kind="total", by="meter")


def of(table, meter):
    return table.energy[table.meter == meter].sort_index()


def test_each_meter_is_filled_as_if_alone(fleet):
    table = long_table()
    assert fleet.filled.index.equals(table.index) and fleet.low.meter.equals(table.meter)
    alone = jf.fill(of(table, "b"), kind="total")
    for part in ("filled", "low", "high"):
        pd.testing.assert_series_equal(of(getattr(fleet, part), "b"), getattr(alone, part))
    assert fleet.observed.equals(table.notna()) and not fleet.suspect.any(axis=None)
    np.testing.assert_allclose(fleet.scores.loc["b"], alone.filler.scores)
    assert pickle.loads(pickle.dumps(fleet))["b"].filled.energy.equals(alone.filled)
    assert "3 meters, 0 failed, 12 values filled" in fleet.summary()


def test_the_meter_may_be_a_level_of_the_index(fleet):
    series = long_table().set_index("meter", append=True).energy
    result = jf.fill(series, kind="total", by="meter")
    assert result.high.index.equals(series.index)
    np.testing.assert_array_equal(result.high, fleet.high.energy)


def test_a_grid_for_each_meter(fleet):
    result = jf.fill(long_table().dropna(), kind="total", by="meter", every="1h")
    np.testing.assert_allclose(of(result.filled, "c"), of(fleet.filled, "c"), 0.02)
    assert len(result.filled) == 120 and len(result.flags) == 108


def test_bad_meters_are_reported_and_keep_their_readings(fleet):
    times = pd.DatetimeIndex(["2024-01-01", "2024-01-01", "2024-01-02"], name="time")
    bad = pd.DataFrame({"meter": ["twice", "twice", "empty"], "energy": [1, 2, np.nan]}, times)
    table = pd.concat([bad, long_table()])
    table.loc[(table.meter == "a") & (table.index.hour == 20), "energy"] = -9999
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="2 of 5 meters"):
        result = jf.fill(table, kind="total", by="meter", executor=pool)
    assert list(result.failed) == ["twice", "empty"] and "no readings" in result.failed["empty"]
    np.testing.assert_array_equal(result.filled.energy[:3], bad.energy)
    assert of(result.filled, "b").equals(of(fleet.filled, "b"))
    assert result.flags[result.suspect.energy].to_numpy().tolist() == [["a", "code"]]
    assert "Failed 'twice'" in result.summary() and "1 code" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "metre"}, "no column 'metre'"),
        ({"by": "meter", "kind": "sum"}, "no meter could be filled.*kind"),
        ({"by": "meter", "executor": 4}, "Executor"),
        ({"executor": ThreadPoolExecutor(1)}, "by="),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jf.fill(long_table(), **options)


def test_rows_without_a_meter_are_refused():
    with pytest.raises(ValueError, match="40 rows have no 'meter'"):
        jf.fill(long_table().replace({"a": None}), by="meter")


def test_only_a_few_tasks_exist_at_once():
    made, ahead = [], []
    tasks = (made.append(k) or k for k in range(5000))
    with ThreadPoolExecutor(2) as pool:
        for done, (number, result) in enumerate(workers.spread(str, tasks, 5000, pool)):
            ahead.append(len(made) - done)
            assert result == str(number)
    assert len(ahead) == 5000 and max(ahead) < 1000


def test_a_worker_that_dies_is_replaced(monkeypatch):
    monkeypatch.setenv("JAXFUSE_THREADS", "2")
    monkeypatch.setattr(workers, "_WORTH_A_WORKER", 1e-9)
    dies, lives = "__import__('os')._exit(1)", f"__import__('os').getpid() != {os.getpid()}"
    results = dict(workers.spread(eval, ["0", *[dies] * 3, *[lives] * 9], 13, None))
    assert all("worker process died" in str(results[k]) for k in (1, 2, 3))
    assert [results[k] for k in range(4, 13)] == [True] * 9


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    long_table(8).to_pickle(tmp_path / "table.pickle")
    (tmp_path / "script.py").write_text(
        "import resource, pandas as pd, jaxfuse as jf\n"
        "jf._learn.fleet.workers._WORTH_A_WORKER = 1e-9\n"
        "print('started')\n"
        "jf.fill(pd.read_pickle('table.pickle'), kind='total', by='meter').high.to_pickle('out')\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime > 0.5)\n"
    )
    settings = os.environ | {"JAXFUSE_THREADS": "2"}
    said = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, env=settings)
    assert said.split() == [b"started", b"True"]
    wanted = jf.fill(long_table(8), kind="total", by="meter").high
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "out"), wanted)


@pytest.mark.slow
def test_a_dask_cluster(fleet):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = jf.fill(long_table(), kind="total", by="meter", executor=client.get_executor())
        assert any(client.run(lambda: "jaxfuse" in __import__("sys").modules).values())
    pd.testing.assert_frame_equal(result.high, fleet.high)
