"""The ready-made models, against their covariance functions and against statsmodels."""

import importlib.util
import pathlib
import warnings

import jax
import numpy as np
import pytest
from scipy import integrate, linalg
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acovf, arma_generate_sample

import jaxfuse as jf
from jaxfuse import models
from jaxfuse._fit.parameters import Stable

LAGS = np.array([0.0, 0.3, 1.0, 4.0])


def covariance(model):
    A, Q, C = map(np.asarray, (model.A, model.Q, model.C))
    P = linalg.solve_continuous_lyapunov(A, -Q)
    return [(C @ linalg.expm(A * lag) @ P @ C.T).item() for lag in LAGS]


def from_spectrum(top, bottom):
    def density(w):
        return abs(np.polyval(top, 1j * w) / np.polyval(bottom, 1j * w)) ** 2 / np.pi

    later = [integrate.quad(density, 0, np.inf, weight="cos", wvar=lag)[0] for lag in LAGS[1:]]
    return [integrate.quad(density, 0, np.inf)[0], *later]


r3, r5, damped = 3**0.5 * LAGS / 2, 5**0.5 * LAGS / 2, 0.96**0.5 * np.pi * LAGS
RINGING = np.exp(-0.2 * np.pi * LAGS) * (np.cos(damped) + 0.2 / 0.96**0.5 * np.sin(damped))


@pytest.mark.parametrize(
    ("structure", "expected"),
    [
        (models.OrnsteinUhlenbeck(std=3, timescale=2), 9 * np.exp(-LAGS / 2)),
        (models.Matern32(std=3, timescale=2), 9 * (1 + r3) * np.exp(-r3)),
        (models.Matern52(std=3, timescale=2), 9 * (1 + r5 + r5**2 / 3) * np.exp(-r5)),
        (models.Oscillator(std=3, period=2, damping=0.2), 9 * RINGING),
        (
            models.CARMA(3, 1, ar=[2, 3, 1], ma=[0.5], sigma=2),
            from_spectrum([1, 2], [1, 2, 3, 1]),
        ),
        (
            models.PaperExample(restoring=0.3, friction=0.7, sigma=1, noise=1),
            from_spectrum([1], [1, 0.7, 0.3]),
        ),
        (
            models.OrnsteinUhlenbeck(std=3, timescale=2) + models.Matern32(std=1, timescale=2),
            9 * np.exp(-LAGS / 2) + (1 + r3) * np.exp(-r3),
        ),
    ],
)
def test_covariance_functions(structure, expected):
    np.testing.assert_allclose(covariance(structure()), expected, atol=1e-7)


@pytest.mark.parametrize(("ar", "ma"), [([0.5, -0.3], [0.4]), ([], [0.4, 0.2]), ([0.7], [])])
def test_arma_autocovariance(ar, ma):
    model = models.ARMA(len(ar), len(ma), ar=ar, ma=ma, sigma=2)()
    A, C = np.asarray(model.A), np.asarray(model.C)
    P = linalg.solve_discrete_lyapunov(A, np.asarray(model.Q))
    found = [(C @ np.linalg.matrix_power(A, lag) @ P @ C.T).item() for lag in range(5)]
    expected = arma_acovf(np.r_[1, -np.array(ar)], np.r_[1, ma], 5, sigma2=4)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numpy_builds_the_model_that_jit_builds(dtype):
    """A full seasonal pattern makes the structure work out its other parts' prior."""
    seasonal = models.Seasonal(4.0, 2, last="cosine")
    structure = seasonal + models.CARMA(3, 1) + models.Matern32(timescale=2.0) + models.Noise()
    carma = {"ar": np.poly([-1e-3, -2e-3, -5e-3])[1:], "ma": [0.5], "sigma": 1e-6}
    params = {"seasonal": {"sigma": 0.1}, "matern32": {"std": 2.0}, "noise": {"sigma": 0.3}}
    params["carma"] = carma
    params = {
        part: {k: np.asarray(x, dtype) for k, x in own.items()} for part, own in params.items()
    }
    found, wanted = structure(params), jax.jit(lambda p: structure(p))(params)
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    assert all(isinstance(x, jax.Array) and x.dtype == dtype for x in jax.tree.leaves(found))
    close = 1000 * np.finfo(dtype).eps
    for name in "AQCR":
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), close)
    stds = np.sqrt(np.diag(wanted.start.cov))
    apart = np.abs(np.asarray(found.start.cov) - np.asarray(wanted.start.cov))
    assert stds[4:].all() and (apart <= close * np.outer(stds, stds)).all()


