"""The kernel's backward filter, and its gradient of the forward one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hostile import strained
from oracle import Oracle
from problems import build, model_of, random_problem, record_of
from test_engines import STATES, along_a_line, close, mixture, with_paths

import jaxfuse as jf
from jaxfuse._engine.native import primitive

slow = pytest.mark.slow


def has_faded(oracle, k):
    """Whether so little of some diffuse direction is left at a row that the oracle loses digits."""
    weights = oracle.x[oracle.rows[k]][:, 1 : 1 + len(oracle.diffuse)]
    return np.linalg.svd(weights, compute_uv=False).min(initial=1) < 1e-2


def assert_backward_is_right(p):
    oracle, found = Oracle(p), jf.backward_filter(*build(p))
    assert float(found.log_likelihood) == pytest.approx(oracle.smooth().log_likelihood, abs=1e-7)
    mean, cov = np.asarray(found.mean), np.asarray(found.cov)
    for k in range(len(mean)):
        if has_faded(oracle, k):
            continue
        expected = oracle.side("backward", k)
        if expected is None:
            assert np.isinf(cov[k]).any()
        else:
            close(mean[k], expected.mean)
            close(cov[k], expected.cov)


@pytest.mark.parametrize("seed", range(60))
def test_backward_against_dense_conditioning(seed):
    assert_backward_is_right(mixture(seed))


def exact_readings(name):
    """No reading has noise, and nor have some states."""
    values = np.random.default_rng(0).normal(size=(9, 1))
    values[[3, 4]] = np.nan
    p = {"R": np.zeros((1, 1)), "values": values, "mean": np.ones(2), "cov": np.eye(2)}
    A, Q, C = {
        "integrated": ([[1, 1], [0, 1]], [0, 1], [1, 0]),
        "offset": ([[0.5, 0], [0, 1]], [1, 0], [1, 1]),
        "delay": ([[0.5, 0.2], [1, 0]], [1, 0], [0, 1]),
        "line": ([[1, 1], [0, 1]], [0, 0], [1, 0]),
    }[name]
    if name == "line":
        values[[0, 1, 5, 7, 8]] = np.nan
    return p | {"A": np.array(A, float), "Q": np.diag(Q) * 1.0, "C": np.array([C], float)}


EXACT = ("integrated", "offset", "delay", "line")


@pytest.mark.parametrize("name", EXACT)
def test_backward_with_exact_readings(name):
    assert_backward_is_right(exact_readings(name))


@pytest.mark.parametrize("name", EXACT)
def test_fusion_with_exact_readings(name):
    both = build(p := exact_readings(name))
    found, expected = (
        jf.fuse(jf.forward_filter(*both), jf.backward_filter(*both)),
        Oracle(p).smooth(),
    )
    close(found.mean, expected.mean)
    close(found.cov, expected.cov)


@pytest.mark.parametrize("seed", [17, 58])
def test_backward_with_more_exact_readings_than_noises(seed):
    """The oracle cannot take readings that repeat each other, so a pseudo-inverse conditions."""
    p = strained(seed, continuous=False)
    oracle, found = Oracle(p), jf.backward_filter(*build(p))
    for k, x in enumerate(oracle.x):
        later = [reading for reading in oracle.readings if reading[2] >= k]
        Y, values = (np.array([reading[part] for reading in later]) for part in (0, 1))
        gain = x[:, 1:] @ np.linalg.pinv(Y[:, 1:], rcond=1e-11)
        unseen = x[:, 1:] - gain @ Y[:, 1:]
        close(found.mean[k], x[:, 0] + gain @ (values - Y[:, 0]))
        close(found.cov[k], unseen @ unseen.T)


def test_an_exact_reading_that_the_past_had_made_redundant_still_counts():
    constant = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 0.0, prior=jf.Prior(0.0, 4.0))
    found = jf.backward_filter(constant, jf.Record([3.0, 3.0, np.nan, 3.0, np.nan]))
    close(found.mean, [[3], [3], [3], [3], [0]])
    close(found.std, [[0], [0], [0], [0], [2]])


def test_backward_from_a_vague_prior():
    p = random_problem(3, 3, 1, prior="given")
    vague = jf.backward_filter(*build(p | {"cov": 1e16 * np.eye(3)}))
    flat = {key: x for key, x in p.items() if key not in ("mean", "cov")}
    expected = Oracle(flat | {"diffuse": np.ones(3, bool)}).side("backward", 0)
    close(vague.mean[0], expected.mean)
    close(vague.cov[0], expected.cov)


@pytest.mark.parametrize("prior", ["diffuse", jf.Prior(1.0, 1.0)])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_backward_where_the_prior_and_the_information_fade_to_nothing(prior, noise):
    model = jf.DiscreteModel.from_covariances(0.5, noise, 1.0, 1.0, prior=prior)
    values = np.full(3000, np.nan)
    values[[0, -1]] = 1
    found = jf.backward_filter(model, jf.Record(values))
    assert found.ok
    assert np.isfinite(found.mean).all()
    assert np.isfinite(found.prior_precision).all()
    assert not np.isnan(found.cov).any()


def test_backward_refuses_a_prior_that_overflows():
    model = jf.DiscreteModel.from_covariances(2.0, 1.0, 1.0, 1.0, prior=jf.Prior(0.0, 1.0))
    with pytest.raises(ValueError, match="overflow"):
        jf.backward_filter(model, jf.Record(np.zeros(600)))


def test_an_eager_backward_filter_compiles_nothing():
    def listen(event, *_, **__):
        events.append(event)

    events, both = [], build(mixture(1, rows=31))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jf.backward_filter(*both)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not any(event.endswith("backend_compile_duration") for event in events)


def proper(seed, **more):
    """A mixture with no diffuse states."""
    return {key: x for key, x in mixture(seed, **more).items() if key != "diffuse"}


@slow
@pytest.mark.parametrize("seed", range(100, 103))
def test_backward_against_the_scan(seed):
    """Without diffuse states, long enough for several chunks."""
    p = mixture(seed, states=STATES[:7]) if seed % 2 else proper(seed, rows=700, states=STATES[:7])
    both = build(with_paths(p, seed // 2))
    forward = jf.forward_filter(*both)

    def everything():
        backward = jf.backward_filter(*both)
        fused = jf.fuse(forward, backward)
        pinned = np.isfinite(backward.std).all(-1)[..., None]
        own = np.where(pinned, backward.mean, 0), backward.cov, backward.prior_precision
        return *own, backward.log_likelihood, fused.mean, fused.cov, *fused.stored_weights

    found = everything()
    with jf.engine("scan"):
        for ours, theirs in zip(found, everything(), strict=True):
            close(ours, theirs, 1e-7)


def summary(*parts):
    flat = [jnp.ravel(jnp.where(jnp.isnan(x), 0, x)) for x in parts]
    return jnp.stack([x @ np.sin(1.0 + np.arange(x.size)) for x in flat])


def sides(p, which):
    oracle = Oracle(p)
    each = [oracle.side(which, k) for k in range(len(p["values"]))]
    return np.array([x.mean for x in each]), np.array([x.cov for x in each])


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=slow) for k in range(1, 4))])
def test_backward_slopes_against_dense_conditioning(seed):
    line, h = along_a_line(proper(seed, states=STATES[:4]), seed), 1e-5

    def found(step):
        backward = jf.backward_filter(*build(line(step)))
        return summary(backward.mean, backward.cov)

    wanted = (summary(*sides(line(h), "backward")) - summary(*sides(line(-h), "backward"))) / (
        2 * h
    )
    for way in (jax.jacfwd, jax.jacrev) if seed == 1 else (jax.jacfwd,):
        np.testing.assert_allclose(jax.jit(way(found))(0.0), wanted, rtol=2e-6, atol=1e-7)


def filter_summary(model, record):
    found = jf.forward_filter(model, record)
    moments = found.mean, found.cov, found.predicted.mean, found.predicted.cov
    innovations = found.innovations, found.innovation_cov, found.standardised_innovations
    return summary(*moments, found.log_likelihood, *innovations)


@pytest.fixture
def without_the_scan(monkeypatch):
    monkeypatch.setattr(primitive, "by_scan", None)


@pytest.mark.usefixtures("without_the_scan")
@pytest.mark.parametrize("seed", [k if k < 2 else pytest.param(k, marks=slow) for k in range(12)])
def test_forward_slopes_against_dense_conditioning(seed):
    """The oracle has no innovations, so those are compared with forward mode alone."""
    line, h = along_a_line(proper(seed, states=STATES[:-1]), seed), 1e-5

    def found(step):
        return filter_summary(*build(line(step)))

    def expected(p):
        likelihood = Oracle(p).smooth().log_likelihood
        return summary(*sides(p, "forward"), *sides(p, "predicted"), likelihood)

    back, ahead = jax.jit(lambda x: (jax.jacrev(found)(x), jax.jacfwd(found)(x)))(0.0)
    np.testing.assert_allclose(back, ahead, rtol=1e-8, atol=1e-10)
    wanted = (expected(line(h)) - expected(line(-h))) / (2 * h)
    np.testing.assert_allclose(back[:5], wanted, rtol=2e-6, atol=1e-7)


@slow
@pytest.mark.usefixtures("without_the_scan")
@pytest.mark.parametrize("seed", range(200, 202))
def test_forward_slopes_over_many_paths_and_chunks(seed):
    p = proper(seed, rows=3000 if seed == 200 else 600, states=STATES[3:7])
    p = with_paths(p, seed)
    if seed == 202:  # More paths than a tile takes.
        p["values"] = np.tile(p["values"], (25, 1, 1, 1))
    line = along_a_line(p, seed)

    def found(step):
        shared = record_of(line(step) | {"values": p["values"]})
        return filter_summary(model_of(line(step)), shared.with_values(line(step)["values"]))

    back, ahead = jax.jit(lambda x: (jax.jacrev(found)(x), jax.jacfwd(found)(x)))(0.0)
    np.testing.assert_allclose(back, ahead, rtol=1e-7)


@slow
def test_second_slopes_of_the_forward_filter():
    line, h = along_a_line(proper(2, states=(3,)), 2), 1e-5

    def loss(step):
        found = jf.forward_filter(*build(line(step)))
        return summary(found.mean, found.predicted.cov, found.standardised_innovations).sum()

    slope = jax.jit(jax.grad(loss))
    wanted = (slope(h) - slope(-h)) / (2 * h)
    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(0.0), wanted, rtol=2e-6)


@slow
@pytest.mark.parametrize("prior", ["diffuse", "stationary"])
def test_slopes_that_the_kernel_lacks_come_from_the_scan(prior):
    def loss(A):
        model = jf.DiscreteModel.from_covariances(A, 1.0, 1.0, 1.0, prior=prior)
        first = jf.forward_filter(model, jf.Record([1.0, 2.0, 0.5]))
        return jf.forward_filter(model, jf.Record([0.3, 1.0]), start=first.state).mean.sum()

    assert float(jax.grad(loss)(0.5)) == pytest.approx(float(jax.jacfwd(loss)(0.5)))
