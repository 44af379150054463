"""Compare `fit`'s own search with optimistix's BFGS and optax's L-BFGS, on the fits of the tests.

All minimise the same loss from the same starts, in the logarithms of positive parameters.
A fit counts if it ends within 1e-4 of the best log-likelihood that any found.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
from statsmodels.datasets import nile

import jaxfuse as jf

NILE = nile.load_pandas().data["volume"].to_numpy()
NOISE = np.random.default_rng(0).normal(size=100)
STEPS = 1000


def level(p):
    return jf.DiscreteModel.from_covariances(1.0, p[0], 1.0, p[1], prior="diffuse")


def cases():
    """The readings, the two variances to start from, and whether they are declared positive."""
    for start in [(1, 1), (1e-12, 1), (1, 1e-12), (1e12, 1e12), (1e-8, 1e9), (1e9, 1e-8)]:
        yield NILE, start, True
    for y in (NILE * 1e-9, NILE * 1e9, np.diff(NOISE, prepend=0)):
        yield y, (1, 1), True
    for start in [(1, 1), (1e7, 1e-3), (1e-3, 1e7)]:
        yield NILE, start, False


def loss(free, given):
    record, positive = given
    value = -jf.log_likelihood(level(jnp.where(positive, jnp.exp(free * positive), free)), record)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


@jax.jit
def by_optimistix(free, given):
    solver = optimistix.BFGS(rtol=1e-10, atol=1e-10)
    return optimistix.minimise(loss, solver, free, given, max_steps=STEPS, throw=False).value


@jax.jit
def by_optax(free, given):
    solver, of_free = optax.lbfgs(), lambda free: loss(free, given)

    def step(carry):
        free, state, _, count = carry
        value, grad = optax.value_and_grad_from_state(of_free)(free, state=state)
        update, state = solver.update(grad, state, free, value=value, grad=grad, value_fn=of_free)
        return free + update, state, jnp.abs(update / free).max(), count + 1

    start = (free, solver.init(free), jnp.inf, 0)
    return jax.lax.while_loop(lambda c: (c[2] > 1e-10) & (c[3] < STEPS), step, start)[0]


def with_peer(search):
    def run(y, start, positive):
        free = search(np.log(start) if positive else start, (jf.Record(y), positive))
        return np.exp(free) if positive else np.asarray(free)

    return run


def by_fit(y, start, positive):
    init = jf.Positive(start) if positive else start
    return np.asarray(jf.fit(level, init, jf.Record(y), stderr=False, progress=False).params)


def score(variances, y):
    """The log-likelihood up to a constant, from the dense covariance of the differences."""
    if not (np.isfinite(variances).all() and min(variances) >= 0 and max(variances) > 0):
        return -np.inf
    D = np.diff(np.eye(len(y)), axis=0)
    cov = variances[0] * np.eye(len(D)) + variances[1] * D @ D.T
    return -(np.linalg.slogdet(cov)[1] + D @ y @ np.linalg.solve(cov, D @ y)) / 2


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    searches = {
        "jaxfuse": by_fit,
        "optimistix.BFGS": with_peer(by_optimistix),
        "optax.lbfgs": with_peer(by_optax),
    }
    first, scores = {}, {name: [] for name in searches}
    for name, run in searches.items():
        for y, start, positive in cases():
            began = time.process_time()
            found = run(y, np.array(start, float), positive)
            first.setdefault(name, time.process_time() - began)
            scores[name].append(score(found, y))
    best = np.nanmax(list(scores.values()), 0)
    print("| search | optimum reached | first fit, CPU seconds |\n| --- | --- | --- |")
    for name, found in scores.items():
        print(f"| {name} | {np.sum(best - found < 1e-4)} of {len(best)} | {first[name]:.1f} |")
