"""Balancing, the all-pass extension and reversal, on random systems that are not reversible."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import distance
from problems import design, model_of
from scipy.integrate import solve_ivp
from test_functions import METER, TIMES, waves

import jaxfuse as jf

both_times = pytest.mark.parametrize("continuous", [True, False], ids=["continuous", "discrete"])


def close(a, b, tolerance=1e-9):
    np.testing.assert_allclose(a, b, rtol=0, atol=tolerance)


def system(continuous, seed=0, **keywords):
    """A random model with three states, and its covariance."""
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 2), (1, 3), (1, 2)))
    poles = np.linalg.eigvals(A)
    if continuous:
        A = A - (poles.real.max() + 0.5) * np.eye(3)
        P = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    else:
        A = 0.8 * A / np.abs(poles).max()
        P = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    assert np.abs(A @ P - P @ A.T).max() > 0.01
    return (jf.ContinuousModel if continuous else jf.DiscreteModel)(A, B, C, D, **keywords), P


def stacked():
    p = design("discrete", stacked=True, prior="given", rows=4, inputs=0)
    return model_of(p)


@both_times
@pytest.mark.parametrize("seed", range(5))
def test_constant_identities(continuous, seed):
    model, P = system(continuous, seed)
    balanced, U, backward = jf.balance(model), jf.allpass(model), jf.reverse(model)
    F, G = balanced.A, balanced.B
    close((F + F.T if continuous else F @ F.T - np.eye(3)) + G @ G.T, 0)
    close(balanced.from_balanced(np.eye(3)), scipy.linalg.sqrtm(P))
    close(balanced.to_balanced(balanced.from_balanced(np.eye(3))), np.eye(3))
    close(backward.A, -model.A.T if continuous else model.A.T)
    z = np.array([0.3 + 2j, -0.1j, 1.7])
    A, B, C, D = (np.asarray(getattr(model, name)) for name in "ABCD")
    close(model.transfer(z[0]), C @ np.linalg.solve(z[0] * np.eye(3) - A, B) + D)
    close(U.transfer(z) @ U.transfer(-z if continuous else 1 / z).mT, [np.eye(2)] * 3)
    close(backward.transfer(z) @ U.transfer(z), model.transfer(z))
    close(balanced.transfer(z), model.transfer(z))


@pytest.mark.slow
def test_varying_identities_in_continuous_time():
    model = waves()
    balanced, backward = jf.balance(model, TIMES), jf.reverse(model, TIMES)

    def lyapunov(t, P):
        A, B = (
            np.asarray(w.mean) + np.asarray(w.swing) * np.sin(1.7 * t) for w in (model.A, model.B)
        )
        return (A @ P.reshape(2, 2) + P.reshape(2, 2) @ A.T + B @ B.T).ravel()

    P = solve_ivp(
        lyapunov, (0, 8), np.eye(2).ravel(), "DOP853", rtol=1e-13, atol=1e-14, dense_output=True
    )
    root = lambda t: scipy.linalg.sqrtm(P.sol(t).reshape(2, 2))  # noqa: E731
    for t in (0.123, 4.0, 7.3):
        F, G, T = balanced.A(t), balanced.B(t), root(t)
        close(F + F.T + G @ G.T, 0)
        change = (root(t + 1e-5) - root(t - 1e-5)) / 2e-5
        close(F, np.linalg.solve(T, model.A(t) @ T - change), 1e-7)
        close(backward.C(t), model.C(t) @ T @ T + model.D(t) @ model.B(t).T, 1e-7)


def test_varying_identities_in_discrete_time():
    model = stacked()
    balanced, U = jf.balance(model), jf.allpass(model)
    close(balanced.A @ balanced.A.mT + balanced.Q, [np.eye(2)] * 4)
    P = model.prior.cov
    for k in range(4):
        whole = np.block([[U.A[k], U.B[k]], [U.C[k], U.D[k]]])
        before, P = P, model.A[k] @ P @ model.A[k].T + model.Q[k]
        cov = whole @ scipy.linalg.block_diag(before, np.eye(4)) @ whole.T
        close(cov, scipy.linalg.block_diag(P, np.eye(4)))


CASES = {
    "continuous": lambda: (system(True, state_offset=[1, 0, 2])[0], np.array([0, 0.3, 1, 1.2])),
    "discrete": lambda: (system(False, state_offset=[1, 0, 2])[0], None),
    "stacked": lambda: (stacked(), None),
    "functions": lambda: (waves(), np.array([0, 0.3, 1, 1.2])),
}
cases = pytest.mark.parametrize(
    "case",
    ["continuous", "discrete", *(pytest.param(c, marks=pytest.mark.slow) for c in list(CASES)[2:])],
)


@cases
def test_backward_noise_is_white_and_returns_the_path(case):
    model, times = CASES[case]()
    U, n = jf.allpass(model, times), model.states
    p = 4 if case == "stacked" else 2
    steps = np.ones(3) if times is None else np.diff(times)
    P = model.prior.cov if case in ("stacked", "functions") else system(model.continuous)[1]
    # One path for each independent source of randomness, so that sums over paths are covariances.
    sources = scipy.linalg.block_diag(np.linalg.cholesky(P).T, np.diag(np.repeat(steps, p) ** 0.5))
    first, w = sources[:, :n], sources[:, n:].reshape(-1, 3, p)
    backward, states = U.to_backward(w, first, times)
    flat = backward.reshape(-1, 3 * p)
    close(flat.T @ flat, np.diag(np.repeat(steps, p)))
    close(flat.T @ states[:, -1], 0)
    again, same = U.to_forward(backward, states[:, -1], times)
    close(again, w)
    close(same, states)


def test_backward_noise_follows_its_differential_equation():
    model, P = system(True)
    times, first = np.linspace(0, 1, 1001), np.ones(3)
    noise, states = jf.allpass(model).to_backward(np.zeros((1000, 2)), first, times)
    last = scipy.linalg.expm(np.asarray(model.A)) @ first
    close(states[-1], last, 1e-5)
    close(noise.sum(0), -model.B.T @ np.linalg.solve(model.A @ P, last - first), 1e-4)


@pytest.mark.slow
@cases
def test_both_directions_simulate_one_process(case):
    model, times = CASES[case]()
    backward, paths = jf.reverse(model, times), 40_000
    options = {"paths": paths, "kind": None if times is None else "total"}
    times = 4 if times is None else times
    x, record = jf.simulate(model, times, jax.random.key(0), **options)
    bar, other = jf.simulate(backward, times, jax.random.key(1), **options)
    back = backward.to_forward_state(bar)
    x, back = (x, back) if model.continuous else (x[:, 1:], back[:, :-1])
    means, variances = [], []
    for states, values in ((x, record.values), (back, other.values)):
        z = np.column_stack([np.ones(paths), states.reshape(paths, -1), values.reshape(paths, -1)])
        means.append(z.T @ z / paths)
        variances.append((z**2).T @ z**2 / paths - means[-1] ** 2)
    assert (np.abs(means[0] - means[1]) <= 4.5 * np.sqrt(sum(variances) / paths)).all()


@pytest.mark.slow
@pytest.mark.parametrize("varying", [False, True])
def test_a_reversed_record_under_the_reversed_model_gives_the_same_estimate(varying):
    model = waves() if varying else system(True, state_offset=[1, 0, 2], output_offset=[3])[0]
    backward = jf.reverse(model, TIMES)
    estimate = jf.smooth(model, jf.Record(METER, TIMES, kind="total"))
    mirrored = jf.smooth(backward.mirrored(), jf.Record(-METER[::-1], -TIMES[::-1], kind="total"))
    mean = backward.to_forward_state(mirrored.mean[::-1])
    half = backward.to_forward_state(mirrored.cov[::-1].swapaxes(0, 1))
    cov = backward.to_forward_state(half.transpose(2, 1, 0)).swapaxes(0, 1)
    assert distance(estimate, mean, cov) < (1e-7 if varying else 1e-9)
    np.testing.assert_allclose(mirrored.log_likelihood, estimate.log_likelihood, rtol=1e-7)


@pytest.mark.slow
def test_the_balanced_model_gives_the_same_estimate():
    model, record = waves(), jf.Record(METER, TIMES, kind="total")
    balanced = jf.balance(model, TIMES)
    expected, estimate = jf.smooth(model, record), jf.smooth(balanced, record)
    close(balanced.from_balanced(estimate.mean), expected.mean, 1e-7)
    close(estimate.log_likelihood, expected.log_likelihood, 1e-7)


@pytest.mark.slow
def test_the_root_has_a_gradient_at_the_identity():
    def root(change):
        model = jf.ContinuousModel.from_covariances(
            -np.eye(2) / 2, jnp.eye(2) + change, np.eye(2), np.eye(2)
        )
        return jf.balance(model).C

    change = jnp.array([[1.0, 2.0], [2.0, -3.0]])
    close(jax.jvp(root, (0 * change,), (change,))[1], change / 2)
    close(jax.grad(lambda x: root(x * change)[0, 1])(0.0), 1)


@pytest.mark.parametrize("construct", [jf.balance, jf.allpass, jf.reverse])
@pytest.mark.parametrize(
    ("A", "B", "prior", "message"),
    [
        ([[1, 0], [0, -1]], [[1], [1]], "stationary", "not stable"),
        ([[-1, 0], [0, -1]], [[1], [3]], "stationary", "not reachable"),
        ([[-1, 0], [0, -2]], [[1], [1]], "diffuse", "prior is diffuse"),
        ([[-1, 0], [0, -2]], [[1], [1]], jf.Prior(cov=np.eye(2)), "times is needed"),
    ],
)
def test_failed_assumptions_are_named(construct, A, B, prior, message):
    with pytest.raises(ValueError, match=message):
        construct(jf.ContinuousModel(A, B, [[1, 0]], [[1]], prior=prior))
