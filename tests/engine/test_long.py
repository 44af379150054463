"""The layouts that only long records and wide models reach."""

import jax
import numpy as np
import pytest
from cases import distance
from exact import smooth_exactly
from oracle import Oracle
from problems import build, design, model_of, random_problem, record_of
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxfuse as jf


def discrete(n, m, rows, seed=0):
    p = random_problem(seed, n, m, rows=rows, prior="given")
    return {key: value for key, value in p.items() if key != "S"}


def by_statsmodels(p):
    n, m = len(p["A"]), len(p["C"])
    peer = KalmanSmoother(m, n, transition=p["A"], design=p["C"], selection=np.eye(n), tolerance=0)
    peer.bind(np.ascontiguousarray(p["values"]))
    peer["state_cov"], peer["state_intercept"] = p["Q"], p["state_offset"][:, None]
    peer["obs_cov"], peer["obs_intercept"] = p["R"], p["output_offset"][:, None]
    peer.initialize_known(p["mean"], p["cov"])
    result = peer.smooth()
    return result.smoothed_state.T, result.smoothed_state_cov.T, result.llf


@pytest.mark.parametrize(
    ("n", "m", "rows"),
    [
        (2, 1, 33_001),
        (13, 4, 300),
        *(
            pytest.param(*size, marks=pytest.mark.slow)
            for size in [(32, 1, 257), (20, 40, 60), (45, 9, 40)]
        ),
    ],
)
@pytest.mark.optimised
def test_against_statsmodels(n, m, rows):
    p = discrete(n, m, rows)
    mean, cov, likelihood = by_statsmodels(p)
    estimate = jf.smooth(*build(p))
    assert distance(estimate, mean, cov) < 1e-8
    assert float(estimate.log_likelihood) == pytest.approx(likelihood, rel=1e-11)
    assert float(jf.log_likelihood(*build(p))) == pytest.approx(likelihood, rel=1e-11)


@pytest.mark.slow
def test_a_wide_model_with_a_huge_prior_loses_nothing():
    p = discrete(13, 4, 300)
    p["values"][:5], p["cov"] = np.nan, 1e9 * np.eye(13)
    del p["state_offset"], p["output_offset"]
    p["R"] = p["R"] * np.eye(4)
    expected = smooth_exactly(p)
    for smooth in (jf.smooth, jax.jit(jf.smooth)):
        assert distance(smooth(*build(p)), expected.mean, expected.cov) < 1e-9


@pytest.mark.slow
@pytest.mark.optimised
def test_a_wide_model_with_every_feature():
    p = design("meters", n=11, rows=256)
    estimate, expected = jf.smooth(*build(p)), Oracle(p, p["times"][[0, 100, 255]]).smooth()
    np.testing.assert_allclose(estimate.mean[np.array([0, 100, 255])], expected.mean, atol=1e-8)
    np.testing.assert_allclose(estimate.cov[np.array([0, 100, 255])], expected.cov, atol=1e-8)
    assert float(estimate.log_likelihood) == pytest.approx(expected.log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["meters", "stacked"])
def test_blocks_equal_one_pass(name):
    model, record = build(design(name, rows=16_411))
    expected = jf.smooth(model, record, parallel=False)
    estimate = jf.smooth(model, record, parallel=True)
    assert distance(estimate, expected.mean, expected.cov) < 1e-8
    assert float(estimate.log_likelihood) == pytest.approx(
        float(expected.log_likelihood), rel=1e-11
    )


@pytest.mark.slow
def test_few_distinct_steps():
    p = design("mixed", rows=520)
    p["times"] = np.cumsum(np.random.default_rng(0).choice([0.25, 0.5, 2.0], 520))
    assert record_of(p).clock.index is not None
    rows = np.array([1, 300, 519])
    estimate, expected = jf.smooth(*build(p)), Oracle(p, p["times"][rows]).smooth()
    np.testing.assert_allclose(estimate.mean[rows], expected.mean, atol=1e-8)
    assert float(estimate.log_likelihood) == pytest.approx(expected.log_likelihood, rel=1e-10)


@pytest.mark.slow
def test_gradient_on_uneven_times_far_from_zero():
    p = random_problem(0, 3, kinds=("sample", "sample"), rows=20_000)
    p["values"] += (p["C"] @ np.linalg.solve(-p["A"], 1e5 * p["state_offset"]))[None]
    p["state_offset"] *= 1e5

    def likelihood(scale, parallel=None):
        return jf.log_likelihood(
            model_of(p | {"Q": scale * p["Q"]}), record_of(p), parallel=parallel
        )

    value, slope = jax.value_and_grad(likelihood)(1.0)
    low, middle, high = (float(likelihood(1 + h, False)) for h in (-1e-4, 0, 1e-4))
    assert float(value) == pytest.approx(middle, abs=1e-5)
    assert float(likelihood(1.0)) == pytest.approx(middle, abs=1e-5)
    assert float(slope) == pytest.approx((high - low) / 2e-4, rel=1e-5)


@pytest.mark.optimised
def test_steps_from_tiny_to_huge_against_a_closed_form():
    rng, rate, noise = np.random.default_rng(0), 0.7, 0.2
    times, values = np.cumsum(10 ** rng.uniform(-4, 3, 17_001)), rng.normal(size=17_001)
    mean, variance, expected = 0.0, 1.0, 0.0
    for kept, value in zip(np.exp(-rate * np.diff(times, prepend=0)), values, strict=True):
        mean, variance = kept * mean, 1 + kept**2 * (variance - 1)
        spread = variance + noise
        expected -= (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * noise / spread
    model = jf.ContinuousModel.from_covariances(-rate, 2 * rate, 1.0, noise)
    found = jf.log_likelihood(model, jf.Record(values, times, kind="sample"))
    assert float(found) == pytest.approx(expected, rel=1e-12)
