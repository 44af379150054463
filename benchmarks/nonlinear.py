"""The nonlinear smoother beside dynamax's extended one: python benchmarks/nonlinear.py [rows].

Each figure comes from a fresh process, in float64. A pass of jaxfuse's is a whole call over its
rounds, so it carries its share of the filter that starts them. dynamax's smoother is one pass.
"""

import json
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfuse as jf

jax.config.update("jax_enable_x64", True)


def swing(x):
    speed = 0.98 * x[1] - 0.2 * jnp.sin(x[0])
    return jnp.array([x[0] + 0.05 * speed, speed])


def drift(x):
    return jnp.concatenate([0.99 * x[:2] + 0.1 * x[2:], 0.95 * x[2:]])


def radar(x):
    return jnp.array([jnp.hypot(x[0] + 30, x[1]), jnp.arctan2(x[1], x[0] + 30)])


CASES = {  # The dynamics, the reading, and the diagonals of Q and R.
    "pendulum": (swing, lambda x: jnp.sin(x[:1]), [1e-5, 1e-2], [1e-2]),
    "radar": (drift, radar, [1e-3, 1e-3, 1e-2, 1e-2], [1e-2, 1e-4]),
}


def readings(name, rows):
    dynamics, reading, Q, R = CASES[name]
    rng = np.random.default_rng(0)
    kicks, errors = (rng.normal(0, np.sqrt(x), (rows, len(x))) for x in (Q, R))
    path = jax.lax.scan(lambda x, kick: (dynamics(x) + kick, reading(x)), np.zeros(len(Q)), kicks)
    return np.asarray(path[1]) + errors


def smoother(library, name, values):
    dynamics, reading, Q, R = CASES[name]
    mean, cov, Q, R = np.zeros(len(Q)), 0.1 * np.eye(len(Q)), np.diag(Q), np.diag(R)
    if library == "dynamax":
        from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

        params = ParamsNLGSSM(mean, cov, dynamics, Q, reading, R)
        compiled = jax.jit(lambda values: extended_kalman_smoother(params, values))
        return lambda: compiled(values)
    functions = (lambda x, u, t: dynamics(x)), (lambda x, u, t: reading(x))
    model, record = (
        jf.NonlinearModel(*functions, Q, R, prior=jf.Prior(mean, cov)),
        jf.Record(values),
    )
    return lambda: jf.smooth(model, record)


def measure(library, name, rows):
    call, seconds = smoother(library, name, readings(name, int(rows))), []
    for _ in range(4):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
        assert getattr(result, "converged", True)
        rounds = int(getattr(result, "rounds", 1))
        del result
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return seconds[0], min(seconds[1:]), rounds, peak


def fresh(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def main(rows=10_000):
    print("| model | library | first call, s | call, ms | passes | a pass, ms |")
    print("| --- " * 6 + "|")
    for name in CASES:
        for library in ("jaxfuse", "dynamax"):
            first, call, rounds, _ = fresh(library, name, rows)
            each = f"{1e3 * call:.1f} | {rounds} | {1e3 * call / rounds:.1f}"
            print(f"| {name} | {library} | {first:.2f} | {each} |")
    print("\n| rows | a pass, µs a row | the process's peak, MiB |\n| --- | --- | --- |")
    for size in (int(rows) * factor for factor in (1, 10, 100)):
        _, call, rounds, peak = fresh("jaxfuse", "pendulum", size)
        print(f"| {size:,} | {1e6 * call / rounds / size:.2f} | {peak:.0f} |")


if __name__ == "__main__":
    if len(sys.argv) == 4:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        main(*sys.argv[1:])
