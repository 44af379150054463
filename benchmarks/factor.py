"""Fit a factor model of many channels with gaps, beside statsmodels' DynamicFactorMQ."""

import argparse
import time
import warnings

import jax
import numpy as np
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import jaxfuse as jf
from jaxfuse import models


def panel(channels, rows, factors):
    """Autoregressive factors under noise, with a fifth of the readings missing."""
    rng = np.random.default_rng(0)
    hidden, memory = rng.normal(size=(rows, factors)), np.linspace(0.9, 0.5, factors)
    for k in range(1, rows):
        hidden[k] += memory * hidden[k - 1]
    noise = rng.uniform(0.5, 2, channels) * rng.normal(size=(rows, channels))
    y = hidden @ rng.normal(size=(factors, channels)) + noise
    return np.where(rng.random(y.shape) < 0.2, np.nan, y)


def ours(y, factors):
    result = models.DynamicFactor(factors).fit(jf.Record(y), stderr=False, progress=False)
    return float(result.log_likelihood)


def theirs(y, factors, **options):
    """The same model. EM fits the first state too, so its end is scored from a stationary start."""
    same = {"factor_multiplicities": factors, "idiosyncratic_ar1": False, "standardize": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        params = DynamicFactorMQ(y, **same).fit(disp=False, **options).params
        return DynamicFactorMQ(y, **same).loglike(params)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=50)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--factors", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    y = panel(options.channels, options.rows, options.factors)
    print("| fit | seconds | log-likelihood |\n| --- | --- | --- |")
    for name, run in [
        ("jaxfuse, first call", ours),
        ("jaxfuse, compiled", ours),
        ("DynamicFactorMQ", theirs),
    ]:
        start = time.perf_counter()
        found = run(y, options.factors)
        print(f"| {name} | {time.perf_counter() - start:.3g} | {found:.3f} |", flush=True)
