"""Nonlinear models, against closed forms, a dense optimiser, dynamax and the linear smoother."""

import json
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxfuse as jf

ROOT = Path(__file__).parents[2]
ROWS, PRIOR = 12, jf.Prior([1.0, 0.0], np.diag([0.5, 0.2]))
PUSH = np.cos(np.arange(ROWS))[:, None]


class Pendulum(eqx.Module):
    gravity: jax.Array

    def __call__(self, x, u, t):
        speed = x[1] + 0.3 * (u[0] - self.gravity * jnp.sin(x[0])) + 0.01 * t
        return jnp.array([x[0] + 0.3 * speed, speed])


def sensors(x, u, t):
    """The second is an angle that passes π, and the third has no value for a negative x[0] + 9."""
    return jnp.array([jnp.sin(x[0]), 3 + x[0], jnp.sqrt(x[0] + 9)])


def pendulum(gravity=2.0, kick=0.1, **keywords):
    R = np.array([[0.04, 0.01, 0], [0.01, 0.09, 0], [0, 0, 0.01]])
    Q, dynamics = jnp.diag(jnp.array([0, kick])), Pendulum(jnp.asarray(gravity, float))
    return jf.NonlinearModel(dynamics, sensors, Q, R, **{"prior": PRIOR, "angles": 1} | keywords)


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def readings():
    angle = 1.2 * np.cos(0.4 * np.arange(ROWS))
    values = np.stack([np.sin(angle), 3 + angle, np.sqrt(angle + 9)], 1)
    values += 0.15 * np.random.default_rng(0).normal(size=values.shape)
    values[:, 1] = wrapped(values[:, 1])
    values[3:6, 0] = values[5:8, 1] = values[-2:] = np.nan
    return values


RECORD = jf.Record(readings(), inputs=PUSH)


def test_smooth_finds_the_mode_and_its_curvature():
    model, values = pendulum(), readings()

    def path(z):
        """From the whitened first state and kicks, so that the singular Q needs no inverse."""
        states = [np.array([1.0, 0]) + np.sqrt([0.5, 0.2]) * z[:2]]
        for k, kick in enumerate(z[2:]):
            angle, speed = states[-1]
            speed = speed + 0.3 * (PUSH[k, 0] - 2 * np.sin(angle)) + 0.01 * k
            states.append(np.array([angle + 0.3 * speed, speed + 0.1**0.5 * kick]))
        return np.array(states)

    seen = ~np.isnan(values)
    root = np.linalg.cholesky(np.kron(np.eye(ROWS), model.R)[np.ix_(*[seen.ravel()] * 2)])

    def residuals(z):
        angle = path(z)[:, 0]
        miss = values - np.stack([np.sin(angle), 3 + angle, np.sqrt(angle + 9)], 1)
        miss[:, 1] = wrapped(miss[:, 1])
        return np.concatenate([z, np.linalg.solve(root, miss[seen])])

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    best = optimize.least_squares(residuals, np.zeros(ROWS + 1), "3-point", **tight)
    slopes = np.stack([path(best.x + e) - path(best.x - e) for e in 1e-5 * np.eye(ROWS + 1)], -1)
    slopes, curvature = slopes / 2e-5, best.jac.T @ best.jac
    likelihood = -best.cost - np.linalg.slogdet(curvature)[1] / 2 - np.log(np.diag(root)).sum()
    found = jf.smooth(model, RECORD)
    assert found.converged and 2 < found.rounds < 30
    np.testing.assert_allclose(found.mean, path(best.x), atol=1e-6)
    np.testing.assert_allclose(found.cov, slopes @ np.linalg.inv(curvature) @ slopes.mT, atol=1e-6)
    expected = likelihood - seen.sum() * np.log(2 * np.pi) / 2
    np.testing.assert_allclose(found.log_likelihood, expected, atol=1e-6)