@pytest.mark.parametrize("sign", [-1, 1])
def test_stable_coefficients(sign):
    for free in np.random.default_rng(0).normal(size=(5, 4)) * 2:
        a = np.asarray(Stable(np.zeros(4), sign).constrain(jax.numpy.asarray(free)))
        assert (np.abs(np.roots(np.r_[1, sign * a])) < 1).all()
        np.testing.assert_allclose(Stable(a, sign).free(np), free, 1e-8)


@pytest.mark.slow
def test_components_of_a_sum_match_least_squares():
    times = np.sort(np.random.default_rng(0).uniform(0, 30, 60))
    waves = [f(2 * np.pi * k * times / 7) for k in (1, 2) for f in (np.cos, np.sin)]
    X = np.stack([np.ones(60), times, *waves], 1)
    y = X @ [5, 0.3, 1, 2, -1, 0.5] + 0.5 * np.random.default_rng(1).normal(size=60)
    structure = models.Trend(sigma=0, level_sigma=0) + models.Seasonal(7, 2, sigma=0)
    structure, params = structure + models.Noise(), {"noise": {"sigma": 0.5}}
    estimate = jf.smooth(structure(params), jf.Record(y, times, kind="sample"))
    parts = structure.components(params, estimate)
    assert list(parts) == ["trend", "seasonal"]
    beta, cov = np.linalg.lstsq(X, y)[0], 0.25 * np.linalg.inv(X.T @ X)
    for name, own in (("trend", slice(0, 2)), ("seasonal", slice(2, 6))):
        np.testing.assert_allclose(parts[name].mean, X[:, own] @ beta[own], atol=1e-8)
        variance = np.einsum("ki,ij,kj->k", X[:, own], cov[own, own], X[:, own])
        np.testing.assert_allclose(parts[name].std, np.sqrt(variance), 1e-7)


EVERYTHING = (
    models.Level()
    + models.Trend()
    + models.OrnsteinUhlenbeck()
    + models.OrnsteinUhlenbeck()
    + models.Matern52()
    + models.Oscillator()
    + models.Seasonal(None)
    + models.CARMA(3, 2)
    + models.PaperExample()
    + models.Constant()
    + models.Noise()
)


def test_starts_agree_for_every_kind_and_follow_the_units():
    times = np.arange(400) / 2
    rate = 10 + np.sin(2 * np.pi * times / 20) + 0.1 * np.random.default_rng(0).normal(size=400)
    rises = np.r_[np.nan, rate[1:] / 2]
    meter = np.nancumsum(rises) + 1e6
    meter[200:] -= 1e6
    records = [
        jf.Record(np.r_[np.nan, rate[1:]], times, kind="sample"),
        jf.Record(rises, times, kind="increment"),
        jf.Record(meter, times, kind="total", reset=np.arange(400) == 200),
    ]
    for record in records:
        start = EVERYTHING.start(record)
        assert abs(start["constant"]["mean"] - 10) < 0.02
        assert start["ou"]["timescale"].value != start["ou2"]["timescale"].value
        assert abs(models.Oscillator().start(record)["oscillator"]["period"].value - 20) < 1
    start = EVERYTHING.start(records[0])
    other = EVERYTHING.start(jf.Record(records[0].values * 1e3, times * 4, kind="sample"))
    for name, key, ratio in [
        ("level", "sigma", 500),
        ("ou", "timescale", 4),
        ("noise", "sigma", 1e3),
    ]:
        np.testing.assert_allclose(other[name][key].value / start[name][key].value, ratio)


def test_given_parameters_are_held_or_start_there():
    structure = models.OrnsteinUhlenbeck(std=2, timescale=jf.Between(3, 1, 9)) + models.Noise(
        sigma=1
    )
    start = structure.start(jf.Record([1.0, 2.0, 4.0], [0, 1, 2], kind="sample"))
    assert list(start) == ["ou"] and list(start["ou"]) == ["timescale"]
    assert start["ou"]["timescale"].high == 9


