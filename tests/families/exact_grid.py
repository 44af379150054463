"""Exact posteriors of a one-state model, from a grid and the densities of SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxfuse as jf


class Multipath(jf.families.Family):
    """A user's family with two peaks: a share of the readings is too long by `delay`."""

    scale: float
    delay: float

    def log_density(self, y, signal):
        direct, bounced = ((y - signal - late) / self.scale for late in (0, self.delay))
        both = jnp.logaddexp(jnp.log(0.8) - direct**2 / 2, jnp.log(0.2) - bounced**2 / 2)
        return both - jnp.log(self.scale * (2 * np.pi) ** 0.5)


def censored(y, s, scale, low=-np.inf, high=np.inf):
    inside = np.where(y >= high, stats.norm.logsf(high, s, scale), stats.norm.logpdf(y, s, scale))
    return np.where(y <= low, stats.norm.logcdf(low, s, scale), inside)


DENSITIES = {
    "Poisson": lambda y, s, exposure: stats.poisson.logpmf(y, exposure * np.exp(s)),
    "Binomial": lambda y, s, trials: stats.binom.logpmf(y, trials, special.expit(s)),
    "NegativeBinomial": lambda y, s, size: stats.nbinom.logpmf(y, size, size / (size + np.exp(s))),
    "Gamma": lambda y, s, shape: stats.gamma.logpdf(y, shape, scale=np.exp(s) / shape),
    "StudentT": lambda y, s, df, scale: stats.t.logpdf(y, df, s, scale),
    "Censored": censored,
    "Multipath": lambda y, s, scale, delay: np.logaddexp(
        np.log(0.8) + stats.norm.logpdf(y, s, scale),
        np.log(0.2) + stats.norm.logpdf(y, s + delay, scale),
    ),
}


def family(name, **arguments):
    return getattr(jf.families, name, Multipath)(**arguments)


def moments(grid, weights):
    weights = weights / weights.sum(-1, keepdims=True)
    mean = (weights * grid).sum(-1)
    return mean, np.sqrt((weights * (grid - mean[..., None]) ** 2).sum(-1))


def ornstein_uhlenbeck(log_density, y, times, rate, std, level):
    """The smoothed mean and standard deviation, and the log-likelihood."""
    grid = level + std * np.linspace(-6, 6, 500)
    with np.errstate(all="ignore"):
        seen = np.where(np.isnan(y)[:, None], 1, np.exp(log_density(y[:, None], grid[None])))
    kernels = []
    for pole in np.exp(-rate * np.diff(times)):
        miss = grid[None] - level - pole * (grid[:, None] - level)
        kernel = np.exp(-(miss**2) / (2 * std**2 * (1 - pole**2)))
        kernels.append(kernel / kernel.sum(1, keepdims=True))
    belief, filtered, total = stats.norm.pdf(grid, level, std) * (grid[1] - grid[0]), [], 0
    for row, kernel in zip(seen, [*kernels, np.eye(len(grid))], strict=True):
        total += np.log(belief @ row)
        filtered.append(belief * row / (belief @ row))
        belief = filtered[-1] @ kernel
    later = [np.ones(len(grid))]
    for row, kernel in zip(seen[:0:-1], kernels[::-1], strict=True):
        later.append(kernel @ (row * later[-1]) / (row @ later[-1]))
    return moments(grid, np.array(filtered) * later[::-1]), total


def assumed_density(log_density, y, times, rate, std, level):
    """The same for a filter that keeps only the mean and the variance after each reading."""
    mean, spread, found, total = level, std, [], 0
    for reading, pole in zip(y, np.exp(-rate * np.diff(times, prepend=times[0])), strict=True):
        mean = level + pole * (mean - level)
        spread = np.sqrt(std**2 + pole**2 * (spread**2 - std**2))
        grid = mean + spread * np.linspace(-8, 8, 500)
        if np.isfinite(reading):
            weights = np.exp(log_density(reading, grid)) * stats.norm.pdf(grid, mean, spread)
            total += np.log(np.trapezoid(weights, grid))
            mean, spread = moments(grid, weights)
        found.append((mean, spread))
    return np.transpose(found), total
