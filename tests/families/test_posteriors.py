"""Estimates with families, against exact posteriors."""

import json
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from exact_grid import DENSITIES, assumed_density, family, moments, ornstein_uhlenbeck
from scipy import stats

import jaxfuse as jf
from jaxfuse.families import Gaussian, Poisson, StudentT

slow = pytest.mark.slow
KNOWN = Path(__file__).parents[3] / "shared/beyond/cases.json"
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.05, 1.5, 40))
RATE, STD, LEVEL = 0.3, 0.8, 1.0
PROCESS = jf.ContinuousModel.from_covariances(
    -RATE, 2 * RATE * STD**2, 1.0, 0.0, state_offset=RATE * LEVEL
)
COUNTS = jf.GeneralisedModel(PROCESS, Poisson(2.0))
UNEVEN = {
    "Poisson": ({"exposure": 2.0}, lambda rng, s: rng.poisson(2 * np.exp(s))),
    "Binomial": ({"trials": 3.0}, lambda rng, s: rng.binomial(3, 1 / (1 + np.exp(-s)))),
    "NegativeBinomial": ({"size": 2.0}, lambda rng, s: rng.poisson(rng.gamma(2, np.exp(s) / 2))),
    "Gamma": ({"shape": 3.0}, lambda rng, s: rng.gamma(3, np.exp(s) / 3)),
    "Censored": ({"scale": 0.4, "high": 1.3}, lambda rng, s: rng.normal(s, 0.4).clip(max=1.3)),
    "StudentT": ({"df": 4.0, "scale": 0.7}, lambda rng, s: rng.normal(s, 0.5) + 30 * (s > 1.9)),
}


def case(name, solve=ornstein_uhlenbeck):
    """A record with gaps, and its exact posterior."""
    (arguments, draw), rng = UNEVEN[name], np.random.default_rng(1)
    y = draw(rng, LEVEL + np.sin(TIMES / 2)).astype(float)
    y[[5, 17, 18, 19]] = np.nan
    density = partial(DENSITIES[name], **arguments)
    exact = solve(density, y, TIMES, RATE, STD, LEVEL)
    return jf.Record(y, TIMES, kind="sample"), *exact


def assert_near(found, exact, in_mean=0.02, in_std=0.05):
    assert abs((np.asarray(found.mean)[:, 0] - exact[0]) / exact[1]).max() < in_mean
    assert abs(np.asarray(found.std)[:, 0] / exact[1] - 1).max() < in_std


@pytest.mark.parametrize("name", ["Poisson", *(pytest.param(n, marks=slow) for n in [*UNEVEN][1:])])
def test_the_smoother_at_uneven_times(name):
    record, smoothed, likelihood = case(name)
    found = jf.smooth(jf.GeneralisedModel(PROCESS, family(name, **UNEVEN[name][0])), record)
    assert found.converged and found.ok and 1 < found.rounds < 30
    assert_near(found, smoothed)
    assert abs(found.log_likelihood - likelihood) < 0.05
    assert (np.isnan(found.weights) == np.isnan(record.values)).all()


def test_counts_are_imputed_on_their_own_scale_at_any_time():
    record, (mean, std), _ = case("Poisson")
    rows = [18, 3, 5]
    kept = np.flatnonzero(record.observed)
    shorter = jf.Record(record.values[kept], TIMES[kept], kind="sample")
    found = jf.impute(COUNTS, shorter, at=TIMES[rows])
    law = stats.lognorm(std[rows], scale=2 * np.exp(mean[rows]))
    wanted = np.stack([law.mean(), law.std(), *law.interval(0.95)], 1)
    np.testing.assert_allclose(found.to_pandas(), wanted, 0.02)
    (band,) = [x for x in jf.plot.estimate(found).collections if x.get_label() == "95% band"]
    np.testing.assert_allclose(band.get_paths()[0].vertices[:, 1].min(), found.low.min())


@slow
def test_the_filter_and_its_stream(tmp_path):
    record, filtered, likelihood = case("Poisson", assumed_density)
    whole = jf.forward_filter(COUNTS, record)
    assert_near(whole, filtered, 1e-3, 1e-3)
    assert abs(whole.log_likelihood - likelihood) < 1e-3
    mean, variance = (np.asarray(x) for x in (whole.predicted.mean, whole.predicted.cov[..., 0]))
    np.testing.assert_allclose(whole.innovations, record.values - 2 * np.exp(mean + variance / 2))
    first, second = (
        jf.Record(record.values[rows], TIMES[rows], kind="sample")
        for rows in (slice(20), slice(20, None))
    )
    jf.forward_filter(COUNTS, first).state.save(tmp_path / "state")
    rest = jf.forward_filter(COUNTS, second, start=jf.FilterState.load(tmp_path / "state"))
    for name in ("mean", "cov", "standardised_innovations"):
        np.testing.assert_allclose(getattr(rest, name), getattr(whole, name)[20:], 0, 1e-6)
    np.testing.assert_allclose(rest.log_likelihood, whole.log_likelihood, 0, 1e-6)


