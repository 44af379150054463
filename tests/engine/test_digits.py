"""Problems that need more digits than a double has. The kernel goes on with more, at run time."""

import jax
import numpy as np
import pytest
from exact import slopes_exactly, smooth_exactly
from problems import build
from scipy import signal

import jaxfuse as jf


def companion(polynomial, q, gap=100):
    """An autoregression with close roots, across a gap."""
    n, rows = len(polynomial) - 1, 100 + gap
    values = np.sin(np.arange(rows) / 20) + 0.1 * np.random.default_rng(0).normal(size=rows)
    values[50 : 50 + gap] = np.nan
    p = {"A": np.r_[-polynomial[None, 1:], np.eye(n)[:-1]], "Q": np.diag(q * np.eye(n)[0])}
    return p | {
        "C": np.eye(1, n),
        "R": 0.01 * np.eye(1),
        "cov": np.eye(n),
        "values": values[:, None],
    }


def low_pass(order, corner):
    polynomial = signal.butter(order, corner)[1]
    return companion(polynomial, 50 * polynomial.sum() ** 2)


def vague(seed):
    """Priors up to 1e20, beside readings that are very precise or exact."""
    rng = np.random.default_rng(seed)
    A, root, C = 0.5 * rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    if rng.random() < 0.4:
        A = np.triu(A, 1) + np.diag(rng.choice([1, 0.5, 0], 3))
    if rng.random() < 0.4:
        root *= np.array([0, rng.integers(2), 1.0])[:, None]
    if rng.random() < 0.4:
        C = np.eye(3)[rng.permutation(3)[:2]]
    noises = np.array([rng.choice([1, 1e-6, 1e-12]), rng.choice([1, 1e-6, 1e-12, 0])])
    x, values = rng.normal(size=3), []
    for _ in range(12):
        values.append(
            np.where(rng.random(2) < 0.3, np.nan, C @ x + noises**0.5 * rng.normal(size=2))
        )
        x = A @ x + root @ rng.normal(size=3)
    p = {"A": A, "Q": root @ root.T, "C": C, "R": np.diag(noises), "values": np.array(values)}
    return p | {"cov": 10.0 ** rng.choice([0, 4, 7, 10, 14, 20]) * np.eye(3)}


def skewed(seed, digits=7):
    """A plain model, in coordinates whose condition number has up to so many digits."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(2))
    T = left * 10 ** (-rng.uniform(1, digits) * np.array([0, 0.5, 1])) @ right
    A, values, inverse = rng.normal(size=(3, 3)), rng.normal(size=(30, 1)), np.linalg.inv(T)
    values[10:15], cov = np.nan, np.triu(T @ T.T) + np.triu(T @ T.T, 1).T
    p = {"A": T @ (0.9 * A / abs(np.linalg.eigvals(A)).max()) @ inverse, "Q": cov, "cov": cov}
    return p | {"C": rng.normal(size=(1, 3)) @ inverse, "R": np.eye(1), "values": values}


def worst_miss(p):
    """In standard deviations, each taken as at least 1e-6, and in nats."""
    expected, both = smooth_exactly(p), build(p)
    std = np.maximum(abs(np.diagonal(expected.cov, 0, 1, 2)) ** 0.5, 1e-6)
    estimate, means = jf.smooth(*both), jf.smooth(*both, covariance=False).mean
    return max(
        (abs(np.asarray([estimate.mean, means]) - expected.mean) / std).max(),
        (abs(np.asarray(estimate.cov) - expected.cov) / std[:, None] / std[:, :, None]).max(),
        abs(float(jf.log_likelihood(*both)) - expected.log_likelihood),
    )


COMPANIONS = {
    "AR(6)": companion(np.poly([0.9] * 6), 1e-4),
    "ARIMA(0,4,0)": companion(np.poly([1.0] * 4), 1e-4),
    "ARIMA(0,4,0) over a long gap": companion(np.poly([1.0] * 4), 1e-4, 1000),
    "ARIMA(0,8,0)": companion(np.poly([1.0] * 8), 1e-4),
    **{
        f"Butterworth{case}": low_pass(*case)
        for case in [(4, 0.01), (6, 0.03), (6, 0.02), (8, 0.01)]
    },
}


@pytest.mark.parametrize("name", COMPANIONS)
def test_companion_forms(name):
    assert worst_miss(COMPANIONS[name]) < 1e-7


def test_vague_priors_and_precise_readings():
    assert max(worst_miss(vague(seed)) for seed in range(150)) < 1e-3


def test_nearly_singular_coordinates():
    assert max(worst_miss(skewed(seed)) for seed in range(40)) < 1e-7


@jax.jit
def slopes(p):
    def summary(A):
        both = build(p | {"A": A})
        estimate = jf.smooth(*both)
        return jf.log_likelihood(*both), estimate.mean[:, 0].sum(), estimate.cov[:, 0, 0].sum()

    return [jax.grad(lambda A, k=k: summary(A)[k])(p["A"])[0, 1] for k in range(3)]


def exact_slopes(p):
    found = slopes_exactly(p, "A", np.outer(np.eye(3)[0], np.eye(3)[1]))
    return [found.log_likelihood, found.mean[:, 0].sum(), found.cov[:, 0, 0].sum()]


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(20))
def test_gradients_in_nearly_singular_coordinates(seed):
    np.testing.assert_allclose(slopes(skewed(seed)), exact_slopes(skewed(seed)), rtol=1e-6)


@pytest.mark.optimised
def test_gradients_under_a_huge_prior():
    p = skewed(3, 1) | {"cov": 1e9 * np.eye(3)}
    p["values"][:3] = np.nan
    assert worst_miss(p) < 1e-9
    np.testing.assert_allclose(slopes(p), exact_slopes(p), rtol=1e-9)


@pytest.mark.optimised
@pytest.mark.parametrize("digits", [3, 4, 5, 6, 11, 12, 13, 14, 16, 20, 24])
def test_the_slope_of_a_variance_loses_its_digits_twice(digits):
    p = skewed(3, 1) | {"cov": 10.0**digits * np.eye(3)}
    p["values"][:3] = np.nan
    np.testing.assert_allclose(slopes(p), exact_slopes(p), rtol=1e-5)


def test_a_vague_prior_before_the_first_reading_is_right_or_refused():
    p = {"A": np.array([[1, 1.0], [0, 1]]), "Q": np.diag([1e-2, 1e-4]), "C": np.eye(1, 2)}
    p |= {"R": 0.01 * np.eye(1), "values": np.sin(np.arange(12.0))[:, None]}
    p["values"][:2] = np.nan
    for digits in range(2, 30):
        assert worst_miss(p | {"cov": 10.0**digits * np.eye(2)}) < 1e-6, digits
    for digits in range(34, 56, 3):
        with pytest.raises(ValueError, match="float64 cannot carry"):
            jf.smooth(*build(p | {"cov": 10.0**digits * np.eye(2)}))


def test_what_is_still_in_doubt_is_a_fault_and_has_no_gradient():
    p = skewed(3, 1) | {"cov": 1e90 * np.eye(3)}
    assert np.isnan(slopes(p)).all()
    assert "float64 cannot carry" in jax.jit(jf.smooth)(*build(p)).message
