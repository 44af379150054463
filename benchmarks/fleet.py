"""The time and the peak memory of `jf.fill(by=...)` on an invented fleet of half-hourly registers.

python benchmarks/fleet.py 200
python benchmarks/fleet.py 2000
python benchmarks/fleet.py 20 --loop    # one meter after another, warm, as any release can
"""

import resource
import sys
import time

import numpy as np
import pandas as pd

import jaxfuse as jf

ROWS = 1440
meters, generator = int(sys.argv[1]), np.random.default_rng(0)
times = pd.date_range("2024-01-01", periods=ROWS, freq="30min")
truth, hidden = np.empty((meters, ROWS)), np.zeros((meters, ROWS), bool)
for register, out in zip(truth, hidden, strict=True):
    evening = np.cos((np.arange(ROWS) / 2 - generator.uniform(17, 21)) * np.pi / 12)
    use = (0.4 + np.exp(2 * evening - 2)) * generator.lognormal(0, 0.3, ROWS)
    register[:] = (generator.lognormal(-1, 0.5) * use).cumsum().round(3)
    for start in generator.integers(48, ROWS - 144, 10):
        out[start : start + generator.choice([2, 4, 6, 12, 24, 48, 96])] = True
columns = {"meter": np.arange(meters).repeat(ROWS), "energy": np.where(hidden, np.nan, truth).flat}
table = pd.DataFrame({name: np.array(x) for name, x in columns.items()}, np.tile(times, meters))


def peak(who):
    return resource.getrusage(who).ru_maxrss / 2**20


loop, before = "--loop" in sys.argv, peak(resource.RUSAGE_SELF)
if loop:
    jf.fill(table.energy.iloc[:ROWS], kind="total")
start = time.perf_counter()
if loop:
    filled = pd.concat(jf.fill(x, kind="total").filled for _, x in table.groupby("meter").energy)
else:
    filled = jf.fill(table, kind="total", by="meter").filled.energy
seconds = time.perf_counter() - start
error = np.sqrt(np.mean((filled.to_numpy() - truth.ravel())[hidden.ravel()] ** 2))
print(f"{seconds:.0f} s, {1000 * seconds / meters:.0f} ms a meter, error {error:.4f}")
print(
    f"{peak(resource.RUSAGE_SELF):.2f} GiB here, of which {before:.2f} before the call; "
    f"{peak(resource.RUSAGE_CHILDREN):.2f} GiB in the largest worker"
)