@slow
def test_draws_of_the_state_have_the_posterior():
    record, (mean, std), _ = case("Poisson")
    draws = np.asarray(jf.sample(COUNTS, record, jax.random.key(0), paths=4000))[..., 0]
    assert abs((draws.mean(0) - mean) / std).max() < 0.07
    assert abs(draws.std(0) / std - 1).max() < 0.05


# Each row is a reading, and the mean and standard deviation of its signal's prior.
HARD = {
    "Poisson": (
        {"exposure": 1.0},
        [(50_000, 8, 3), (0, 0, 6), (0, 6, 1), (3000, 0, 0.1), (1, -12, 2), (5, 1, 1e-5)],
    ),
    "Binomial": ({"trials": 1000.0}, [(0, 0, 4), (1000, -3, 0.3), (500, 5, 4), (1, 0, 3)]),
    "Censored": (
        {"scale": 1e-3, "low": 0.0},
        [(0, 0, 1), (0, 0.7, 1), (0, 6, 1), (0, -3.7, 1), (0, -9, 1), (0.4, 3, 1)],
    ),
    "StudentT": (
        {"df": 3.0, "scale": 0.01},
        [(0.5, 0, 1), (3, 0, 1), (5.5, 0, 1), (6.5, 0, 1), (1e4, 0, 1), (0.02, 0, 0.01)],
    ),
    "Multipath": (
        {"scale": 0.01, "delay": 0.5},
        [(0, 0, 1), (1, 0, 0.5), (2, 0, 0.3), (0, 0, 3e-3)],
    ),
}


@slow
@pytest.mark.parametrize("name", HARD)
def test_densities_that_are_sharp_or_far_off_or_have_two_peaks(name):
    """The rows are independent, so EP is exact, but that it never widens a prior."""
    arguments, (y, mean, std) = HARD[name][0], np.array(HARD[name][1], float).T
    linear = jf.DiscreteModel.from_covariances(
        0.0, 1.0, std[:, None, None], 0.0, output_offset=mean[:, None]
    )
    found = jf.smooth(jf.GeneralisedModel(linear, family(name, **arguments)), jf.Record(y))
    grid = np.r_[np.arange(-12, 12, 1e-4), np.arange(12, 90, 1e-2)]
    with np.errstate(all="ignore"):
        logs = DENSITIES[name](y[:, None], mean[:, None] + std[:, None] * grid, **arguments)
    logs = np.nan_to_num(logs, nan=-np.inf) + stats.norm.logpdf(grid) + np.log(np.gradient(grid))
    weights = np.exp(logs - logs.max(1, keepdims=True))
    centre, spread = moments(grid, weights)
    assert_near(found, (centre, np.minimum(spread, 1)), 2e-3, 2e-3)
    assert abs(found.log_likelihood - (logs.max(1) + np.log(weights.sum(1))).sum()) < 2e-3


@slow
def test_a_track_with_outliers():
    rng, axes = np.random.default_rng(0), np.eye(2)
    times = np.cumsum(rng.uniform(0.5, 1.5, 600))

    def track(R, prior="diffuse"):
        A, Q, C = (np.kron(x, axes) for x in ([[0, 1], [0, 0]], [[0, 0], [0, 0.1]], [[1, 0]]))
        return jf.ContinuousModel.from_covariances(A, Q, C, R * axes, prior=prior)

    known = track(4.0, jf.Prior(np.zeros(4), np.eye(4)))
    states, clean = jf.simulate(known, times, jax.random.key(0), kind="sample")
    far = rng.random(600) < 0.05
    record = clean.with_values(clean.values + far[:, None] * rng.choice([-60, 25, 1e4], (600, 2)))
    found = jf.smooth(jf.GeneralisedModel(track(0.0), StudentT(4.0, 2.0)), record)
    best, miss = (np.asarray(x.mean - states)[:, :2] for x in (jf.smooth(track(4.0), clean), found))
    assert np.linalg.norm(miss) < 1.15 * np.linalg.norm(best)
    assert np.mean(abs(miss) < 1.96 * np.asarray(found.std)[:, :2]) > 0.9
    weights = np.asarray(found.weights)
    assert weights[far].max() < 0.1 < weights[~far].min()


