"""Score and time `identify` on plants whose truth is known, with 30% of the outputs hidden.

With `--daisy FOLDER` it scores real plants instead. The folder holds a CSV file for each, with
columns named u... for the inputs and y... for the outputs.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import linalg

import jaxfuse as jf

ORDERS = {"cd_player": 2, "evaporator": 6, "glass_furnace": 4, "hair_dryer": 4, "winding": 4}


def with_gaps(y, seed):
    """Each channel loses 18% of its blocks of 20 rows, and 15% of its single readings."""
    rng = np.random.default_rng(seed)
    blocks = rng.random((len(y) // 20 + 1, y.shape[1])) < 0.18
    return np.where(blocks.repeat(20, 0)[: len(y)] | (rng.random(y.shape) < 0.15), np.nan, y)


def random_plant(seed, n, m, k, rows):
    """A plant of n / 2 resonances, with its outputs and its white inputs."""
    rng = np.random.default_rng(seed)
    poles = rng.uniform(0.8, 0.98, n // 2) * np.exp(1j * rng.uniform(0.05, 2.5, n // 2))
    A = linalg.block_diag(*([[p.real, p.imag], [-p.imag, p.real]] for p in poles))
    Bu, C = 0.3 * rng.normal(size=(n, k)), rng.normal(size=(m, n))
    B, u = 0.3 * rng.normal(size=(n, n)), rng.normal(size=(rows, k))
    x, y = np.zeros(n), 0.5 * rng.normal(size=(rows, m))
    for row, push in zip(y, u @ Bu.T + rng.normal(size=(rows, n)) @ B.T, strict=True):
        row += C @ x
        x = A @ x + push
    return jf.DiscreteModel.from_covariances(A, B @ B.T, C, np.eye(m) / 4, Bu=Bu), y, u


def simulated(seed, sizes, rows):
    truth, y, u = random_plant(seed, *sizes, 3 * rows)
    start = time.perf_counter()
    found = jf.identify(jf.Record(with_gaps(y[:rows], seed), inputs=u[:rows]))
    seconds, fresh = time.perf_counter() - start, jf.Record(y[rows:], inputs=u[rows:])
    lost = (jf.log_likelihood(truth, fresh) - jf.log_likelihood(found.model, fresh)) / (2 * rows)
    print(
        f"| {seed} | {found.order} | {lost:.4f} | {found.converged} | {seconds:.1f} |", flush=True
    )


def real(file, seed):
    """The fit in percent on the last third, simulated by a model of the first two."""
    table = pd.read_csv(file)
    y, u = (table.filter(like=letter).to_numpy() for letter in "yu")
    cut = 2 * len(y) // 3
    record = jf.Record(with_gaps(y[:cut], seed), inputs=u[:cut])
    model = jf.identify(record, ORDERS[file.stem], "simulation").model
    start_only = jf.Record(y, inputs=u, observed=np.arange(len(y))[:, None] < 50)
    errors = (y - np.asarray(jf.impute(model, start_only).mean))[cut:]
    return 100 * np.mean(1 - np.sqrt(np.mean(errors**2, 0)) / y[cut:].std(0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="how many plants, or sets of gaps")
    parser.add_argument("--sizes", type=int, nargs=3, default=[6, 3, 2], metavar=("N", "M", "K"))
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--daisy", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if options.daisy:
        for name in ORDERS:
            fits = [real(options.daisy / f"{name}.csv", 1 + seed) for seed in range(options.seeds)]
            print(f"{name}: mean {np.mean(fits):.1f}%, of {np.round(fits, 1)}", flush=True)
    else:
        print("| plant | order | log-likelihood lost a row | converged | seconds |")
        print("| --- " * 5 + "|")
        for seed in range(options.seeds):
            simulated(seed, options.sizes, options.rows)
