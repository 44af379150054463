"""Peak memory, and growth with size: python benchmarks/memory.py. Linux only.

Each case runs in a fresh process. After a first call, the peak of resident memory is measured over
a second one, above what the process held before it, and the input is added.
"""

import ctypes
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

from workloads import WORKLOADS, gradient, seasonal, smoothing, uneven  # noqa: E402

import jaxfuse as jf  # noqa: E402

CASES = {
    "`shared`": WORKLOADS["shared"],
    "`own`": WORKLOADS["own"],
    "`own`, 10× the paths": lambda: smoothing(2, 1, 2000, (5120,), shape="dense"),
    "`long`, 1 million rows": lambda: smoothing(2, 1, 1_000_000, shape="dense"),
    "`long`, 10 million rows": lambda: smoothing(2, 1, 10_000_000, shape="dense"),
    "`wide`": WORKLOADS["wide"],
    "`gradient`, 10 million rows": lambda: gradient(2, 1, 10_000_000, shape="dense"),
    "`uneven`, 10 million rows": lambda: uneven(10_000_000),
    "`impute`, 200 states in blocks of two, 20,000 rows": seasonal,
}


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def size(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def measure(name):
    workload = CASES[name]()
    record = workload.record()
    jax.block_until_ready(workload.ours(record))
    time.sleep(0.2)  # XLA frees its scratch memory just after the result is ready.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, start = resident("VmRSS"), time.perf_counter()
    result = jax.block_until_ready(workload.ours(record))
    seconds = time.perf_counter() - start
    return size((record, result)), resident("VmHWM") - before + size(record), seconds


def growth():
    """What 5,000 calls leave behind, and then 5,000 more, each on a record of another length."""
    model = jf.DiscreteModel.from_covariances(0.9 * np.eye(2), np.eye(2), [[1.0, 0.5]], 1.0)

    def held_after(lengths):
        for rows in lengths:
            jf.smooth(model, jf.Record(np.sin(np.arange(rows)))).std.block_until_ready()
        return resident("VmRSS")

    lengths = np.random.default_rng(0).permutation(np.arange(1000, 11_000))
    return np.diff([held_after(range(11_000, 11_100)), *map(held_after, np.split(lengths, 2))])


def main():
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
        return
    print("| case | input and output, MiB | peak, MiB | ratio | seconds |\n" + "| --- " * 5 + "|")
    for name in CASES:
        command = [sys.executable, __file__, name]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=900).stdout
        data, peak, seconds = json.loads(output)
        cells = f"{data / 2**20:,.0f} | {peak / 2**20:,.0f} | {peak / data:.1f} | {seconds:.2f}"
        print(f"| {name} | {cells} |", flush=True)
    first, more = growth() / 2**20
    print(f"\n5,000 calls of different lengths add {first:.1f} MiB, and 5,000 more {more:.1f} MiB.")


if __name__ == "__main__":
    main()
