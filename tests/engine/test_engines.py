"""The kernel against dense conditioning and against the scan, over random mixtures of features."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import distance
from oracle import Oracle
from problems import build, model_of, random_problem, record_of

import jaxfuse as jf

slow = pytest.mark.slow
STATES = (1, 2, 3, 4, 5, 7, 8, 9, 13, 17, 26)  # Every compiled size, and some that fill no pack.


def mixture(seed, rows=None, states=STATES):
    """A problem whose features are all drawn at random. A long one has several chunks."""
    rng = np.random.default_rng(seed)

    def chance(share):
        return bool(rng.random() < share)

    n, m = int(rng.choice(states)), int(rng.choice([1, 1, 2, 3, 5]))
    kinds = tuple(rng.choice(["sample", "total", "increment"], m)) if chance(0.5) else None
    priors = ["stationary", "given", "part", *["diffuse"] * (n <= 3)]
    features = {"stacked": chance(0.25), "error": chance(0.3), "inputs": rng.integers(3)}
    features["hold"] = "linear" if kinds and chance(0.5) else "zero"
    features["reset"] = bool(kinds) and kinds[0] == "total" and chance(0.5)
    rows = rows or (30 if n > 16 else 12)
    p = random_problem(seed, n, m, kinds, rows, str(rng.choice(priors)), **features)
    if n > 16 and not features["stacked"] and chance(0.5):
        sizes = [2] * (n // 2) + [1] * (n % 2)
        blocks = [random_problem(seed + k, size, m, kinds)["A"] for k, size in enumerate(sizes)]
        p["A"] = scipy.linalg.block_diag(*blocks)
        p["A"][1, 0] = 0
    if chance(0.4):
        del p["S"]
        p["R"] = p["R"] * np.eye(m) if chance(0.5) else p["R"]
    if chance(0.3):
        del p["state_offset"], p["output_offset"]
    if kinds and chance(0.5):
        p["times"] = np.cumsum(rng.choice([0.5, 0.25, 3.0][: rng.integers(1, 4)], rows))
    return p


def close(found, expected, tolerance=1e-8):
    found, expected = np.asarray(found), np.asarray(expected)
    size = np.abs(expected[np.isfinite(expected)]).max(initial=1e-3)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size)


def some_times(p, seed):
    rng, rows = np.random.default_rng(seed), len(p["values"])
    if "times" not in p:
        return np.array([rows + 6, 3, rows, rows + 1, 3])
    return np.sort(rng.uniform(p["times"][0], p["times"][-1] + 1, 4))


@pytest.mark.parametrize("seed", range(60))
def test_against_dense_conditioning(seed):
    p = mixture(seed)
    both, oracle = build(p), Oracle(p)
    expected, estimate = oracle.smooth(), jf.smooth(*both)
    assert distance(estimate, expected.mean, expected.cov) < 1e-8
    close(jf.smooth(*both, covariance=False).mean, expected.mean)
    forward = jf.forward_filter(*both)
    for found in (estimate.log_likelihood, forward.log_likelihood, jf.log_likelihood(*both)):
        assert float(found) == pytest.approx(expected.log_likelihood, abs=1e-7)
    for found, side in ((forward, "forward"), (forward.predicted, "predicted")):
        known = oracle.side(side, len(p["values"]) - 1)
        if known is not None:
            close(found.mean[-1], known.mean)
            close(found.cov[-1], known.cov)

    at = some_times(p, seed)
    oracle = Oracle(p, at)
    expected = oracle.smooth()
    assert distance(jf.smooth(*both, at=at), expected.mean, expected.cov) < 1e-8
    expected, filled = oracle.impute(), jf.impute(*both, at=at)
    close(filled.mean, expected.mean)
    close(filled.std**2, np.diagonal(expected.cov, 0, 1, 2))


def along_a_line(p, seed):
    """The problem as a function of a step in a random direction that keeps it valid."""
    rng = np.random.default_rng(seed)
    moving = {k: x for k, x in p.items() if isinstance(x, np.ndarray) and x.dtype == float}
    ways = {key: 0.05 * rng.normal(size=x.shape) * (x != 0) for key, x in moving.items()}
    for key in {"Q", "R", "cov"} & set(ways):
        ways[key] += ways[key].swapaxes(-1, -2)
    if "times" not in p:
        ways["R"] += 0.05 * (1 - np.eye(p["R"].shape[-1]))
    return lambda step: p | {key: p[key] + step * way for key, way in ways.items()}


def summary(smoothed, filled_mean, filled_variances):
    parts = smoothed.log_likelihood, smoothed.mean, smoothed.cov, filled_mean, filled_variances
    return jnp.stack([jnp.ravel(x) @ np.sin(1.0 + np.arange(np.size(x))) for x in parts])


@pytest.mark.parametrize("seed", [k if k < 3 else pytest.param(k, marks=slow) for k in range(20)])
def test_slopes_against_dense_conditioning(seed):
    p = mixture(seed, states=STATES[:-1])
    line, at, h = along_a_line(p, seed), some_times(p, seed) if seed % 2 else None, 1e-5

    def found(step):
        both = build(line(step))
        filled = jf.impute(*both, at=at)
        return summary(jf.smooth(*both, at=at), filled.mean, filled.std**2)

    def expected(step):
        oracle = Oracle(line(step), () if at is None else at)
        filled = oracle.impute()
        return summary(oracle.smooth(), filled.mean, np.diagonal(filled.cov, 0, 1, 2))

    def every_way(step):
        alone = jax.grad(lambda step: jf.log_likelihood(*build(line(step))))(step)
        return jax.jacrev(found)(step), jax.jacfwd(found)(step), np.sin(1.0) * alone

    wanted = (expected(h) - expected(-h)) / (2 * h)
    for slope in jax.jit(every_way)(0.0):
        np.testing.assert_allclose(slope, wanted[: slope.size], rtol=2e-6, atol=1e-7)


@pytest.mark.parametrize("seed", [k if k < 2 else pytest.param(k, marks=slow) for k in range(10)])
def test_slopes_of_draws_against_finite_differences(seed):
    p = mixture(seed, rows=300 if seed % 8 == 7 else None, states=STATES[:-1])
    line, h = along_a_line(p, seed), 1e-5

    def drawn(step):
        paths = jf.sample(*build(line(step)), jax.random.key(seed), paths=3).ravel()
        return paths @ np.sin(1.0 + np.arange(paths.size))

    slope = jax.jit(jax.grad(drawn)).trace(0.0)
    assert "length=" not in str(slope.jaxpr)  # No scan stands in.
    wanted = (drawn(h) - drawn(-h)) / (2 * h)
    assert float(slope.lower().compile()(0.0)) == pytest.approx(float(wanted), rel=2e-6)


def with_paths(p, seed):
    """Two groups of three paths. With an even seed, all six have the same gaps."""
    rng = np.random.default_rng(seed)
    values = p["values"] + rng.normal(size=(2, 3, *p["values"].shape))
    if seed % 2:
        values[1, :, 1::3] = np.nan
    return p | {"values": values}


def everything(p):
    model, record = build(p)
    forward, filled = jf.forward_filter(model, record), jf.impute(model, record)
    smoothed, noises = jf.smooth(model, record), jf.smooth_noises(model, record)
    pinned = np.isfinite(forward.predicted.std).all(-1)[..., None]
    return {
        "smooth": (smoothed.mean, smoothed.cov, smoothed.log_likelihood),
        "impute": (filled.mean, filled.std**2, filled.rate, filled.rate_std**2),
        "filter": (forward.cov, forward.predicted.cov, forward.innovation_cov),
        "filtered": [np.where(pinned, x, 0) for x in (forward.mean, forward.innovations)],
        "standardised": forward.standardised_innovations,
        "noises": noises,
        "sample": () if "diffuse" in p else jf.sample(model, record, jax.random.key(0), paths=2),
    }


@slow
@pytest.mark.parametrize("seed", range(100, 103))
def test_against_the_scan(seed):
    """Long enough for several chunks, steady stretches and a second thread."""
    p = with_paths(mixture(seed, rows=700, states=STATES[:-2]), seed)
    found = everything(p)
    with jf.engine("scan"):
        expected = everything(p)
    for name in found:
        for ours, theirs in zip(*map(jax.tree.leaves, (found[name], expected[name])), strict=True):
            close(ours, theirs, 1e-7)


@slow
@pytest.mark.parametrize("seed", range(200, 202))
def test_slopes_against_the_scan(seed):
    p = with_paths(mixture(seed, rows=600, states=STATES[:5]), seed)
    line = along_a_line(p, seed)

    def losses(step):
        shared = record_of(line(step) | {"values": p["values"]})
        record = shared.with_values(line(step)["values"])
        smoothed = jf.smooth(model_of(line(step)), record)
        return summary(smoothed, jf.log_likelihood(model_of(line(step)), record), 0.0)

    found = jax.jit(jax.jacrev(losses))(0.0)
    with jf.engine("scan"):
        np.testing.assert_allclose(found, jax.jit(jax.jacfwd(losses))(0.0), rtol=1e-6)


@slow
@pytest.mark.parametrize("seed", range(300, 303))
def test_simulation_against_the_scan(seed):
    p = mixture(seed, rows=40)
    model = model_of({key: x for key, x in p.items() if key != "diffuse"})
    given = {key: p[key] for key in ("kind", "error", "inputs", "hold") if key in p}

    def drawn():
        states, record = jf.simulate(model, p.get("times", 40), jax.random.key(1), paths=3, **given)
        return states, record.values

    found = drawn()
    with jf.engine("scan"):
        for ours, theirs in zip(found, drawn(), strict=True):
            close(ours, theirs)
