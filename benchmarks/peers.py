"""The peers, each set up to run as fast as it can. Each function returns the call to be timed."""

import jax
import jax.numpy as jnp
import numpy as np


def _dynamax(system, function):
    """Gaps are C = 0 and y = 0. Each then adds the log-density of a zero, which is taken out.

    That is exact if whole rows are missing, or if R is diagonal.
    """
    from dynamax.linear_gaussian_ssm import inference

    def one_path(A, Q, C, R, values, seen):
        n, m = len(A), len(C)
        params = inference.ParamsLGSSM(
            inference.ParamsLGSSMInitial(jnp.zeros(n), jnp.asarray(system.P0)),
            inference.ParamsLGSSMDynamics(A, jnp.zeros(n), jnp.zeros((n, 0)), Q),
            inference.ParamsLGSSMEmissions(
                C * seen[:, :, None], jnp.zeros(m), jnp.zeros((m, 0)), R
            ),
        )
        result = getattr(inference, function)(params, values)
        each = jnp.log(2 * jnp.pi * jnp.diag(jnp.linalg.cholesky(R)) ** 2)
        surplus = -0.5 * (1 - seen).sum(0) @ each
        return result, result.marginal_loglik - surplus

    return one_path


def _dynamax_arguments(system, values, seen):
    arrays = (*system[:4], np.nan_to_num(values), seen.astype(float))
    return [jnp.asarray(array) for array in arrays]


def dynamax_smooth(system, values, seen):
    """Jitted and vmapped. Shared gaps stay outside the vmap, so covariances are computed once."""
    one_path = _dynamax(system, "lgssm_smoother")

    def smooth(*arguments):
        result, log_likelihood = one_path(*arguments)
        return result.smoothed_means, result.smoothed_covariances, log_likelihood

    if values.ndim == 3:
        gaps = 0 if seen.ndim == 3 else None
        smooth = jax.vmap(smooth, (None, None, None, None, 0, gaps), (0, gaps, 0))
    compiled, arguments = jax.jit(smooth), _dynamax_arguments(system, values, seen)
    return lambda: compiled(*arguments)


def dynamax_gradient(system, values, seen, loss):
    one_path = _dynamax(system, "lgssm_smoother" if loss else "lgssm_filter")

    def objective(A, Q, C, R, *data):
        # Only the symmetric part of a covariance's gradient has a meaning.
        result, log_likelihood = one_path(A, (Q + Q.T) / 2, C, (R + R.T) / 2, *data)
        return loss(result.smoothed_means) if loss else log_likelihood

    each = jax.vmap(objective, (None,) * 4 + (0, 0)) if values.ndim == 3 else objective
    compiled = jax.jit(jax.value_and_grad(lambda *given: each(*given).sum(), (0, 1, 2, 3)))
    arguments = _dynamax_arguments(system, values, seen)
    return lambda: compiled(*arguments)


def statsmodels_smooth(system, values):
    """The compiled core: no result object, no disturbances, one smoother bound to each path."""
    from statsmodels.tsa.statespace import kalman_smoother as ks

    def bound(path):
        smoother = ks.KalmanSmoother(path.shape[1], len(system.A))
        smoother.bind(np.ascontiguousarray(path))
        smoother["transition"], smoother["state_cov"] = system.A, system.Q
        smoother["design"], smoother["obs_cov"] = system.C, system.R
        smoother["selection"] = np.eye(len(system.A))
        smoother.initialize_known(np.zeros(len(system.A)), system.P0)
        smoother.smoother_output = ks.SMOOTHER_STATE | ks.SMOOTHER_STATE_COV
        smoother.filter_univariate = path.shape[1] > 2 * len(system.A)  # Then its faster way.
        return smoother

    def run(smoother):
        log_likelihood = np.sum(smoother._filter().loglikelihood)
        core = smoother._smooth()
        mean, cov = np.asarray(core.smoothed_state), np.asarray(core.smoothed_state_cov)
        return mean.T, cov.T, log_likelihood

    if values.ndim == 2:
        smoother = bound(values)
        return lambda: run(smoother)
    smoothers = [bound(path) for path in values]
    return lambda: tuple(zip(*map(run, smoothers), strict=True))


def celerite2_likelihood(times, values, sigma, length, noise):
    """Factorise and evaluate, as a new set of parameters requires."""
    import celerite2

    process = celerite2.GaussianProcess(
        celerite2.terms.Matern32Term(sigma=sigma, rho=length, eps=1e-5)
    )
    variance = np.full(len(times), noise**2)

    def run():
        process.compute(times, diag=variance, check_sorted=False)
        return process.log_likelihood(values)

    return run
