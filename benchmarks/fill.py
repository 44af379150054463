"""The time and the peak memory of `jf.fill`, compilation included, on a simulated table.

python benchmarks/fill.py 8760 20      # a year of hours in 20 columns
python benchmarks/fill.py 1000000 1    # a million minutes in one
"""

import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxfuse as jf

rows, columns = map(int, sys.argv[1:])
generator = np.random.default_rng(0)
index = pd.date_range("2020-01-01", periods=rows, freq="h" if rows < 100_000 else "min")
noise = generator.normal(size=(rows, columns + 1))
swings = lfilter([1], [1, -0.95], noise[:, 1:] + noise[:, :1], axis=0)
day = 5 * np.sin(index.hour.to_numpy() * np.pi / 12)[:, None]
truth = pd.DataFrame(day + swings + generator.normal(size=swings.shape), index)
hidden = (generator.random((rows // 24 + 1, columns)) < 0.1).repeat(24, 0)[:rows]

start = time.perf_counter()
result = jf.fill(truth.mask(hidden))
seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
held = ((result.low <= truth) & (truth <= result.high)).to_numpy()[hidden].mean()
print(f"{seconds:.0f} s, {peak / 2**20:.2f} GiB, the band held {held:.1%}")