@pytest.mark.slow
def test_arma_with_gaps_agrees_with_statsmodels():
    structure = models.ARMA(2, 1) + models.Constant()
    for seed, (ar, ma) in enumerate([([0.5, -0.3], 0.4), ([1.5, -0.6], -0.3), ([-0.2, 0.6], 0.7)]):
        rng = np.random.default_rng(seed)
        polynomials = np.r_[1, -np.array(ar)], [1, ma]
        y = 10 + arma_generate_sample(*polynomials, 400, 2, rng.standard_normal, burnin=200)
        y[rng.random(400) < 0.2] = np.nan
        result = structure.fit(jf.Record(y))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {"pgtol": 1e-9, "factr": 10, "maxiter": 500}
            peer = ARIMA(y, order=(2, 0, 1)).fit(cov_type="approx", method_kwargs=options)
        assert result.converged and abs(result.log_likelihood - peer.llf) < 1e-5
        arma, errors = result.params["arma"], result.stderr["arma"]
        found = np.r_[result.params["constant"]["mean"], arma["ar"], arma["ma"], arma["sigma"] ** 2]
        np.testing.assert_allclose(found, peer.params, atol=2e-3)
        np.testing.assert_allclose(np.r_[errors["ar"], errors["ma"]], peer.bse[1:4], 1e-2)


@pytest.mark.slow
def test_intervals_cover_the_truth_in_the_papers_example():
    path = pathlib.Path(__file__).parents[2] / "benchmarks" / "intervals.py"
    spec = importlib.util.spec_from_file_location("intervals", path)
    spec.loader.exec_module(intervals := importlib.util.module_from_spec(spec))
    converged, figures = intervals.measure(intervals.records(200, 0.25)[0])
    assert converged == 200
    for coverage, *_ in figures.values():
        assert abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)


SAMPLES = jf.Record([1.0, 2.0, 4.0], [0, 1, 2], kind="sample")
MIXED = models.Level() + models.ARMA(1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: MIXED.start(jf.Record(LAGS, LAGS, kind="total")), "no totals"),
        (lambda: MIXED.start(jf.Record([1, 2, 4], [0, 1, 3], kind="sample")), "leave kind"),
        (lambda: models.Level().start(jf.Record([1.0, 2.0, 4.0], kind="total")), "needs times"),
        (lambda: models.Level() + 1, "ready-made"),
        (lambda: models.Level(sigma=-1), "not be negative"),
        (lambda: models.Seasonal(0), "above zero"),
        (lambda: models.Seasonal(7, 0), "harmonics"),
        (lambda: models.CARMA(1, 1), "less than p"),
        (lambda: models.ARMA(2, ar=[0.5]), "shape"),
        (lambda: models.ARMA(-1), "whole number"),
        (lambda: models.Level()({}), "sigma"),
        (lambda: models.Level()({"levle": {"sigma": 1.0}}), "keys among"),
        (lambda: models.Level().start(jf.Record([1.0, 2.0, 4.0], [0, 1, 2])), "times and a kind"),
        (lambda: models.Level().start(jf.Record([1.0], [0], kind="total")), "too few"),
        (lambda: models.ARMA(1).start(jf.Record(np.ones((5, 2)))), "one channel"),
        (lambda: models.ARMA(1, ar=[1.0], sigma=1)(), "not stationary.*differences"),
        (lambda: models.ARMA(2, sigma=1)({"arma": {"ar": [0.7, 0.6]}}), "unit circle"),
        (lambda: models.CARMA(3, ar=[1, 1, 5], sigma=1)(), "left half plane"),
        (lambda: models.Oscillator(std=1, period=2, damping=0)(), "use Seasonal"),
        (lambda: models.VAR(ar=[np.eye(2)], sigma=[1, 1], correlation=[0])(), "not stationary"),
        (lambda: models.VAR(ar=[np.eye(3)], sigma=[1, 1], correlation=[0])(), "must have shape"),
        (lambda: models.VAR() + models.ARMA(1), "several channels"),
        (lambda: models.VAR().start(SAMPLES), "two channels"),
        (lambda: models.DynamicFactor(2).start(jf.Record(np.eye(5, 2))), "fewer than"),
        (lambda: models.Noise(sigma=[1, 2])(), "must have shape"),
        (lambda: models.Regression().start(SAMPLES), "needs inputs"),
        (lambda: models.ARMA(1).start(jf.Record(LAGS, inputs=LAGS)), "Add Regression"),
        (lambda: jax.jit(models.Level().start)(SAMPLES), "traced"),
        (lambda: models.Level(sigma=1).components({}, SAMPLES), "what smooth returns"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
