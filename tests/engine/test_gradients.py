"""Derivatives against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, build
from oracle import Oracle
from problems import design, model_of, record_of

import jaxfuse as jf

MOVING = ("A", "Q", "C", "R", "S", "Bu", "state_offset", "values", "times", "error", "inputs")


def summary(estimate):
    """One number each for the means, the covariances and the likelihood."""
    mean, cov = estimate.mean, estimate.cov
    weights = np.sin(1.0 + np.arange(cov.size))
    parts = mean.ravel() @ weights[: mean.size], cov.ravel() @ weights, estimate.log_likelihood
    return jnp.stack(parts)


def along_a_line(p):
    """The problem as a function of a step in a random direction that keeps it valid."""
    rng = np.random.default_rng(1)
    direction = {key: 0.1 * rng.normal(size=p[key].shape) for key in MOVING if key in p}
    for key in "QRS":
        direction[key] *= p[key] != 0
    for key in "QR":
        direction[key] += direction[key].swapaxes(-1, -2)
    if "diffuse" in p:
        direction["A"] *= p["A"] != 0
    return lambda step: p | {key: p[key] + step * change for key, change in direction.items()}


def slope_of_the_oracle(line, h=1e-5):
    return (summary(Oracle(line(h)).smooth()) - summary(Oracle(line(-h)).smooth())) / (2 * h)


def smoothed(line, **options):
    return lambda step: summary(jf.smooth(model_of(line(step)), record_of(line(step)), **options))


slow = pytest.mark.slow
pytestmark = pytest.mark.optimised


@pytest.fixture(autouse=True, params=["native", pytest.param("scan", marks=slow)])
def engine(request):
    """Each engine has derivatives of its own."""
    with jf.engine(request.param):
        yield request.param


@pytest.mark.parametrize(
    ("name", "parallel"),
    [
        ("discrete", False),
        ("meters", False),
        ("discrete", True),
        ("meters", True),
        ("mixed", False),
        ("stacked", False),
        ("discrete_stacked_diffuse", False),
    ],
)
def test_reverse_mode(name, parallel, engine):
    if parallel and engine == "native":
        pytest.skip("parallel=True is the scan's")
    line = along_a_line(design(name))
    slope = jax.jit(jax.jacrev(smoothed(line, parallel=parallel)))(0.0)
    np.testing.assert_allclose(slope, slope_of_the_oracle(line), rtol=1e-6)


@pytest.mark.parametrize("name", ["stacked", "discrete"])
def test_forward_mode(name):
    line = along_a_line(design(name))
    slope = jax.jit(jax.jacfwd(smoothed(line)))(0.0)
    np.testing.assert_allclose(slope, slope_of_the_oracle(line), rtol=1e-6)


def test_second_derivative():
    line, h = along_a_line(design("discrete", m=1)), 1e-3
    curvature = jax.jit(
        jax.hessian(lambda s: jf.log_likelihood(model_of(line(s)), record_of(line(s))))
    )
    low, middle, high = (Oracle(line(step)).smooth().log_likelihood for step in (-h, 0, h))
    assert float(curvature(0.0)) == pytest.approx((low - 2 * middle + high) / h**2, rel=1e-5)


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def weighted(problem, weights):
    """A weighted sum of the summary and the standard deviations, and its gradient in every leaf."""
    estimate = jf.smooth(*problem)
    return jnp.append(summary(estimate), estimate.std.sum()) @ weights, estimate.ok


def stretched(problem, step):
    """Each array times exp(rate * step). That keeps zeros, and Q, R and S one valid covariance."""
    rates = {"A": -0.3, "C": 0.7, "Q": 1.0, "R": 0.4, "S": 0.7, "cov": 0.5, "values": 0.6}

    def stretch(path, leaf):
        name = jax.tree_util.keystr(path[-1:], simple=True)
        return leaf * np.exp(rates.get(name, 0.2) * step) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map_with_path(stretch, problem)


def floats(tree):
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return np.concatenate([np.ravel(leaf) for leaf in leaves])


@pytest.mark.parametrize(
    ("name", "engine"),
    # The scan takes half a minute to compile each.
    [(name, "native") for name in CASES] + [pytest.param("known_start", "scan", marks=slow)],
    indirect=["engine"],
)
def test_gradient_is_finite_and_right(name, engine):
    problem, h = stretched(build(CASES[name]), 0.0), 1e-4
    (_, ok), gradient = weighted(problem, np.ones(4))
    assert ok and np.isfinite(floats(gradient)).all()

    def difference(function):
        """Of fourth order, since some cases turn fast."""
        far_low, low, high, far_high = (function(stretched(problem, k * h)) for k in (-2, -1, 1, 2))
        return (8 * (high - low) - (far_high - far_low)) / (12 * h)

    direction = np.nan_to_num(difference(floats))
    for weights in np.eye(4)[:3]:  # A standard deviation of zero has no slope to compare with.
        (value, _), gradient = weighted(problem, weights)
        wanted = difference(lambda moved, weights=weights: float(weighted(moved, weights)[0][0]))
        rounding = 1e-9 * abs(float(value))
        assert floats(gradient) @ direction == pytest.approx(wanted, rel=1e-6, abs=rounding)


def test_gradient_at_a_structural_zero():
    """Entries that are exactly zero leave the information singular, and still have a slope."""
    p = design("discrete", n=3, m=1) | {
        "A": np.diag([0.5, 0.7, -0.3]),
        "C": np.array([[0, 0, 1.0]]),
    }
    line = along_a_line(p)
    np.testing.assert_allclose(
        jax.jacrev(smoothed(line))(0.0), slope_of_the_oracle(line), rtol=1e-6
    )
