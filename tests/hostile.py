"""Seeded problems made to strain rounding, with their answers from the oracle."""

import numpy as np
from oracle import Oracle
from problems import random_problem


def strained(seed, continuous):
    """Some of: integrators, states with no noise, exact or very precise readings, a huge or a
    zero prior, and steps of very different lengths. The readings are drawn from the model."""
    rng, kinds = np.random.default_rng(seed), ("total", "sample") if continuous else None
    p = random_problem(seed, 3, 2, kinds=kinds, prior="given", error=True)
    p["S"] *= 0
    if rng.random() < 0.35:
        poles = rng.choice([0, -0.5, -3] if continuous else [1, 0.5, 0], 3)
        p["A"] = np.triu(p["A"], 1) + np.diag(poles)
    if rng.random() < 0.35:
        driven = np.array([0, rng.integers(2), 1.0])
        p["Q"] *= np.outer(driven, driven)
    if rng.random() < 0.35:
        p["C"] = np.eye(3)[rng.permutation(3)[:2]]
    noise = 0 if rng.random() < 0.35 else 1e-3 if rng.random() < 0.35 else 1
    p["R"], p["error"] = noise**2 * p["R"], noise * p["error"]
    if rng.random() < 0.2:
        p["cov"] *= 10 ** rng.uniform(2, 6)
    elif rng.random() < 0.15:
        p["cov"] *= 0
        p["values"][:3] = np.nan
    if continuous and rng.random() < 0.35:
        p["times"] = np.cumsum(10 ** rng.uniform(-2, 1.7, 10))
    if continuous and rng.random() < 0.2:
        p["times"][4], p["values"][3] = p["times"][3], np.nan
    oracle = Oracle(p)
    draw = np.r_[1, rng.normal(size=oracle.width - 1)]
    for reading, _, before, row, channel in oracle.readings:
        base = p["values"][before, channel] if oracle.kinds[channel] == "total" else 0
        p["values"][row, channel] = reading @ draw + base
    return p


def solved(count, changed=lambda p: p):
    """Problems of both kinds of time, less those whose readings the oracle cannot tell apart."""
    for continuous in (False, True):
        for seed in range(count):
            oracle = Oracle(p := changed(strained(seed, continuous)))
            readings = np.array([reading[0][1:] for reading in oracle.readings])
            sizes = np.linalg.norm(readings, axis=1, keepdims=True)
            if sizes.all() and np.linalg.cond(readings / sizes) < 1e6:
                yield p, oracle.smooth()


def miss(estimate, expected, floor):
    """In standard deviations, each taken as at least `floor` times the largest of any state."""
    std = np.sqrt(np.abs(np.diagonal(expected.cov, 0, 1, 2)))
    std = np.maximum(std, floor * std.max() + 1e-9)
    means = np.abs(np.asarray(estimate.mean) - expected.mean) / std
    covs = np.abs(np.asarray(estimate.cov) - expected.cov) / std[:, None] / std[:, :, None]
    return max(means.max(), covs.max())