@slow
def test_gaussian_totals_and_inputs_beside_a_family():
    """With a vast df, Student's t is Gaussian, so the linear smoother knows the answer."""

    def linear(variance):
        A, C = [[0, 1], [0, -0.5]], [[1, 0], [1, 1]]
        prior = jf.Prior(diffuse=[True, False])
        return jf.ContinuousModel.from_covariances(
            A, np.eye(2), C, np.diag([0.3, variance]), Du=[[0], [2]], prior=prior
        )

    rng = np.random.default_rng(0)
    values, inputs = rng.normal(size=(2, 12, 2)).cumsum(1), rng.normal(size=(12, 1))
    values[0, 3:6, 0] = values[1, [0, 7], 1] = np.nan
    record = jf.Record(values, TIMES[:12], kind=["total", "sample"], inputs=inputs, error=[0.1, 0])
    model = jf.GeneralisedModel(linear(0.0), [Gaussian(), StudentT(1e9, 0.5)], "laplace")
    found, wanted = jf.impute(model, record), jf.impute(linear(0.25), record)
    for name in ("mean", "std", "rate"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), 0, 1e-6)
    found, wanted = jf.forward_filter(model, record), jf.forward_filter(linear(0.25), record)
    np.testing.assert_allclose(found.mean[:, 2:], wanted.mean[:, 2:], 0, 1e-6)
    np.testing.assert_allclose(found.log_likelihood, wanted.log_likelihood, 0, 1e-6)


@slow
def test_long_runs_at_a_tight_limit():
    walks = np.random.default_rng(0).normal(0, 0.3, (3, 300, 1)).cumsum(1)
    level = jf.DiscreteModel.from_covariances(1.0, 0.09, 1.0, 0.0, prior=jf.Prior(0.0, 1.0))
    model = jf.GeneralisedModel(level, jf.families.Censored(0.01, low=0.0))
    found, hidden = jf.smooth(model, jf.Record(walks.clip(0))), walks < 0
    assert found.converged.all() and hidden.mean() > 0.5
    assert np.mean((abs(found.mean - walks) < 1.96 * found.std)[hidden]) > 0.85


def test_a_loop_that_cannot_settle_says_so():
    """Counts of zero put no lower bound on a diffuse level."""
    level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 0.0, prior="diffuse")
    model = jf.GeneralisedModel(level, Poisson(), "laplace", max_rounds=40)
    record = jf.Record([[[3], [5]], [[0], [0]]])
    with pytest.warns(RuntimeWarning, match=r"path \[1\]: the approximation did not converge"):
        found = jf.smooth(model, record)
    assert found.converged.tolist() == found.ok.tolist() == [True, False]
    assert found.rounds[0] < found.rounds[1] == 40 and "did not converge" in found.message[1]
    np.testing.assert_allclose([found.mean[0, 0, 0], found.cov[0, 0, 0, 0]], [np.log(4), 1 / 8])
    assert np.isnan(found.std[1]).all() and np.isnan(found.log_likelihood[1])
    with pytest.raises(ValueError, match=r"path \[1\]: the approximation did not converge"):
        jf.log_likelihood(model, record)


@slow
def test_bad_input_under_a_trace_fails_its_own_path():
    @jax.vmap
    def smooth(y, R, exposure):
        linear = jf.DiscreteModel.from_covariances(0.5, 1.0, 1.0, R)
        return jf.smooth(jf.GeneralisedModel(linear, Poisson(exposure), "laplace"), jf.Record(y))

    y = np.array([[1.0, 2.0], [1.0, -2.0], [1.0, 2.0], [1.0, 2.0]])
    found = smooth(y, np.array([0.0, 0.0, 1.0, 0.0]), np.array([1.0, 1.0, 1.0, -1.0]))
    assert found.ok.tolist() == [True, False, False, False] and np.isnan(found.mean[1:]).all()
    assert "at row 1 that its family cannot give" in found.message[1]
    assert all("noise in R" in words for words in found.message[2:])


@slow
@pytest.mark.skipif(not KNOWN.exists(), reason="other people's data")
def test_laplace_gives_the_numbers_of_kfas():
    known = json.loads(KNOWN.read_text())["poisson_van_seasonal"]
    C, start = np.array(known["C"], float), known["prior"]
    prior = jf.Prior(start["mean"] + np.zeros(C.shape[-1]), start["cov"], start["diffuse"])
    linear = jf.DiscreteModel.from_covariances(known["A"], known["Q"], C, 0.0, prior=prior)
    model = jf.GeneralisedModel(linear, family(known["family"][0], **known["family"][1]), "laplace")
    found, wanted = jf.smooth(model, jf.Record(np.array(known["y"], float))), known["laplace"]
    np.testing.assert_allclose(
        (C * np.asarray(found.mean)[:, None]).sum(-1), wanted["mean"], 0, 1e-6
    )
    np.testing.assert_allclose(((C @ np.asarray(found.cov)) * C).sum(-1), wanted["var"], 1e-6)
    np.testing.assert_allclose(found.log_likelihood, wanted["log_likelihood"], 0, 1e-6)
