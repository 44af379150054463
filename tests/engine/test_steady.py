"""Long even stretches, in which the kernel stops computing covariances."""

import jax
import numpy as np
import pytest
from cases import distance
from oracle import Oracle
from problems import build, random_problem
from test_gradients import summary

import jaxfuse as jf

slow = pytest.mark.slow
pytestmark = pytest.mark.optimised


def stretches(rows=150, kinds=None, n=7, **features):
    """A plant that forgets within 20 rows: all read, then a gap, then one channel alone."""
    p = random_problem(0, n, 2, kinds, rows, **features)
    p["values"] = np.random.default_rng(0).normal(size=(rows, 2))
    p["values"][50:90], p["values"][90:, 0] = np.nan, np.nan
    if kinds:
        return p | {"times": 8.0 * np.arange(rows)}
    return p | {"A": 0.3 * p["A"], "S": 0.3 * p["S"]}


def error_of(p):
    estimate, expected = jf.smooth(*build(p)), Oracle(p).smooth()
    apart = abs(float(estimate.log_likelihood) / expected.log_likelihood - 1)
    return max(distance(estimate, expected.mean, expected.cov), apart)


@pytest.mark.parametrize(
    "features",
    [
        {"inputs": 1},
        pytest.param({"prior": "part"}, marks=slow),
        pytest.param({"kinds": ("sample", "total")}, marks=slow),
        pytest.param({"n": 36}, marks=slow),
    ],
    ids=str,
)
def test_steady_stretches_are_exact(features):
    assert error_of(stretches(**features)) < 1e-10


@slow
def test_a_coefficient_that_changes_ends_the_stretch():
    p = stretches()
    p["Q"] = p["Q"] * np.where(np.arange(150) == 35, 2, 1)[:, None, None]
    assert error_of(p) < 1e-10


def test_equal_variances_are_not_enough():
    """With no noise and no readings, this A only flips the sign of a correlation."""
    A, cov = np.diag([1.0, -1.0, *[1.0] * 5]), 0.5 + 0.5 * np.eye(7)
    model = jf.DiscreteModel.from_covariances(
        A, 0 * A, np.ones((1, 7)), 1.0, prior=jf.Prior(cov=cov)
    )
    found = jf.smooth(model, jf.Record(np.full(150, np.nan))).cov[:, 0, 1]
    np.testing.assert_array_equal(found, 0.5 * (-1.0) ** np.arange(150))


@slow
def test_gradients_through_steady_stretches():
    p, h = stretches(149), 1e-5

    def line(step):
        return p | {"A": (1 + step) * p["A"], "C": (1 - step) * p["C"]}

    def found(step):
        return summary(jf.smooth(*build(line(step))))[::2]

    low, high = (summary(Oracle(line(step)).smooth())[::2] for step in (-h, h))
    np.testing.assert_allclose(jax.jit(jax.jacrev(found))(0.0), (high - low) / (2 * h), rtol=1e-6)


@slow
def test_a_covariance_may_stand_still_while_its_derivative_moves():
    """The prior is stationary only where the step is zero, and the record starts with a gap."""
    p, h = stretches(prior="given"), 1e-3
    del p["S"]
    p |= {"A": 0.99 * np.eye(7), "Q": (1 - 0.99**2) * np.eye(7), "cov": np.eye(7)}
    p["values"][:30] = np.nan

    def line(step):
        return p | {"Q": (1 + step) * p["Q"]}

    low, middle, high = (Oracle(line(step)).smooth().log_likelihood for step in (-h, 0, h))
    curvature = jax.jit(jax.hessian(lambda step: jf.log_likelihood(*build(line(step)))))(0.0)
    assert float(curvature) == pytest.approx((low - 2 * middle + high) / h**2, rel=1e-5)
