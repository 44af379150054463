"""Smoothed noises and neighbours' covariances, against dense conditioning."""

import jax
import numpy as np
import pytest
from oracle import Oracle
from problems import build, design, model_of
from scipy import linalg

import jaxfuse as jf


def errors_of(oracle):
    """For each row, what its readings differ by from those of a sensor with no error."""
    errors = np.zeros_like(oracle.signal)
    for variable, _, first, row, j in oracle.readings:
        exact = oracle.y[row][j] - oracle.y[first][j] if first < row else oracle.sampled[row][j]
        errors[row, j] = variable - exact
    for j, anchors in oracle.anchors.items():
        for row, meter, _ in anchors:
            errors[row, j] = meter - oracle.y[row][j]
    return errors


def expected(problem):
    oracle = Oracle(problem)
    n, found = oracle.n, {}
    for k in range(len(oracle.rows) - 1):
        F, x, ahead = oracle.get("A", k), oracle.x[k], oracle.x[k + 1]
        if oracle.continuous:
            F = linalg.expm(F * (oracle.times[k + 1] - oracle.times[k]))
        w = ahead - F @ x
        w[:, 0] = 0  # The known terms.
        found.setdefault("cross_cov", []).append(oracle.condition(np.r_[ahead, x]).cov[:n, n:])
        found.setdefault("state_noise", []).append(oracle.condition(w).mean)
        found.setdefault("state_noise_cov", []).append(oracle.condition(w).cov)
    for sampled, signal, error in zip(
        oracle.sampled, oracle.signal, errors_of(oracle), strict=True
    ):
        v = oracle.condition((sampled - signal) * (oracle.kinds == "sample")[:, None] + error)
        found.setdefault("output_noise", []).append(v.mean)
        found.setdefault("output_noise_cov", []).append(v.cov)
    return found


def check(found, problem, path=...):
    for name, value in expected(problem).items():
        np.testing.assert_allclose(getattr(found, name)[path], value, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        *((name, "native") for name in ("discrete", "discrete_stacked_diffuse", "mixed", "meters")),
        pytest.param("meters", "scan", marks=pytest.mark.slow),
    ],
)
def test_noises_match_dense_conditioning(name, engine):
    problem = design(name, error=True)
    with jf.engine(engine):
        check(jf.smooth_noises(*build(problem)), problem)


def test_an_outlier_shows_when_the_noise_is_given_as_an_error():
    y, D = 50.0 * (np.arange(9) == 4), np.diff(np.eye(9), axis=0)
    walk = jf.DiscreteModel.from_covariances(1.0, 0.1, 1.0, 0.0, prior="diffuse")
    found = jf.smooth_noises(walk, jf.Record(y, error=1.0)).output_noise[:, 0]
    np.testing.assert_allclose(found, y - np.linalg.solve(np.eye(9) + D.T @ D / 0.1, y), atol=1e-10)


def test_a_model_in_innovations_form():
    problem = design("discrete", 1)
    problem["Q"] = problem["S"] @ np.linalg.solve(problem["R"], problem["S"].T)
    check(jf.smooth_noises(*build(problem)), problem)


def test_covariances_keep_their_digits_beside_a_large_level():
    problem = design("discrete")
    model, record = build(problem)
    shifted = jf.smooth_noises(model, record.with_values(problem["values"] + 1e7))
    np.testing.assert_allclose(shifted.cross_cov, expected(problem)["cross_cov"], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("shared_gaps", [True, False])
def test_many_paths_under_jit(shared_gaps):
    problem = design("discrete")
    del problem["S"]
    other = 1 - 2 * problem["values"] if shared_gaps else design("discrete", 1)["values"]
    record = jf.Record(np.stack([problem["values"], other]), inputs=problem["inputs"])
    found = jax.jit(jf.smooth_noises)(model_of(problem), record)
    check(found, problem, 0)
    check(found, problem | {"values": other}, 1)
