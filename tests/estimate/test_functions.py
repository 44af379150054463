"""Coefficients that are functions of t, against SciPy and against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from oracle import Oracle
from problems import MODEL_KEYS, design, record_of
from scipy.integrate import solve_ivp

import jaxfuse as jf

TIMES = np.array([0.0, 0.4, 0.4, 1.1, 2.0, 6.5, 7.0, 7.3])
METER = np.array([1.0, 1.5, np.nan, 0.7, np.nan, 2.0, 2.4, 1.9])


class Wave(eqx.Module):
    mean: jax.Array
    swing: jax.Array

    def __call__(self, t):
        return self.mean + self.swing * jnp.sin(1.7 * t)


def waves(units=(1.0, 1.0)):
    """A model with correlated noise, whose states are in the given units."""
    T, rng = np.diag(units), np.random.default_rng(0)
    means = {"A": [[-0.2, 1], [-0.8, -0.9]], "B": [[0.3, 0], [1, 0.2]], "C": [[1, 0.3]]}
    parts = {}
    for name, mean in (means | {"D": [[0.4, 0.7]]}).items():
        left = T if name in "AB" else np.eye(1)
        right = np.linalg.inv(T) if name in "AC" else np.eye(2)
        pair = np.array(mean), 0.2 * rng.normal(size=np.shape(mean))
        parts[name] = Wave(*(jnp.asarray(left @ x @ right) for x in pair))
    return jf.ContinuousModel(**parts, prior=jf.Prior(np.array([1, -1]) * units, T @ T))


def dense(model, times, values):
    """Condition the joint Gaussian of (x, y) at all rows, built from SciPy's solutions."""

    def field(t, state):
        A, B, C, D = (
            np.asarray(w.mean) + np.asarray(w.swing) * np.sin(1.7 * t)
            for w in (model.A, model.B, model.C, model.D)
        )
        M, N = np.pad(np.vstack([A, C]), [(0, 0), (0, 1)]), np.vstack([B, D])
        F, W = state.reshape(2, 3, 3)
        return np.ravel([M @ F, M @ W + W @ M.T + N @ N.T])

    mean, cov = np.append(model.prior.mean, 0), np.pad(model.prior.cov, (0, 1))
    for span in zip(times[:-1], times[1:], strict=True):
        first = np.ravel([np.eye(3), np.zeros((3, 3))])
        F, W = (
            solve_ivp(field, span, first, "DOP853", rtol=1e-13, atol=1e-15)
            .y[:, -1]
            .reshape(2, 3, 3)
        )
        across = F @ cov[-3:]
        mean = np.append(mean, F @ mean[-3:])
        cov = np.block([[cov, across.T], [across, across[:, -3:] @ F.T + W]])
    read = np.flatnonzero(~np.isnan(values))[1:]
    y = 3 * read + 2
    gain = np.linalg.solve(cov[np.ix_(y, y)], cov[y]).T
    mean, cov = mean + gain @ (values[read] - values[0] - mean[y]), cov - gain @ cov[y]
    blocks = [cov[k : k + 2, k : k + 2] for k in range(0, len(cov), 3)]
    return mean.reshape(-1, 3)[:, :2], np.array(blocks)


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-9, 1e-7), (1e8, 1e-6)])
def test_smooth_matches_scipy_in_any_units(units):
    mean, cov = dense(waves(), TIMES, METER)
    estimate = jf.smooth(waves(units), jf.Record(METER, TIMES, kind="total"))
    assert distance(estimate, mean * units, cov * np.outer(units, units)) < 1e-8


def staircase(p):
    """The problem's stacks as functions that jump at its rows."""

    def function(stack):
        return lambda t: jnp.asarray(stack)[jnp.searchsorted(p["times"], t, side="right") - 1]

    given = {name: p[name] for name in MODEL_KEYS if name in p}
    given |= {name: function(p[name]) for name in ("A", "Q", "C", "S", "Bu", "state_offset")}
    prior = jf.Prior(p["mean"], p["cov"])
    return jf.ContinuousModel.from_covariances(**given, prior=prior, jumps=p["times"])


