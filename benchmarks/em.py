"""Time a step of EM beside dynamax and pykalman, on complete data, which is all that they take.

Each library fits every matrix, both offsets and the prior, from the same start. A step's time is
the difference between a long run and a short one, so compilation is no part of it.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from pykalman import KalmanFilter

import jaxfuse as jf


def problem(n, m, rows):
    """The readings of a random plant, and a start that is not that plant."""
    rng = np.random.default_rng(0)
    A, C = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n))
    x, y = np.zeros(n), rng.normal(size=(rows, m))
    for row in y:
        row += C @ x
        x = A @ x + rng.normal(size=n)
    return y, (0.8 * A, np.eye(n), C + 0.3 * rng.normal(size=(m, n)), np.eye(m))


def with_jaxfuse(y, A, Q, C, R):
    offsets = {"state_offset": np.zeros(len(A)), "output_offset": np.zeros(len(C))}
    model = jf.DiscreteModel.from_covariances(A, Q, C, R, **offsets, prior=jf.Prior(cov=Q))
    record = jf.Record(y)
    return lambda steps: jf.em(model, record, max_steps=steps, tolerance=0).model.A


def with_dynamax(y, A, Q, C, R):
    """Its own E-step and M-step under one `jit`, since `fit_em` compiles anew at every call."""
    peer, batch = LinearGaussianSSM(len(A), len(C)), jnp.asarray(y)[None]
    start, properties = peer.initialize(
        initial_mean=jnp.zeros(len(A)),
        initial_covariance=Q,
        dynamics_weights=A,
        dynamics_covariance=Q,
        emission_weights=C,
        emission_covariance=R,
    )

    @jax.jit
    def step(params, batch):
        sums, _ = jax.vmap(lambda path: peer.e_step(params, path))(batch)
        return peer.m_step(params, properties, sums, None)[0]

    def run(steps):
        params = start
        for _ in range(steps):
            params = step(params, batch)
        return params.dynamics.weights

    return run


def with_pykalman(y, A, Q, C, R):
    def run(steps):
        return KalmanFilter(A, C, Q, R).em(y, n_iter=steps, em_vars="all").transition_matrices

    return run


def seconds_a_step(run, steps):
    def timed(count):
        start = time.perf_counter()
        np.asarray(run(count))
        return time.perf_counter() - start

    run(2)
    return (min(timed(1 + steps) for _ in range(3)) - min(timed(1) for _ in range(3))) / steps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, nargs="+", default=[2, 8, 16])
    parser.add_argument("--channels", type=int, help="by default, half as many as states")
    parser.add_argument("--rows", type=int, default=5000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{options.rows} rows, float64; milliseconds a step\n")
    print("| states | channels | jaxfuse | dynamax | pykalman | speed-up | A, less dynamax's |")
    print("| --- " * 7 + "|")
    for n in options.states:
        y, start = problem(n, m := options.channels or max(n // 2, 1), options.rows)
        runs = [make(y, *start) for make in (with_jaxfuse, with_dynamax, with_pykalman)]
        ours, *peers = map(seconds_a_step, runs, (20, 20, 1))
        times = " | ".join(f"{1e3 * seconds:.3g}" for seconds in (ours, *peers))
        apart = np.abs(runs[0](5) - runs[1](5)).max()
        print(f"| {n} | {m} | {times} | {min(peers) / ours:.1f} | {apart:.0e} |", flush=True)
