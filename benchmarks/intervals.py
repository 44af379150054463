"""How often the 95% intervals of a fit cover the truth, in the paper's example with its gaps."""

import argparse

import jax
import numpy as np

import jaxfuse as jf
from jaxfuse import models

TRUTH = {"restoring": 0.3, "friction": 0.7}
GAPS = ((1, 3), (6, 10), (15, 21), (28, 36))


def records(count, step):
    """The same paths twice: read as totals, and as the increments between adjacent readings."""
    times = np.arange(round(45 / step) + 1) * step
    truth = models.PaperExample(**TRUTH, sigma=1.0, noise=1.0)()
    _, full = jf.simulate(truth, times, jax.random.key(0), paths=count, kind="total")
    hidden = np.any([(times > a + step / 2) & (times < b - step / 2) for a, b in GAPS], 0)
    totals = np.where(hidden[:, None], np.nan, full.values)
    rises = np.diff(totals, axis=1, prepend=np.nan)
    return [jf.Record(totals, times, kind="total"), jf.Record(rises, times, kind="increment")]


def measure(record):
    """For each parameter: the coverage, and the median error and miss."""
    structure = models.PaperExample(sigma=1.0, noise=1.0)
    init = {"particle": {name: jf.Positive(1.0) for name in TRUTH}}
    result = jf.fit(structure, init, record, per_path=True)
    figures = {}
    for name, truth in TRUTH.items():
        found = np.asarray(result.params["particle"][name])
        miss = np.abs(found - truth)
        error = np.asarray(result.stderr["particle"][name])
        error = np.where(np.isfinite(error), error, np.nan)  # No interval counts as a miss.
        figures[name] = (np.mean(miss <= 1.96 * error), np.nanmedian(error), np.median(miss))
    return int(result.converged.sum()), figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200)
    parser.add_argument("--step", type=float, default=0.01)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| readings | converged | parameter | coverage | median error | median miss |")
    print("| --- " * 6 + "|")
    for record in records(options.records, options.step):
        converged, figures = measure(record)
        for name, (coverage, error, miss) in figures.items():
            cells = f"{converged} | {name} | {coverage:.1%} | {error:.3f} | {miss:.3f}"
            print(f"| {record.kind[0]}s | {cells} |", flush=True)
