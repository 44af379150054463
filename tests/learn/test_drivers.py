"""Inputs, similar days, networks and bands, on records whose truth is known by construction."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal

import jaxfuse as jf
from jaxfuse._learn.model.profile import Warp, choose_warp
from jaxfuse._learn.model.residuals import Mesh, Track
from jaxfuse._learn.model.response import bridge
from jaxfuse._learn.output.restore import feasible
from jaxfuse._record.rises import Spans

ROWS = 1500
HOURS = pd.date_range("2024-03-04", periods=ROWS, freq="h")


def wander(seed, memory=0.9, shape=ROWS):
    noise = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)


def outages(seed=0):
    generator, hidden = np.random.default_rng(seed), np.zeros(ROWS, bool)
    for start in range(20, ROWS - 60, 70):
        hidden[start + generator.integers(30) :][: generator.choice([3, 6, 12, 24])] = True
    return hidden


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x))))


def held(result, truth, where, name):
    return ((result.low[name] <= truth) & (truth <= result.high[name]))[where].mean()


@pytest.fixture(scope="module")
def brook():
    """Rain beyond 1 mm reaches the brook 9 hours later, and drains away."""
    generator = np.random.default_rng(0)
    rain = (generator.random(ROWS) < 0.15) * generator.exponential(2, ROWS)
    flow = 5 + signal.lfilter([0] * 9 + [1], [1, -0.8], np.maximum(rain - 1, 0)) + 0.2 * wander(1)
    table = pd.DataFrame({"flow": flow, "rain": rain, "noise": wander(2), "still": 1.0}, HOURS)
    table.loc[outages(), "flow"] = np.nan
    return flow, table, jf.fill(table, inputs=["rain", "noise", "still"])


def test_a_delayed_and_bent_input_is_learned_and_useless_ones_are_dropped(brook):
    flow, table, result = brook
    assert rms((result.filled.flow - flow)[outages()]) < 0.25  # The wander alone has 0.2.
    assert rms((table.flow.interpolate() - flow)[outages()]) > 1
    assert 0.88 < held(result, flow, outages(), "flow") < 0.995
    summary = result.summary()
    assert "'rain', acting after" in summary and "'noise' did not help" in summary
    assert "'still' did not help" in summary


def test_the_band_widens_where_an_input_is_missing(brook):
    flow, table, result = brook
    lost = np.roll(outages(), -9) | outages()
    blind = result.filler.fill(table.assign(rain=table.rain.mask(lost)))
    assert held(blind, flow, outages(), "flow") > 0.85
    widths = [(r.high.flow - r.low.flow)[outages()].mean() for r in (blind, result)]
    assert widths[0] > 2 * widths[1]
    assert result.filler.fill(table.assign(rain=np.nan)).filled.flow.between(4, 30).all()


def test_inputs_are_saved_and_a_damaged_one_is_refused(brook, tmp_path):
    _, table, result = brook
    result.filler.save(path := tmp_path / "f.json")
    assert jf.Filler.load(path).fill(table).high.equals(result.high)
    whole = json.loads(path.read_text())
    whole["habits"][0]["profile"]["drivers"][0]["weights"].pop()
    path.write_text(json.dumps(whole))
    with pytest.raises(ValueError, match="one weight for each term"):
        jf.Filler.load(path)


@pytest.mark.parametrize("kind", ["increment", "total"])
def test_an_input_with_gaps_drives_amounts(kind):
    heat, hidden = 15 + 6 * wander(3, 0.8), outages()
    use = pd.Series(4 + np.abs(heat - 15) + 0.2 * wander(4, 0.5), HOURS)
    blank = hidden & np.roll(hidden, -1) if kind == "total" else hidden
    table = (use.cumsum() if kind == "total" else use).mask(blank).to_frame("use")
    table["heat"] = np.where(outages(5) & ~hidden, np.nan, heat)
    filled = jf.fill(table, kind=kind, inputs="heat").filled.use
    assert rms(((filled.diff() if kind == "total" else filled) - use)[hidden]) < 0.3 * use.std()


def test_days_of_a_kind_fill_each_other():
    """Each day is of one of five kinds, of which a linear model sees only the covariance."""
    generator = np.random.default_rng(0)
    kinds = signal.lfilter([1], [1, -0.7], generator.normal(size=(5, 24)))
    truth = kinds[generator.integers(5, size=63)].ravel()[:ROWS] + 0.05 * wander(1, 0)
    hidden = (np.arange(ROWS) % 120 >= 32) & (np.arange(ROWS) % 120 < 40)
    table = pd.Series(truth, HOURS).mask(hidden)
    result = jf.fill(table)
    assert "similar days" in result.summary()
    assert rms((result.filled - truth)[hidden]) < 0.5 * rms((table.interpolate() - truth)[hidden])
    assert np.isfinite(result.filler.fill(table.iloc[24:48]).high).all()


@pytest.mark.slow
def test_a_network_is_filled_better_than_any_eight_of_its_columns_allow(tmp_path):
    """Eighteen columns mix ten white sources. No eight of them reveal all the sources."""
    mixing = np.random.default_rng(0).normal(size=(10, 18))
    truth = pd.DataFrame(wander(1, 0, (600, 10)) @ mixing + 0.1 * wander(2, 0, (600, 18)))
    hidden = np.random.default_rng(1).random((200, 18)).repeat(3, 0) < 0.03
    result = jf.fill(truth.mask(hidden))
    result.filler.save(path := tmp_path / "f.json")
    assert jf.Filler.load(path).fill(truth.mask(hidden)).filled.equals(result.filled)
    whole = json.loads(path.read_text())
    for habit in whole["habits"]:
        habit["calibration"] |= {"shares": [0, 0], "network": []}
    path.write_text(json.dumps(whole))
    clustered = jf.Filler.load(path).fill(truth.mask(hidden))
    errors = [rms((r.filled - truth).to_numpy()[hidden]) for r in (result, clustered)]
    assert errors[0] < 0.8 * errors[1]


def test_nights_near_a_small_offset_get_the_band_of_their_noise():
    sun = np.maximum(np.sin((HOURS.hour.to_numpy() - 6) * np.pi / 12), 0).round(9)
    day = 900 * sun * np.clip(0.7 + 0.25 * wander(0), 0.1, 1)
    truth = pd.Series(np.where(sun > 0, day, -2 + 0.4 * wander(1, 0)), HOURS)
    result = jf.fill(truth.mask(outages()).to_frame("sun"))
    night = outages() & (sun == 0)
    assert (result.high - result.low).sun[night].median() == pytest.approx(3.92 * 0.4, rel=0.5)
    for where in (night, outages() & ~night):
        assert held(result, truth, where, "sun") > 0.88


@pytest.mark.slow
def test_a_sparse_column_follows_a_full_one_or_is_called_untested():
    a = pd.Series(20 + 3 * wander(0), HOURS)[:800]
    b = 2 * a + wander(1)[:800]
    lost = np.random.default_rng(0).random(800) > 0.06
    result = jf.fill(pd.DataFrame({"a": a, "b": b.mask(lost)}))
    assert rms(result.filled.b - b) < 0.35 * b.std() and held(result, b, lost, "b") > 0.85
    run = jf.fill(pd.DataFrame({"a": a[:200], "b": b[100:105]}))
    assert np.isnan(run.filler.scores.covered["b"]) and "untested" in run.summary()


def test_calm_gaps_in_a_river_are_not_lifted_towards_its_floods():
    storms = np.zeros(ROWS)
    storms[[200, 215, 640, 1100]] = 60, 20, 100, 40
    rain = signal.lfilter([0.3], [1, -0.7], storms)
    truth = pd.Series(1 + signal.lfilter([1], [1, -0.85], rain) + 0.02 * wander(0), HOURS)
    hidden = np.isin(np.arange(ROWS) // 50, [1, 8, 10, 17, 19, 27])
    table = truth.mask(hidden)
    assert rms(jf.fill(table).filled - truth) < 1.5 * rms(table.interpolate() - truth)


def test_a_column_under_a_ceiling_gets_a_logarithm_from_the_top():
    x = 100 - np.exp(1.5 * wander(0))
    warp = choose_warp(x, alone=True)
    assert warp.width < 0 and np.corrcoef(warp.forward(x), -wander(0))[0, 1] > 0.85
    assert np.corrcoef(x, -wander(0))[0, 1] < 0.7
    for warp in (Warp(1.0, 2.0), Warp(1.0, -2.0)):
        u = warp.forward(x := np.linspace(-5, 5, 1000))
        np.testing.assert_allclose(warp.inverse(u), x)
        np.testing.assert_allclose(warp.slope(u), np.gradient(x, u), 0.01)


def test_a_bridge_agrees_with_dense_conditioning():
    rows, at, values = np.array([2, 3, 9]), np.arange(12), np.array([1.0, -2.0, 0.5])
    cross = 0.8 ** np.abs(at[:, None] - rows)
    gain = np.linalg.solve(cross[rows], cross.T).T
    wanted = gain @ values, 1 - (gain * cross).sum(1)
    np.testing.assert_allclose(bridge(at, rows, values, 0.8), wanted, atol=1e-12)


@pytest.mark.parametrize("amount", [0.5, 12.0, 21.5])
def test_the_nearest_feasible_course_is_that_of_a_quadratic_programme(amount):
    course, scale, ones = 1 + 2 * wander(0, 0, 12), np.exp(wander(1, 0, 12) / 2), np.ones(12)
    spans = Spans(np.array([0]), np.array([11]), np.array([amount]))
    mesh, track = Mesh(1.0, *[ones] * 6), Track("total", ones, ones < 0, spans, ones, scale, ones)
    wanted = optimize.minimize(
        lambda x: np.sum(((x - course[1:]) / scale[1:]) ** 2),
        ones[1:],
        bounds=[(0, 2)] * 11,
        constraints=optimize.LinearConstraint(ones[1:], amount, amount),
        tol=1e-12,
    ).x
    np.testing.assert_allclose(feasible(course, track, mesh, 0, 2, 9)[1:], wanted, atol=1e-5)
