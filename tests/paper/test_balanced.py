"""`method="balanced"` against the exact method, the dense oracle and simulation."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from oracle import Oracle
from problems import build, design
from test_functions import waves

import jaxfuse as jf

A = np.array([[0, 1], [-0.3, -0.7]])
PAPER = jf.ContinuousModel(A, [[0, 0], [1, 0]], [[1, 0]], [[0, 1]])


def gappy(step, kind="total", end=45, paths=None):
    """The paper's pattern of gaps, on every so many readings of one finer path."""
    times = np.arange(200 * end + 1) / 200
    values = jf.simulate(PAPER, times, jax.random.key(1), kind="total", paths=paths)[1].values
    times, values = times[:: round(200 * step)], np.array(values)[..., :: round(200 * step), :]
    for start, stop in ((1, 3), (6, 10), (15, 21), (28, 36)):
        values[..., (times > start) & (times < stop), :] = np.nan
    if kind == "increment":
        values = np.diff(values, axis=-2, prepend=np.nan)
    return jf.Record(values, times, kind=kind)


def difference(model, record, call=jf.smooth, **options):
    exact = call(model, record, **options)
    balanced = call(model, record, method="balanced", **options)
    np.testing.assert_allclose(balanced.log_likelihood, exact.log_likelihood, atol=0.05)
    return distance(balanced, exact.mean, exact.cov)


def lost_signal():
    C = lambda t: jnp.where((t > 3.5) & (t < 5), 0.0, jnp.array([[1.0, 0.0]]))  # noqa: E731
    return jf.ContinuousModel(A, [[0, 0], [1, 0.6]], C, [[0, 1]], jumps=[3.5, 5])


@pytest.mark.parametrize(
    ("model", "kind", "end"),
    [
        pytest.param(PAPER, "total", 45, id="paper", marks=pytest.mark.slow),
        pytest.param(PAPER, "increment", 45, id="increments", marks=pytest.mark.slow),
        pytest.param(waves(), "total", 12, id="varying", marks=pytest.mark.slow),
        pytest.param(lost_signal(), "total", 12, id="lost", marks=pytest.mark.slow),
    ],
)
def test_balanced_meets_exact_at_second_order(model, kind, end):
    coarse, fine = (difference(model, gappy(step, kind, end)) for step in (0.02, 0.01))
    print(f"{fine=:.1e} {coarse / fine=:.2f}")
    assert fine < 1e-3
    assert 3 < coarse / fine < 5.5


@pytest.mark.slow
def test_discrete_time_has_no_error_of_the_step():
    p = design("discrete")
    model, record = build(p)
    oracle = Oracle(p)
    forward = jf.forward_filter(model, record, method="balanced")
    backward = jf.backward_filter(model, record, method="balanced")
    for side, estimate in (("forward", forward), ("backward", backward)):
        rows = [oracle.side(side, k) for k in range(10)]
        assert distance(estimate, [r.mean for r in rows], [r.cov for r in rows]) < 1e-9
    expected = oracle.smooth()
    assert distance(jf.fuse(forward, backward), expected.mean, expected.cov) < 1e-9
    np.testing.assert_allclose(forward.log_likelihood, expected.log_likelihood)
    expected = Oracle(p, [3, 14]).smooth()
    ahead = jf.smooth(model, record, method="balanced", at=[3, 14])
    assert distance(ahead, expected.mean, expected.cov) < 1e-9


@pytest.mark.slow
def test_inputs_offsets_mixed_kinds_resets_and_at():
    p = design("mixed", kinds=("total", "increment"), rows=30, reset=True, prior="given")
    p["times"] = p["times"] / 200
    p["values"] = p["values"] / 20
    at = p["times"][[2, 11, 29]] + [0, 1e-4, 1]
    expected = Oracle(p, at).smooth()
    estimate = jf.smooth(*build(p), method="balanced", at=at)
    assert distance(estimate, expected.mean, expected.cov) < 1e-3


@pytest.mark.slow
def test_the_lemma_holds_in_simulation():
    model = jf.balance(jf.ContinuousModel(A, [[0.3, 0], [1, 0.5]], [[1, 0]], [[0.4, 1]]))
    times, paths = np.arange(61) / 20, 20_000
    x, full = jf.simulate(model, times, jax.random.key(2), kind="total", paths=paths)
    record = jf.Record(full.values, times, kind="total", observed=(abs(times - 2) > 0.4)[:, None])
    sides = [f(model, record, method="balanced") for f in (jf.forward_filter, jf.backward_filter)]
    for k in (20, 40):  # Between readings, and inside the gap.
        before, after = (np.asarray(side.mean[:, k]) for side in sides)
        P, bar = (np.eye(2) - side.cov[0, k] for side in sides)
        for a, b, expected in (
            (x[:, k], before, P),
            (x[:, k], after, bar),
            (after, before, bar @ P),
        ):
            products = np.einsum("pi,pj->pij", a, b)
            errors = (products.mean(0) - expected) / products.std(0) * np.sqrt(paths)
            assert np.abs(errors).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradients_match_finite_differences(mode):
    record = gappy(0.1, end=4)

    @jax.jit
    def loss(theta):
        drift = lambda t: jnp.asarray(A) * (1 + theta[0] * jnp.sin(t))  # noqa: E731
        model = jf.ContinuousModel(drift, [[0, 0], [1, theta[1]]], [[1, 0]], [[0, 1]])
        estimate = jf.smooth(model, record, method="balanced")
        return jnp.sum(estimate.mean**2 + estimate.std) + estimate.log_likelihood

    theta = np.array([0.2, 0.4])
    expected = [(loss(theta + h) - loss(theta - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(mode(loss)(theta), expected, rtol=1e-6)


@pytest.mark.slow
def test_coarse_readings_warn_and_a_solver_that_gives_up_is_reported():
    controller = diffrax.PIDController(rtol=1e-6, atol=1e-6)
    options = {"solver": diffrax.Dopri5(), "stepsize_controller": controller, "max_steps": 16}
    record = lambda step: jf.Record([0, 1, 0], [0, step, 2 * step], kind="total")  # noqa: E731
    with pytest.warns(UserWarning, match="too coarse"):
        jf.forward_filter(PAPER, record(1), method="balanced", **options)
    with pytest.raises(ValueError, match="solver gave up after row 0"):
        jf.forward_filter(PAPER, record(500), method="balanced", **options)
    for B, D, message in (([[0, 0], [0, 0]], [[0, 1]], "reachable"), (PAPER.B, [[0, 0]], "DD'")):
        model = jf.ContinuousModel(A, B, PAPER.C, D)
        with pytest.raises(ValueError, match=f"{message}.*'exact'"):
            jf.forward_filter(model, record(0.1), method="balanced", **options)


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        ({"kind": "sample"}, {}, "not samples. Use method='exact'"),
        ({"kind": "total", "error": 0.1}, {}, "have an error. Use method='exact'"),
        ({"kind": "total"}, {"parallel": True}, "parallel is True"),
        ({"kind": "total"}, {"solver": diffrax.Euler()}, "solver must be"),
        ({"kind": "total"}, {"stepsize_controller": diffrax.ConstantStepSize()}, "adaptive"),
        ({"kind": "total"}, {"method": "exact", "max_steps": 9}, "would be ignored"),
    ],
)
def test_what_the_recipe_cannot_take_is_refused(record, options, message):
    with pytest.raises(ValueError, match=message):
        jf.smooth(PAPER, jf.Record([0, 1], [0, 1], **record), **{"method": "balanced"} | options)
