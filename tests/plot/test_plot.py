import io
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

import jaxfuse as jf

TIMES = np.arange(6.0)
METER = np.array([0.0, 2, np.nan, 8, 1, 2])


@pytest.fixture
def ax():
    return Figure().subplots()


def estimate(variance=4.0, paths=()):
    mean = jnp.arange(6.0 * np.prod(paths)).reshape(*paths, 6, 1)
    cov = jnp.asarray(np.broadcast_to(variance, 6)).reshape(6, 1, 1)
    return jf.Estimate(TIMES, mean, cov, jnp.zeros(paths), jnp.ones(paths, bool))


def imputed(record):
    mean = jnp.ones(record.values.shape)
    parts = (record.times, mean, 2 * mean, (mean, mean), jnp.array(True))
    return jf.Imputed(*parts, labels=record.labels)


def drawn(ax, label):
    (artist,) = [artist for artist in ax.get_children() if artist.get_label() == label]
    return artist


def spans(ax, label):
    return [path.get_extents().intervalx.tolist() for path in drawn(ax, label).get_paths()]


def test_band_readings_and_gaps(ax):
    record = jf.Record(METER, TIMES, kind="sample")
    assert jf.plot.estimate(estimate(), record, ax=ax, level=0.9) is ax
    corners = drawn(ax, "90% band").get_paths()[0].vertices
    np.testing.assert_allclose(abs(corners[:, 1] - corners[:, 0]), 2 * 1.644854, rtol=1e-6)
    assert drawn(ax, "readings").get_xydata().tolist() == [[0, 0], [1, 2], [3, 8], [4, 1], [5, 2]]
    assert spans(ax, "gap") == [[1, 3]]


def test_a_total_beside_a_rate_is_its_mean_rate(ax):
    record = jf.Record(METER, TIMES, kind="total", reset=TIMES == 4)
    jf.plot.estimate(imputed(record), record, ax=ax, rate=True)
    assert drawn(ax, "readings").get_xydata().tolist() == [[0.5, 2], [2, 3], [4.5, 1]]
    assert set(drawn(ax, "estimate").get_ydata()) == {2}


@pytest.mark.parametrize(
    ("x", "observed", "kind", "expected"),
    [
        (range(6), [0, 1, 0, 1, 1, 0], "sample", [(0, 1), (1, 3), (4, 5)]),
        (range(6), [0, 1, 0, 1, 1, 1], "increment", [(1, 2)]),
        ([0, 1, 2, 4, 5, 6], [1] * 6, "total", [(2, 4)]),
        ([2, 1, 1, 0], [1, 0, 1, 1], "sample", []),
        ([0, 1, 3, 3.5, 6.5, 8], [1] * 6, "sample", []),
        (range(3), [[1, 0], [0, 1], [0, 0]], "sample", [(1, 2)]),
        ([0], [0], "sample", []),
    ],
)
def test_find_gaps(x, observed, kind, expected):
    gaps = jf.plot.find_gaps(x, np.array(observed, bool), kind)
    assert list(zip(*gaps, strict=True)) == expected


def test_an_infinite_band_is_hatched_and_has_no_line(ax):
    jf.plot.estimate(estimate([np.inf, np.inf, 1, 1, 1, 1]), ax=ax)
    assert spans(ax, "unbounded") == [[0, 2]]
    assert np.isnan(drawn(ax, "estimate").get_ydata()).tolist() == [True] * 2 + [False] * 4
    assert ax.get_xlim()[0] <= 0 and np.isfinite(ax.get_ylim()).all()


def test_one_of_many_paths(ax):
    jf.plot.estimate(estimate(paths=(3,)), ax=ax, path=2)
    assert drawn(ax, "estimate").get_ydata().tolist() == list(range(12, 18))


def test_dates_keep_their_zone_and_names_stay_text(ax):
    name = r"$\nonsense{$ in_m^3"
    index = pd.date_range("2024-05-01 09:00", periods=6, freq="h", tz="Asia/Tokyo")
    frame = pd.DataFrame({"other": 1.0, name: METER}, index)
    record = jf.Record.from_pandas(frame, kind="total", time_unit="min")
    jf.plot.estimate(imputed(record), record, ax=ax, columns=name, label=name)
    ax.legend()
    ax.figure.savefig(io.BytesIO())  # Mathtext would fail on this name.
    assert ax.get_ylabel() == name
    assert "09:00" in [tick.get_text() for tick in ax.get_xticklabels()]
    assert spans(ax, "gap") == [dates.date2num(index[[1, 3]]).tolist()]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"result": METER}, "plot.band"),
        ({"result": estimate(paths=(3,))}, "path=0"),
        ({"result": estimate(paths=(3,)), "path": 3}, r"shape \(3,\)"),
        ({"path": 0}, "Leave it out"),
        ({"rate": True}, "impute"),
        ({"columns": "flow"}, "x0"),
        ({"level": 95}, "probability"),
        ({"ax": []}, "one matplotlib Axes for each"),
        ({"record": jf.Record(np.ones((2, 6, 1)))}, "came from"),
    ],
)
def test_bad_input(ax, keywords, message):
    with pytest.raises(ValueError, match=message):
        jf.plot.estimate(**{"result": estimate(), "ax": ax} | keywords)


@pytest.mark.parametrize(("x", "message"), [([], "empty"), ([0, np.nan], r"x\[1\] is missing")])
def test_bad_x(ax, x, message):
    with pytest.raises(ValueError, match=message):
        jf.plot.band(x, np.ones(len(x)), ax=ax)


@pytest.mark.slow
def test_plot_loads_on_first_use_and_leaves_the_back_end():
    script = """
import sys, jaxfuse as jf
assert not {"matplotlib", "pandas"} & set(sys.modules)
import matplotlib
matplotlib.use("svg")
ax = jf.plot.band([0, 1], [1, 2], [1, 1])
assert matplotlib.get_backend() == "svg" and ax.figure.number == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
