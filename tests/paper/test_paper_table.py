"""The paper's two-filter formula: where it is optimal, and what it loses where it is not."""

import functools

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from problems import build, design
from scipy import linalg

import jaxfuse as jf

TIMES = np.arange(901) / 20
GAPS = [(1, 3), (6, 10), (15, 21), (28, 36)]
IN_GAP = np.any([(start < TIMES) & (end > TIMES) for start, end in GAPS], 0)
SLOW = pytest.mark.slow  # Each kind of record compiles both filters anew.
MIDDLES = np.searchsorted(TIMES, [2, 8, 18, 32])
EXAMPLE = jf.ContinuousModel([[0, 1], [-0.3, -0.7]], [[0, 0], [1, 0]], [[1, 0]], [[0, 1]])
TOTAL = np.where(IN_GAP, np.nan, np.random.default_rng(0).normal(0, 0.3, 901).cumsum())
CORRELATED = jf.ContinuousModel(
    [[-0.2, 1], [-0.3, -0.7]], [[0.3, -0.4], [1, 0.5]], [[1, 0.4]], [[0.6, 0.8]]
)


@functools.cache
def results(name):
    model, record = {
        "totals": lambda: (EXAMPLE, jf.Record(TOTAL, TIMES, kind="total")),
        "increments": lambda: (
            EXAMPLE,
            jf.Record(np.diff(TOTAL, prepend=np.nan), TIMES, kind="increment"),
        ),
        "correlated": lambda: (CORRELATED, jf.Record(TOTAL, TIMES, kind="total")),
        "discrete": lambda: build(design("discrete", inputs=0)),
    }[name]()
    forward, backward = jf.forward_filter(model, record), jf.backward_filter(model, record)
    return model, forward, backward, jf.fuse(forward, backward), jf.smooth(model, record)


@pytest.mark.parametrize(
    ("name", "estimator", "variances"),
    [
        pytest.param("increments", "fuse", [0.7790, 1.4238, 1.9986, 2.2759], marks=SLOW),
        pytest.param("increments", "smooth", [0.7790, 1.4238, 1.9986, 2.2759], marks=SLOW),
        ("totals", "fuse", [0.7739, 1.4177, 1.9986, 2.2759]),
        ("totals", "smooth", [0.3474, 0.3717, 0.4558, 0.6045]),
    ],
)
def test_variance_of_the_position_in_the_middle_of_each_gap(name, estimator, variances):
    *_, fused, smoothed = results(name)
    cov = np.asarray((fused if estimator == "fuse" else smoothed).cov)
    assert_allclose(cov[MIDDLES, 0, 0], variances, rtol=0, atol=5e-5)


@pytest.mark.parametrize(
    "name",
    ["totals", "correlated", *(pytest.param(x, marks=SLOW) for x in ("increments", "discrete"))],
)
def test_fuse_equals_smooth_where_no_reading_straddles_the_row(name):
    *_, fused, smoothed = results(name)
    rows = ~IN_GAP if name in ("totals", "correlated") else slice(None)
    assert_allclose(fused.mean[rows], smoothed.mean[rows], rtol=0, atol=1e-10)
    assert_allclose(fused.cov[rows], smoothed.cov[rows], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["totals", "correlated"])
def test_smooth_is_better_all_through_the_gap_of_a_total(name):
    *_, fused, smoothed = results(name)
    loss = np.linalg.eigvalsh(np.asarray(fused.cov - smoothed.cov)[IN_GAP])
    assert loss[:, 0].min() > -1e-10 and loss[:, 1].min() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["totals", "correlated", "discrete"])
def test_the_weights_are_those_of_the_printed_formula(name):
    model, forward, backward, fused, _ = results(name)
    A, noise = np.asarray(model.A), np.asarray(model.Q)
    if name == "discrete":
        assert np.abs(model.S).min() > 0.01
        P, forward = linalg.solve_discrete_lyapunov(A, noise), forward.predicted
        prior_mean = np.linalg.solve(np.eye(2) - A, model.state_offset)
    else:
        P, prior_mean = linalg.solve_continuous_lyapunov(A, -noise), np.zeros(2)

    # The formula is printed in the coordinates where the state has covariance I.
    root = linalg.sqrtm(P)
    Q_minus, Q_plus = (inv(root) @ np.asarray(side.cov) @ inv(root) for side in (forward, backward))
    Q = inv(inv(Q_minus) + inv(Q_plus) - np.eye(2))
    assert_allclose(fused.cov, root @ Q @ root, atol=1e-10)
    assert_allclose(fused.forward_weight, root @ Q @ inv(Q_minus) @ inv(root), atol=1e-10)
    assert_allclose(fused.backward_weight, root @ Q @ inv(Q_plus) @ inv(root), atol=1e-10)

    sides = ((fused.forward_weight, forward), (fused.backward_weight, backward))
    parts = [np.einsum("kij,kj->ki", w, np.asarray(side.mean) - prior_mean) for w, side in sides]
    assert_allclose(fused.mean, prior_mean + sum(parts), atol=1e-10)
