"""What must hold for every model and record."""

from types import SimpleNamespace

import hostile
import jax
import numpy as np
import pytest
import scipy.linalg
from cases import distance
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Oracle
from problems import DESIGNS, build, design, model_of

import jaxfuse as jf

# The designs fix the shapes, so that all examples share a few compilations.
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**31)
problems = st.builds(design, st.sampled_from(sorted(DESIGNS)), seeds)


@quick
@given(problems)
def test_agreement_with_dense_conditioning(p):
    estimate, expected = jf.smooth(*build(p)), Oracle(p).smooth()
    assert distance(estimate, expected.mean, expected.cov) < 1e-8
    assert float(estimate.log_likelihood) == pytest.approx(expected.log_likelihood, abs=1e-7)


@quick
@given(problems)
def test_covariances_are_symmetric_and_positive(p):
    for exactness in (1, 1e-12):
        cov = np.asarray(
            jf.smooth(*build(p | {"R": exactness * p["R"], "S": exactness * p["S"]})).cov
        )
        np.testing.assert_array_equal(cov, cov.swapaxes(1, 2))
        eigenvalues = np.linalg.eigvalsh(cov)
        assert (eigenvalues[:, 0] >= -1e-12 * eigenvalues[:, -1]).all()


def in_coordinates(p, T, units, tick):
    """The same problem for T x, channels times `units`, and times times `tick`."""
    inverse = np.linalg.inv(T)
    summed = np.not_equal(p.get("kind", "sample"), "sample")
    rows = (units * np.where(summed, 1 / tick, 1))[:, None]
    noises = (units * np.where(summed, tick**-0.5, 1))[:, None]
    changes = {
        "A": lambda A: T @ A @ inverse / tick,
        "Q": lambda Q: T @ Q @ T.T / tick,
        "C": lambda C: rows * C @ inverse,
        "R": lambda R: noises * R * noises.T,
        "S": lambda S: T @ S * noises.T / tick**0.5,
        "Bu": lambda Bu: T @ Bu / tick,
        "Du": lambda Du: rows * Du,
        "state_offset": lambda c: c @ T.T / tick,
        "output_offset": lambda d: rows[:, 0] * d,
        "mean": lambda mean: T @ mean,
        "cov": lambda cov: T @ cov @ T.T,
        "values": lambda values: values * units,
        "error": lambda error: error * units,
        "times": lambda times: times * tick,
    }
    return p | {key: change(p[key]) for key, change in changes.items() if key in p}


@quick
@given(problems, seeds)
def test_units_and_coordinates_change_nothing(p, seed):
    rng, (m, n) = np.random.default_rng(seed), p["C"].shape[-2:]
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0]
    if "diffuse" in p and not p["diffuse"].all():
        mixing = np.eye(n)
    T = 10 ** rng.uniform(-9, 9, (n, 1)) * mixing
    tick = 10 ** rng.uniform(-6, 6) if "times" in p else 1.0
    changed = jf.smooth(*build(in_coordinates(p, T, 10 ** rng.uniform(-9, 9, m), tick)))
    original = jf.smooth(*build(p))
    assert (
        distance(changed, np.asarray(original.mean) @ T.T, T @ np.asarray(original.cov) @ T.T)
        < 1e-8
    )


@pytest.mark.slow
@quick
@given(seeds, st.lists(st.floats(0, 1), min_size=3, max_size=3))
def test_empty_rows_change_nothing(seed, fractions):
    p = design("meters", seed, kinds=("total", "sample"))
    times = np.r_[p["times"], p["times"][0] + np.ptp(p["times"]) * 1.2 * np.array(fractions)]
    order = np.argsort(times, kind="stable")
    padding = {"values": np.nan, "error": 1.0, "reset": False}
    longer = {key: np.vstack([p[key], np.full((3, 2), x)])[order] for key, x in padding.items()}
    sparse, dense = jf.smooth(*build(p)), jf.smooth(*build(p | longer | {"times": times[order]}))
    rows = np.argsort(order)[:10]
    assert distance(sparse, dense.mean[rows], dense.cov[rows]) < 1e-9
    assert float(sparse.log_likelihood) == pytest.approx(float(dense.log_likelihood), abs=1e-9)


@quick
@given(st.lists(seeds, min_size=3, max_size=3))
def test_a_batch_equals_a_loop(three):
    p = design("discrete", three[0])
    values = np.stack([design("discrete", seed + k)["values"] for k, seed in enumerate(three)])
    together = jf.smooth(*build(p | {"values": values}))
    for k in range(3):
        alone = jf.smooth(*build(p | {"values": values[k]}))
        assert distance(alone, together.mean[k], together.cov[k]) < 1e-10


@quick
@given(problems, seeds)
def test_more_data_never_raises_a_variance(p, seed):
    hidden = np.random.default_rng(seed).random(p["values"].shape) < 0.4
    hidden[[2, 5, 8]] = False
    fewer = jf.smooth(*build(p | {"values": np.where(hidden, np.nan, p["values"])}))
    lost = np.linalg.eigvalsh(np.asarray(fewer.cov - jf.smooth(*build(p)).cov))
    assert lost.min() >= -1e-10 * np.max(fewer.cov)


@pytest.mark.slow
@quick
@given(seeds)
def test_a_reversed_record_under_the_reversed_model_gives_the_same_estimate(seed):
    p = design("meters", seed, prior="stationary", reset=False)
    back = jf.reverse(model_of(p))
    record = jf.Record(-p["values"][::-1], -p["times"][::-1], kind="total", error=p["error"][::-1])
    mirrored, expected = jf.smooth(back.mirrored(), record), Oracle(p).smooth()
    P = scipy.linalg.solve_continuous_lyapunov(p["A"], -p["Q"])
    mean = back.to_forward_state(mirrored.mean[::-1])
    estimate = SimpleNamespace(mean=mean, cov=P @ np.asarray(mirrored.cov)[::-1] @ P)
    assert distance(estimate, expected.mean, expected.cov) < 1e-8
    assert float(mirrored.log_likelihood) == pytest.approx(expected.log_likelihood, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, True])
def test_hostile_problems(parallel):
    for p, expected in hostile.solved(150):
        assert hostile.miss(jf.smooth(*build(p), parallel=parallel), expected, 1e-3) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["total", "increment", "sample"])
def test_errors_have_the_covariance_that_is_claimed(kind):
    p, count = design("mixed", kinds=(kind,), inputs=0), 20_000
    model, options = model_of(p), {"kind": kind, "error": 0.2}
    states, full = jf.simulate(model, p["times"], jax.random.key(2), paths=count, **options)
    record = jf.Record(full.values, p["times"], observed=~np.isnan(p["values"]), **options)
    estimate = jf.smooth(model, record)
    errors = np.moveaxis(np.asarray(states - estimate.mean), 0, -1)
    white = np.linalg.solve(np.linalg.cholesky(np.asarray(estimate.cov[0])), errors)
    assert np.abs(white @ white.swapaxes(1, 2) / count - np.eye(2)).max() < 5 / np.sqrt(count)
