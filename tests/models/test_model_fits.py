"""Fits of the ready-made models: real series beside statsmodels, and ends that are not the best."""

import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import jaxfuse as jf
from jaxfuse import models

pytestmark = pytest.mark.slow

MACRO = sm.datasets.macrodata.load_pandas().data
GROWTH = 100 * np.diff(np.log(MACRO[["realgdp", "realcons", "realinv", "realdpi"]]), axis=0)


def with_gaps(y):
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.15, np.nan, y)
    y[60:68] = np.nan
    return y


def reaches(result, peer, **options):
    """Whether the fit converged, and statsmodels' own fit found the same log-likelihood."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = peer.fit(disp=False, maxiter=2000, **options).llf
    return result.converged and -1e-6 < result.log_likelihood - best < 1e-2


def test_var():
    y = with_gaps(GROWTH[:, :3])
    structure = models.VAR(2) + models.Constant()
    result = structure.fit(jf.Record(y))
    assert reaches(result, sm.tsa.VARMAX(y, order=(2, 0)))
    assert len(result.names) == 27 and not result.unidentified
    parts = structure.components(result.params, jf.smooth(result.model, jf.Record(y)))
    signal = np.asarray(parts["var"].mean + parts["constant"].mean)
    np.testing.assert_allclose(signal[~np.isnan(y)], y[~np.isnan(y)], atol=1e-9)


def test_dynamic_factor():
    y = with_gaps(GROWTH - GROWTH.mean(0))
    result = models.DynamicFactor(1, 2).fit(jf.Record(y))
    assert reaches(result, sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2))


def test_regression():
    y, inputs = with_gaps(GROWTH[:, 1]), GROWTH[:, 2:]
    structure = models.Regression() + models.Constant() + models.ARMA(1)
    result = structure.fit(record := jf.Record(y, inputs=inputs))
    assert reaches(result, sm.tsa.SARIMAX(y, sm.add_constant(inputs), order=(1, 0, 0)))
    parts = structure.components(result.params, jf.smooth(result.model, record), record=record)
    effect = inputs @ result.params["regression"]["coefficients"]
    np.testing.assert_allclose(parts["regression"].mean, effect)


def test_a_full_seasonal_pattern():
    months = sm.datasets.elnino.load_pandas().data.to_numpy()[:, 1:]
    y = with_gaps(months.reshape(-1, 3).mean(1))
    structure = models.Level() + models.Seasonal(1.0, 2) + models.Noise()
    result = structure.fit(jf.Record(y, 1950 + np.arange(len(y)) / 4, kind="sample"))
    seasons = [{"period": 4, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(y, "llevel", freq_seasonal=seasons, use_exact_diffuse=True)
    assert reaches(result, peer)


@pytest.mark.parametrize("kind", ["sample", "increment"])
def test_a_fixed_full_pattern_is_the_mean_of_each_season(kind):
    y = np.r_[np.nan, np.tile([3.0, -1.0, 4.0, 0.0], 10) + np.random.default_rng(0).normal(size=40)]
    record = jf.Record(y, np.arange(41), kind=kind)
    structure = models.Level(sigma=0) + models.Seasonal(4.0, 2, sigma=0) + models.Noise()
    structure += models.OrnsteinUhlenbeck(std=1e-6, timescale=1)
    params = structure.start(record)
    filled = jf.impute(structure(params), jf.Record(np.r_[y, [np.nan] * 4], range(45), kind=kind))
    np.testing.assert_allclose(filled.mean[-4:, 0], y[1:].reshape(10, 4).mean(0), atol=1e-8)
    finer = jf.Record(y, np.arange(41) / 2, kind=kind)
    assert "seasonal" in params and "seasonal" not in structure.start(finer)


@pytest.mark.parametrize(("every", "ar"), [(3, 0.97), (3, -0.9), (4, 0.9), (12, 0.98)])
def test_an_autoregression_read_now_and_then(every, ar):
    rng, x = np.random.default_rng(0), np.zeros(600)
    for k in range(1, 600):
        x[k] = ar * x[k - 1] + rng.normal()
    z = x[::every]

    def loss(r):
        variance = (z[0] ** 2 * (1 - r * r) + ((z[1:] - r * z[:-1]) ** 2).sum()) / len(z)
        return len(z) / 2 * (np.log(2 * np.pi * variance) + 1) - np.log(1 - r * r) / 2

    result = models.ARMA(1).fit(jf.Record(np.where(np.arange(600) % every == 0, x, np.nan)))
    best = optimize.minimize_scalar(loss, bounds=(-0.999, 0.999))
    assert result.converged and abs(result.log_likelihood + best.fun) < 1e-5


LEVEL, TIMES = models.Level() + models.Noise(), np.arange(60.0)


@pytest.mark.parametrize("value", [0.1, 36.6, 0.0, -3e9])
def test_a_stuck_sensor_is_filled_with_its_value(value):
    record = jf.Record(np.where(abs(TIMES - 24) < 4, np.nan, value), TIMES, kind="sample")
    result = LEVEL.fit(record)
    assert not result.converged and "all equal" in result.message
    np.testing.assert_allclose(jf.impute(result.model, record).mean, value, 1e-12)


def test_components_of_a_fit_for_each_path():
    y = np.random.default_rng(0).normal(size=(3, 60, 1))
    y = y.cumsum(1) * np.arange(1, 4)[:, None, None] + y[::-1, ::-1]
    structure = models.OrnsteinUhlenbeck() + models.Constant() + models.Noise(sigma=1.0)
    params = structure.fit(jf.Record(y, TIMES, kind="sample"), per_path=True).params
    own = [jax.tree.map(lambda leaf, k=k: leaf[k], params) for k in range(3)]
    each = [jf.smooth(structure(own[k]), jf.Record(y[k], TIMES, kind="sample")) for k in range(3)]
    estimate = jf.smooth(jax.vmap(structure)(params), jf.Record(y, TIMES, kind="sample"))
    found = structure.components(params, estimate)
    for k in range(3):
        np.testing.assert_allclose(found["ou"].mean[k], each[k].mean[:, 0], atol=1e-9)
        np.testing.assert_allclose(found["ou"].std[k], each[k].std[:, 0], atol=1e-9)
        np.testing.assert_array_equal(found["constant"].mean[k], own[k]["constant"]["mean"])


@pytest.mark.parametrize("seed", [18, 27])  # One start ends on a lower peak for each of these.
def test_a_trend_ends_on_its_highest_peak(seed):
    rng, times = np.random.default_rng(seed), np.arange(120.0)
    sizes = np.exp(rng.uniform([-6, -3, -4, -1.5], [-2, 0, -1, 0.5]))
    slope, level, season, noise = sizes * (rng.random(4) > [0.15, 0.15, 0.15, 0])
    y = slope * rng.normal(size=120).cumsum().cumsum() + level * rng.normal(size=120).cumsum()
    y += noise * rng.normal(size=120) + 10 + 0.1 * rng.normal() * times
    for k, wave in [(1, np.sin), (1, np.cos), (2, np.sin), (2, np.cos)]:
        amplitude = 2 * rng.normal() + season * rng.normal(size=120).cumsum()
        y += amplitude * wave(2 * np.pi * k * times / 12)
    record = jf.Record(np.where(rng.random(120) < 0.15, np.nan, y), times, kind="sample")
    structure = models.Trend() + models.Seasonal(12.0, 2) + models.Noise()
    init = structure.start(record)
    starts = [jax.tree.map(lambda x: x * np.exp(2 * rng.normal() - 1.5), init) for _ in range(8)]
    result, best = (structure.fit(record, starts=own, stderr=False) for own in (None, starts))
    assert result.converged and result.log_likelihood > best.log_likelihood - 1e-5