@pytest.mark.slow
def test_impute_between_rows_with_inputs_stacks_and_functions():
    p = design("stacked", hold="linear")
    at = np.array([p["times"][2] + 0.01, p["times"][6], p["times"][-1] + 2])
    imputed, expected = jf.impute(staircase(p), record_of(p), at=at), Oracle(p, at).impute()
    np.testing.assert_allclose(imputed.mean, expected.mean, rtol=1e-8)
    np.testing.assert_allclose(imputed.std**2, np.diagonal(expected.cov, 0, 1, 2), atol=1e-9)


def pulse(start, height):
    """A random walk that gets noise for a thousandth of a time unit only."""
    Q = lambda t: jnp.where((t > start) & (t < 0.501), height, 0.0)  # noqa: E731
    prior = jf.Prior(cov=1.0)
    return jf.ContinuousModel.from_covariances(0.0, Q, 1.0, 1.0, prior=prior, jumps=[start, 0.501])


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradients_reach_a_closure_and_the_time_of_a_jump(mode):
    record = jf.Record([np.nan, np.nan], [0, 10], kind="sample")
    variance = lambda x: (jf.smooth(pulse(*x), record).cov[-1, 0, 0],) * 2  # noqa: E731
    gradient, value = mode(variance, has_aux=True)(jnp.array([0.5, 3000.0]))
    np.testing.assert_allclose([value, *gradient], [4, -3000, 0.001], rtol=1e-8)


@pytest.mark.slow
def test_gradient_reaches_a_module():
    record, model = jf.Record(METER, TIMES, kind="total"), waves()
    gradient = jax.grad(jf.log_likelihood)(model, record).A.swing[1, 0]
    moved = [
        eqx.tree_at(lambda m: m.A.swing, model, model.A.swing.at[1, 0].add(h))
        for h in (1e-5, -1e-5)
    ]
    up, down = (jf.log_likelihood(m, record) for m in moved)
    np.testing.assert_allclose(gradient, (up - down) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_simulated_paths_each_see_their_own_times():
    model = jf.ContinuousModel(lambda t: -t, 0.0, 1.0, 0.0, prior=jf.Prior(1.0, 0.0))
    times = np.array([[0.0, 1, 2], [1, 2, 3]])
    states, _ = jf.simulate(model, times, jax.random.key(0), paths=2, kind="sample")
    np.testing.assert_allclose(
        states[..., 0], np.exp((times[:, :1] ** 2 - times**2) / 2), rtol=1e-8
    )


@pytest.mark.slow
def test_a_solver_that_gives_up_is_reported():
    stiff = eqx.tree_at(lambda m: m.A, waves(), Wave(-1e4 * jnp.eye(2), jnp.zeros((2, 2))))
    with pytest.raises(ValueError, match="solver gave up after row 4"):
        jf.smooth(stiff, jf.Record(METER, TIMES, kind="total"))


def test_noise_that_was_not_given_is_a_function_too():
    model = waves()
    np.testing.assert_allclose(model.S(0.3), model.B(0.3) @ model.D(0.3).T)
    other = jf.ContinuousModel.from_covariances(model.A, model.Q, model.C, model.R, model.S)
    np.testing.assert_allclose(other.B(0.3) @ other.D(0.3).T, model.S(0.3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jf.DiscreteModel(lambda t: t, 1, 1, 1), "A is a function, but time is discrete"),
        (lambda: jf.ContinuousModel(np.sin, 1, 1, 1), "A must be a function .* JAX can trace"),
        (lambda: jf.ContinuousModel(-1, 1, lambda t: jnp.ones(3), 1), r"C\(t\) is .* shape \(3,\)"),
        (lambda: jf.ContinuousModel(-1, 1, lambda t: jnp.ones((1, 2)), 1), "2 states"),
        (lambda: jf.ContinuousModel(-1, 1, 1, 1, jumps=[1]), "jumps would be ignored"),
        (lambda: jf.ContinuousModel(jnp.sin, 1, 1, 1, jumps=[np.nan]), r"jumps\[0\] is NaN"),
    ],
)
def test_bad_functions_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
