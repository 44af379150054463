"""Exact readings, and steps that no noise reaches."""

import jax
import numpy as np
import pytest
from cases import distance
from oracle import Oracle
from problems import build

import jaxfuse as jf

nan = np.nan
either_engine = pytest.mark.parametrize("parallel", [False, True])


def integrated_walk(order, turned=False, noise=0.0):
    """Noise enters the last state alone, and the first is read exactly."""
    rng = np.random.default_rng(order)
    T = rng.normal(size=(order, order)) if turned else np.eye(order)
    A, inverse = np.eye(order) + np.eye(order, k=1), np.linalg.inv(T)
    values = np.array([1.0, 1.5, 2.5, 2.0, nan, nan, 4.0, 3.0, 3.5, nan])[:, None]
    p = {"A": T @ A @ inverse, "Q": np.outer(T[:, -1], T[:, -1]), "C": inverse[:1]}
    return p | {"R": np.full((1, 1), noise), "values": values, "cov": 3 * T @ T.T}


@either_engine
@pytest.mark.parametrize("order", [2, 3])
def test_integrated_walk(order, parallel):
    for turned, noise in [(False, 0.0), (True, 0.0), (True, 1e-13)]:
        p = integrated_walk(order, turned, noise)
        estimate, expected = jf.smooth(*build(p), parallel=parallel), Oracle(p).smooth()
        np.testing.assert_allclose(estimate.mean, expected.mean, atol=1e-8)
        np.testing.assert_allclose(estimate.cov, expected.cov, atol=1e-8)
        assert float(estimate.log_likelihood) == pytest.approx(expected.log_likelihood)


@pytest.mark.slow
def test_integrated_walk_from_a_diffuse_start_and_by_two_filters():
    p = integrated_walk(2) | {"diffuse": np.ones(2, bool)}
    expected, both = Oracle(p).smooth(), build(p)
    for estimate in (
        jf.smooth(*both),
        jf.fuse(jf.forward_filter(*both), jf.backward_filter(*both)),
    ):
        assert distance(estimate, expected.mean, expected.cov) < 1e-8


@pytest.mark.slow
def test_gradient_through_a_singular_step():
    p = integrated_walk(2)
    slope = jax.grad(lambda q: jf.smooth(*build(p | {"Q": q * p["Q"]})).cov[4, 0, 0])(1.0)
    assert float(slope) == pytest.approx(Oracle(p).smooth().cov[4, 0, 0])  # It is linear in q.


@either_engine
def test_a_state_without_noise(parallel):
    line = jf.DiscreteModel.from_covariances(
        [[1, 1], [0, 1]], np.zeros((2, 2)), [[1, 0]], 0, prior=jf.Prior(cov=np.eye(2))
    )
    values = 0.1 + 0.7 * np.arange(10)
    estimate = jf.smooth(line, jf.Record(np.where(values < 1, nan, values)), parallel=parallel)
    np.testing.assert_allclose(estimate.mean, np.c_[values, np.full(10, 0.7)], atol=1e-10)
    np.testing.assert_allclose(estimate.cov, 0, atol=1e-12)
    values[7] += 1e-3
    with pytest.raises(ValueError, match="row 7 that contradicts"):
        jf.smooth(line, jf.Record(values), parallel=parallel)


@pytest.mark.slow
@either_engine
@pytest.mark.parametrize("kind", ["total", "sample"])
def test_an_exact_reading_that_repeats(kind, parallel):
    p = {"A": np.array([[-0.5, 2.0], [-1.0, -0.2]]), "Q": np.eye(2), "C": np.array([[0.3, 1.1]])}
    p |= {"R": np.zeros((1, 1)), "kind": kind, "times": np.array([0, 1, 1, 2, 2, 3.0])}
    values = np.array([0.5, 1.0, 1.0, nan, 2.0, 1.0])[:, None]
    once = np.where(np.arange(6)[:, None] == 2, nan, values)
    expected = Oracle(p | {"values": once}).smooth()
    estimate = jf.smooth(*build(p | {"values": values}), parallel=parallel)
    assert distance(estimate, expected.mean, expected.cov) < 1e-8
    assert float(estimate.log_likelihood) == pytest.approx(expected.log_likelihood)
    values[2] = 1.2
    with pytest.raises(ValueError, match="row 2 that contradicts"):
        jf.smooth(*build(p | {"values": values}), parallel=parallel)


def test_two_exact_sensors_of_one_state():
    model = jf.DiscreteModel.from_covariances(0.5, 1.0, [[1.0], [3.0]], np.zeros((2, 2)))
    estimate = jf.smooth(model, jf.Record([[0.1, 0.3], [nan, 0.6], [0.7, nan]]))
    np.testing.assert_allclose(estimate.mean[:, 0], [0.1, 0.2, 0.7])
    with pytest.raises(ValueError, match="row 1 that contradicts"):
        jf.smooth(model, jf.Record([[0.1, 0.3], [0.3, 0.6], [0.7, nan]]))


@pytest.mark.parametrize("theta", [0.5, 1.0, 2.0])
def test_one_noise_for_both_equations(theta):
    """ARMA(1, 1) in innovations form, where each reading reveals all of the next step's noise."""
    values = np.random.default_rng(0).normal(size=(40, 1))
    values[[3, 4, 17]] = nan
    B = 0.8 + theta
    p = {name: np.full((1, 1), x) for name, x in zip("AQCRS", (0.8, B * B, 1, 1, B), strict=True)}
    estimate = jf.smooth(jf.DiscreteModel(0.8, B, 1.0, 1.0), jf.Record(values))
    expected = Oracle(p | {"values": values}).smooth()
    np.testing.assert_allclose(estimate.mean, expected.mean, atol=1e-9)
    np.testing.assert_allclose(estimate.cov, expected.cov, atol=1e-9)
