"""How often the 95% band of a forecast holds the reading, in short simulated series."""

import argparse
import warnings

import jax
import numpy as np

import jaxfuse as jf
from jaxfuse import models


def level(rng, rows):
    return 0.5 * rng.normal(size=rows).cumsum() + rng.normal(size=rows), None


def autoregression(rng, rows):
    return 10 + np.convolve(rng.normal(size=rows + 50), 0.7 ** np.arange(50), "valid")[:rows], None


def regression(rng, rows):
    price = rng.normal(size=rows)
    shocks = autoregression(rng, rows)[0]
    return 0.3 * rng.normal(size=rows).cumsum() + shocks - 2 * price, price


CASES = {
    "level and noise": (level, models.Level() + models.Noise()),
    "AR(1) and mean": (autoregression, models.ARMA(1) + models.Constant()),
    "level, AR(1), regressor": (regression, models.Level() + models.ARMA(1) + models.Regression()),
}


def coverages(case, series, rows, steps):
    """The share of readings inside the band of the fit, and inside that of its model."""
    (draw, structure), rng, inside = CASES[case], np.random.default_rng(0), []
    for _ in range(series):
        values, inputs = draw(rng, rows + steps)
        past, future = (None, None) if inputs is None else np.split(inputs, [rows])
        gaps = rng.random(rows) < 0.1
        record = jf.Record(np.where(gaps, np.nan, values[:rows]), inputs=past)
        with warnings.catch_warnings(action="ignore"):  # Every fit counts, converged or not.
            result = structure.fit(record)
            bands = [jf.forecast(x, record, steps, inputs=future) for x in (result, result.model)]
        read = values[rows:, None]
        inside.append([(np.asarray(x.low) <= read) & (read <= np.asarray(x.high)) for x in bands])
    return np.mean(inside, (0, 2, 3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--rows", type=int, default=30)
    parser.add_argument("--steps", type=int, default=6)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| model | from the fit | parameters taken as known |\n| --- | --- | --- |")
    for case in CASES:
        fitted, known = coverages(case, options.series, options.rows, options.steps)
        print(f"| {case} | {fitted:.1%} | {known:.1%} |", flush=True)