def test_other_numbers_compile_nothing():
    jf.smooth(pendulum(), RECORD)
    other, record = pendulum(2.5, 0.2), jf.Record(readings()[::-1], inputs=PUSH)
    with jax.no_tracing():
        assert jf.smooth(other, record).converged


def test_a_nan_from_a_function_is_placed():
    outside = pendulum(prior=jf.Prior([-20.0, 0.0], np.zeros((2, 2))))
    with pytest.raises(ValueError, match="reading or R.* row 0"):
        jf.smooth(outside, RECORD)
    flung = jf.Record(readings(), inputs=np.where(np.arange(ROWS)[:, None] == 10, -1e3, PUSH))
    with pytest.raises(ValueError, match="reading or R.* row 11"):
        jf.smooth(pendulum(), flung)


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        found = jf.smooth(pendulum(max_rounds=1), RECORD)
    assert not found.converged and not found.ok and np.isnan(found.log_likelihood)


def same(x, u, t):
    return x


def level(dynamics=same, reading=same, Q=1.0, R=1.0, **keywords):
    return jf.NonlinearModel(dynamics, reading, Q, R, **{"prior": jf.Prior(0.0, 1.0)} | keywords)


@pytest.mark.parametrize(
    ("keywords", "record", "message"),
    [
        ({"dynamics": lambda x, u, t: jnp.zeros(2)}, {}, r"dynamics.* shape \(2,\)"),
        ({"dynamics": lambda x: x}, {}, r"dynamics must be a function of \(x, u, t\)"),
        ({"dynamics": lambda x, u, t: x + u[0]}, {}, "the record has no inputs"),
        ({"reading": lambda x, u, t: jnp.zeros(2)}, {}, "reading has 2 channels, but R has 1"),
        ({"Q": lambda x, u, t: jnp.ones(3)}, {}, r"Q\(x, u, t\) is .* shape \(3,\)"),
        ({"Q": np.eye(2)}, {}, "Q has shape"),
        ({"R": None}, {}, "R is missing"),
        ({"prior": "stationary"}, {}, "prior must be a Prior with a mean"),
        ({"angles": [1]}, {}, "angles lists channel 1"),
        ({"family": jf.families.Poisson()}, {}, "Set its row of R to zero"),
        ({"continuous": True}, {"times": [0, 1], "kind": "total"}, r"channel\[0\] is a total"),
        ({"continuous": True}, {}, "times is needed"),
    ],
)
def test_refusals(keywords, record, message):
    with pytest.raises(ValueError, match=message):
        jf.smooth(level(**keywords), jf.Record([1.0, 2.0], **record))


def test_linear_functions_refuse_the_model():
    with pytest.raises(ValueError, match="only linear Gaussian models"):
        jf.backward_filter(level(), jf.Record([1.0]))


def test_a_function_of_the_state_as_a_coefficient_points_here():
    with pytest.raises(ValueError, match="NonlinearModel"):
        jf.ContinuousModel.from_covariances(-np.eye(2), np.eye(2), lambda x: x[:1] * x[1], 1.0)


def test_a_solver_that_needs_two_terms_is_refused():
    varying = jf.ContinuousModel.from_covariances(lambda t: -1 - t, 1.0, 1.0, 1.0)
    record = jf.Record([1.0, 2.0], [0, 1], kind="sample")
    for model in (varying, level(continuous=True)):
        with pytest.raises(ValueError, match="solver is KenCarp3"):
            jf.smooth(model, record, solver=diffrax.KenCarp3())


