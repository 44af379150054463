"""Smooth Poisson counts beside Gaussian readings of the same model: time and memory, by length."""

import argparse
import multiprocessing
import resource
import time
import timeit

import jax
import numpy as np
from scipy import signal

import jaxfuse as jf


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(rows, approximation):
    """One row of the table. The logarithm of the rate is an autoregression about a mean of 2."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    rng = np.random.default_rng(0)
    rate = np.exp(2 + signal.lfilter([0.1], [1, -0.95], rng.normal(size=rows)))
    record = jf.Record(rng.poisson(rate))

    def linear(R):
        return jf.DiscreteModel.from_covariances(0.95, 0.01, 1.0, R, output_offset=2.0)

    def warm(model):
        times = timeit.repeat(
            lambda: jf.smooth(model, record).mean.block_until_ready(), number=1, repeat=9
        )
        return 1000 * np.median(times)

    model = jf.GeneralisedModel(linear(0.0), jf.families.Poisson(), approximation)
    before, start = peak_megabytes(), time.perf_counter()
    found = jf.smooth(model, record)
    first = time.perf_counter() - start
    assert found.converged
    counts, gaussian = warm(model), warm(linear(0.13))
    return (
        f"| {rows:,} | {approximation} | {found.rounds} | {counts:.3g} | {gaussian:.3g} | "
        f"{counts / gaussian:.1f} | {first:.2g} | {peak_megabytes() - before:.0f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--approximations", nargs="+", default=["ep", "laplace"])
    options = parser.parse_args()
    print(
        "| rows | approximation | rounds | counts, ms | Gaussian, ms | ratio | first call, s | MB |"
    )
    print("| --- " * 8 + "|")
    # A process for each, so that its peak of memory is its own. That includes the compiler's.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for approximation in options.approximations:
            for rows in options.rows:
                print(pool.apply(measure, (rows, approximation)), flush=True)
