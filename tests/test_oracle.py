"""Seeded random models against dense conditioning."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from cases import distance
from oracle import Oracle
from problems import DESIGNS, build, design

import jaxfuse as jf

SEEDS = range(5)
slow = pytest.mark.slow
each_design = pytest.mark.parametrize(
    "name", [n if n in ("discrete", "meters") else pytest.param(n, marks=slow) for n in DESIGNS]
)


def times_to_ask(p):
    """Out of order: past the end, between rows, on a row, and the very first."""
    if "times" not in p:
        return np.array([13, 4, 10, 0, 9, 11])
    t = p["times"]
    return np.array(
        [t[-1] + 0.7, (t[3] + t[4]) / 2, t[5], t[0], 0.2 * t[3] + 0.8 * t[4], t[0] + 0.01]
    )


def row(estimate, k):
    return SimpleNamespace(mean=estimate.mean[k], cov=estimate.cov[k])


@each_design
@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=slow)])
def test_smooth(name, parallel):
    for seed in SEEDS:
        p = design(name, seed)
        estimate, expected = jf.smooth(*build(p), parallel=parallel), Oracle(p).smooth()
        assert distance(estimate, expected.mean, expected.cov) < 1e-8
        assert estimate.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-8)


@each_design
def test_log_likelihood(name):
    for seed in SEEDS:
        p = design(name, seed)
        expected = Oracle(p).smooth().log_likelihood
        assert jf.log_likelihood(*build(p)) == pytest.approx(expected, abs=1e-8)


@each_design
def test_at(name):
    for seed in SEEDS:
        p = design(name, seed)
        at = times_to_ask(p)
        estimate, expected = jf.smooth(*build(p), at=at), Oracle(p, at).smooth()
        assert distance(estimate, expected.mean, expected.cov) < 1e-8
        np.testing.assert_array_equal(estimate.times, at)


@pytest.mark.slow
@each_design
def test_filters_and_fusion(name):
    problems = [design(name, seed) for seed in SEEDS]
    if name == "meters":
        problems += [p | {"error": 0 * p["error"]} for p in problems]
    for p in problems:
        oracle = Oracle(p)
        forward, backward = jf.forward_filter(*build(p)), jf.backward_filter(*build(p))
        sides = {"forward": forward, "predicted": forward.predicted, "backward": backward}
        # The error of a total belongs to both sides, so the formula is then no conditional mean.
        if name != "meters" or not p["error"].any():
            sides["fused"] = jf.fuse(forward, backward)
        for which, estimate in sides.items():
            assert estimate.log_likelihood == pytest.approx(oracle.smooth().log_likelihood)
            for k in range(len(p["values"])):
                expected = oracle.side(which, k)
                if expected is None:
                    assert np.isinf(estimate.std[k]).any(), (which, k)
                else:
                    assert distance(row(estimate, k), expected.mean, expected.cov) < 1e-8, (
                        which,
                        k,
                    )


@each_design
def test_innovations(name):
    p = design(name)
    oracle, forward = Oracle(p), jf.forward_filter(*build(p))
    raw, standardised = np.full((2, *p["values"].shape), np.nan)
    raw_variance = raw.copy()
    for variable, value, _, k, j in oracle.readings:
        rows_before = oracle.condition(variable[None], lambda _, last, channel, k=k: last < k)
        if rows_before is not None:
            raw[k, j], raw_variance[k, j] = value - rows_before.mean[0], rows_before.cov[0, 0]
        all_before = oracle.condition(variable[None], lambda _, *at, here=(k, j): at < here)
        if all_before is not None:
            standardised[k, j] = (value - all_before.mean[0]) / np.sqrt(all_before.cov[0, 0])
    known = np.isfinite(raw)
    np.testing.assert_allclose(forward.standardised_innovations, standardised, atol=1e-8)
    np.testing.assert_allclose(forward.innovations[known], raw[known], atol=1e-8)
    variances = np.diagonal(forward.innovation_cov, 0, 1, 2)
    np.testing.assert_allclose(variances[known], raw_variance[known], rtol=1e-8)
    assert np.isnan(forward.innovations[np.isnan(p["values"])]).all()


@each_design
@pytest.mark.parametrize("elsewhere", [False, True])
def test_impute(name, elsewhere):
    for seed in SEEDS:
        p = design(name, seed)
        at = np.sort(times_to_ask(p)) if elsewhere else None
        filled = jf.impute(*build(p), at=at)
        expected = Oracle(p, at if elsewhere else ()).impute()
        np.testing.assert_allclose(filled.mean, expected.mean, atol=1e-8, rtol=0)
        np.testing.assert_allclose(filled.std**2, np.diagonal(expected.cov, 0, 1, 2), atol=1e-9)


@each_design
def test_draws_have_the_joint_posterior(name):
    p, count = design(name), 20_000
    expected = Oracle(p).path()
    draws = np.asarray(jf.sample(*build(p), jax.random.key(0), paths=count)).reshape(count, -1)
    white = np.linalg.solve(np.linalg.cholesky(expected.cov), (draws - expected.mean).T)
    assert np.abs(white.mean(1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 6 / np.sqrt(count)


@slow
@pytest.mark.parametrize("name", ["discrete", "mixed", "stacked"])
def test_simulated_states_and_readings_have_the_joint_prior(name):
    p, count = design(name, error=True), 20_000
    options = {key: p[key] for key in ("kind", "error", "inputs", "hold") if key in p}
    times = p.get("times", len(p["values"]))
    states, record = jf.simulate(build(p)[0], times, jax.random.key(1), paths=count, **options)
    values = np.asarray(record.values)
    oracle = Oracle(p | {"values": values[0]})
    columns = [np.asarray(states).reshape(count, -1).T]
    for _, _, first, last, j in oracle.readings:
        baseline = values[:, first, j] if oracle.kinds[j] == "total" else 0
        columns.append(values[:, last, j] - baseline)
    target = np.vstack([*oracle.x, *(reading[0] for reading in oracle.readings)])
    expected = oracle.condition(target, lambda *_: False)
    white = np.linalg.solve(
        np.linalg.cholesky(expected.cov), (np.vstack(columns).T - expected.mean).T
    )
    assert np.abs(white.mean(1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 6 / np.sqrt(count)