@pytest.mark.slow
def test_the_filter_is_dynamax_s_and_a_stream_continues_it():
    peer = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")
    values = np.random.default_rng(1).normal([0.5, 3.5, 3.1], 0.2, (ROWS, 3))
    model, state, pieces = pendulum(angles=()), None, []
    for rows in (slice(6), slice(6, None)):
        pieces.append(
            jf.forward_filter(model, jf.Record(values[rows], inputs=PUSH[rows]), start=state)
        )
        state = pieces[-1].state
    functions = (lambda x, u: model.dynamics(x, u, u[1]), lambda x, u: sensors(x, u, u[1]))
    params = peer.ParamsNLGSSM(PRIOR.mean, PRIOR.cov, functions[0], model.Q, functions[1], model.R)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        inputs = jnp.c_[PUSH, np.arange(ROWS)]
        inputs = jnp.roll(inputs, 1, 0)  # dynamax files a step's inputs under the row it leads to.
        want = peer.extended_kalman_filter(params, jnp.asarray(values), inputs=inputs)
    np.testing.assert_allclose(np.vstack([x.mean for x in pieces]), want.filtered_means, atol=1e-6)
    np.testing.assert_allclose(pieces[1].cov, want.filtered_covariances[6:], atol=1e-6)
    np.testing.assert_allclose(pieces[1].log_likelihood, np.ravel(want.marginal_loglik)[-1], 1e-6)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_fixed_point():
    @jax.jit
    @jax.value_and_grad
    def score(p):
        def Q(x, u, t):
            return jnp.diag(jnp.array([0, p[1] * (1 + x[0] ** 2)]))

        prior = jf.Prior(jnp.array([p[2], 0]), PRIOR.cov)
        model = jf.NonlinearModel(
            Pendulum(p[0]), sensors, Q, p[3] * np.eye(3), prior=prior, angles=1
        )
        found = jf.smooth(model, RECORD)
        return found.log_likelihood + found.mean[4, 0] + found.mean[-1, 1] + found.std[7, 1]

    point = np.array([2.0, 0.1, 1.0, 0.05])
    expected = [(score(point + e)[0] - score(point - e)[0]) / 2e-5 for e in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(score(point)[1], expected, 1e-5)


@pytest.mark.slow
def test_continuous_time_follows_the_logistic_curve():
    """With no process noise, only the start is unknown, and the flow has a closed form."""
    times, at = np.array([0, 0.3, 1.5, 1.5, 4]), np.array([7.0, 0.9])
    values = np.array([[0.1, 0.2, np.nan, 0.4, 0.9], [0.3, 0.3, 0.6, 0.7, np.nan]])
    growth = level(
        lambda x, u, t: x * (1 - x), Q=0.0, R=0.01, continuous=True, prior=jf.Prior(0.2, 0.04)
    )
    found = jf.impute(growth, jf.Record(values[..., None], times, kind="sample"), at=at)

    def curve(start, t):
        return 1 / (1 + (1 / start - 1) * np.exp(-t))

    for own, mean, std in zip(values, found.mean[..., 0], found.std[..., 0], strict=True):
        best = optimize.least_squares(
            lambda x, y=own: np.append(np.nan_to_num(curve(x, times) - y) / 0.1, (x - 0.2) / 0.2),
            [0.2], "3-point", xtol=1e-14, ftol=1e-14,
        )  # fmt: skip
        slope = np.exp(-at) * (curve(best.x, at) / best.x) ** 2
        np.testing.assert_allclose(mean, curve(best.x, at), 1e-6)
        np.testing.assert_allclose(std, slope / np.linalg.norm(best.jac), 1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_flow():
    """dx = -a x² dt has the solution x / (1 + a x t)."""
    times, values = np.array([0, 0.5, 2]), np.array([1.1, 0.6, 0.2])

    def likelihood(p):
        prior = jf.Prior(p[1], 0.0)
        model = level(lambda x, u, t: -p[0] * x**2, Q=0.0, prior=prior, continuous=True)
        return jf.log_likelihood(model, jf.Record(values, times, kind="sample"))

    def closed(p):
        return -((values - p[1] / (1 + p[0] * p[1] * times)) ** 2).sum() / 2

    point = jnp.array([0.7, 1.2])
    np.testing.assert_allclose(jax.jit(jax.grad(likelihood))(point), jax.grad(closed)(point), 1e-7)


@pytest.mark.slow
def test_continuous_noise_and_ramped_inputs_match_the_linear_filter():
    A, Q, times = np.array([[-0.3, 1], [-1, -0.2]]), np.diag([0, 0.5]), np.cumsum(abs(PUSH))
    record = jf.Record(
        readings()[:, 0], times, kind="sample", inputs=PUSH, hold="linear", error=0.1
    )
    model = level(lambda x, u, t: A @ x + u, lambda x, u, t: x[0], Q, prior=PRIOR, continuous=True)
    linear = jf.ContinuousModel.from_covariances(A, Q, [[1, 0]], 1, Bu=[[1], [1]], prior=PRIOR)
    found, want = (jf.forward_filter(one, record) for one in (model, linear))
    for name in ("mean", "cov", "log_likelihood", "standardised_innovations"):
        np.testing.assert_allclose(getattr(found, name), getattr(want, name), atol=1e-8)


@pytest.mark.slow
def test_counts_give_the_mode_and_laplace_s_likelihood():
    counts = np.array([0, 3, np.nan, 250, 1])
    model = level(lambda x, u, t: 2 * jnp.tanh(x), R=None, family=jf.families.Poisson())

    def cost(x):
        prior = stats.norm.logpdf(x, np.append(0, 2 * np.tanh(x[:-1]))).sum()
        return -prior - np.nansum(stats.poisson.logpmf(counts, np.exp(x)))

    found = jf.smooth(model, jf.Record(counts))
    best = optimize.minimize(cost, np.log(np.nan_to_num(counts) + 1), jac="3-point", tol=1e-9)
    np.testing.assert_allclose(found.mean[:, 0], best.x, atol=1e-5)
    slopes = np.eye(5) - np.diag(2 / np.cosh(best.x[:-1]) ** 2, -1)
    curvature = slopes.T @ slopes + np.diag(np.exp(best.x) * np.isfinite(counts))
    expected = -best.fun - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    np.testing.assert_allclose(found.log_likelihood, expected, atol=1e-4)


@pytest.mark.slow
def test_damping_tames_an_exponential_reading_in_float32():
    """A whole first step would go from 0 to about 1,000, where the exponential overflows."""
    with jax.enable_x64(False):
        model = level(reading=lambda x, u, t: jnp.exp(x), R=1e-2, prior=jf.Prior(0.0, 25.0))
        found = jf.smooth(model, jf.Record([1000.0, 10.0, 500.0]))
    assert found.converged and found.mean.dtype == np.float32
    np.testing.assert_allclose(np.exp(found.mean[:, 0]), [1000, 10, 500], 2e-3)


def test_simulation_has_the_model_s_moments():
    model = level(lambda x, u, t: jnp.cos(x) + t, lambda x, u, t: x**2, lambda x, u, t: x[0] ** 2)
    states, record = jf.simulate(model, 2, jax.random.key(0), paths=40_000)
    mean, square = (
        integrate.quad(lambda x, k=k: np.cos(x) ** k * stats.norm.pdf(x), -9, 9)[0] for k in (1, 2)
    )
    np.testing.assert_allclose(np.mean(states[:, 1]), mean, atol=0.02)
    np.testing.assert_allclose(np.mean(record.values, 0)[:, 0], [1, square + 1], atol=0.06)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_notebook_simulates_the_real_tanks(tmp_path, monkeypatch):
    if not (source := ROOT.parent / "shared/beyond/tanks.csv").exists():
        pytest.skip("needs the cascaded tanks benchmark")
    names = {"u_train": "uEst", "y_train": "yEst", "u_test": "uVal", "y_test": "yVal"}
    pd.read_csv(source).rename(columns=names).to_csv(tmp_path / "dataBenchmark.csv")
    monkeypatch.chdir(tmp_path)
    cells, found = json.loads((ROOT / "notebooks/tanks.ipynb").read_text("utf-8"))["cells"], {}
    with jax.numpy_dtype_promotion("standard"):
        for cell in cells:
            if cell["cell_type"] == "code" and "error" not in found:
                exec("".join(cell["source"]), found)
    found["plt"].close("all")
    assert found["fit"].converged
    assert found["error"] < 0.33
