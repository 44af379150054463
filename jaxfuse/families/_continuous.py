"""Families of real numbers."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.types import HostOrDevice, Numbers
from jaxfuse.families._base import (
    BuiltIn,
    Entries,
    Family,
    LogLinked,
    Problems,
    expm1,
    positive,
    stirling_rest,
)

_LOG_ROOT = float(np.log(2 * np.pi) / 2)


class Gaussian(Family):
    """Leaves a channel as the model has it, with its noise in R. It may be of any kind.

    Attributes:
        mean: `(signal)`, which is the signal itself.

    >>> import jax.numpy as jnp, jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(0.9, 0.1, [[1], [1]], [[0.5, 0], [0, 0]])
    >>> jf.GeneralisedModel(level, [jf.families.Gaussian(), jf.families.Poisson()]).channels
    2
    """

    def log_density(self, y: Entries, signal: Entries) -> Entries:  # noqa: ARG002
        """It has none of its own."""
        raise ValueError("Gaussian has no density of its own: its noise is the model's R.")


class StudentT(BuiltIn):
    """Readings with outliers: the signal, plus `scale` times a draw from Student's t.

    Args:
        df: the degrees of freedom. The fewer, the heavier the tails; 4 is a usual choice.
        scale: about the standard deviation of the good readings.

    >>> import jax.numpy as jnp, jaxfuse as jf
    >>> float(jf.families.StudentT(df=4.0, scale=3.0).variance(jnp.array(0.0)))
    18.0
    """

    concave: ClassVar[bool] = False

    df: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, df: Numbers = 4.0, scale: Numbers = 1.0) -> None:
        self.df, self.scale = positive("df", df), positive("scale", scale)

    def variance(self, signal: Entries) -> Entries:
        """The variance of a reading, which is infinite unless `df` is over 2."""
        ratio = jnp.where(self.df > 2, self.df / jnp.where(self.df > 2, self.df - 2, 1), np.inf)
        return ratio * self.scale**2 + 0 * signal

    def sample(self, key: Array, signal: Entries) -> Entries:
        """A reading for each signal."""
        return signal + self.scale * jax.random.t(key, self.df, signal.shape, signal.dtype)

    def _peak(self, y: Entries) -> tuple[Entries, Entries]:
        return y, self.scale * jnp.sqrt(self.df / (self.df + 1))

    def _varying(self, y: Entries, signal: Entries) -> Entries:
        return -(self.df + 1) / 2 * jnp.log1p(((y - signal) / self.scale) ** 2 / self.df)

    def _constant(self, _y: Entries) -> Entries:
        half = self.df / 2
        rests = stirling_rest(half + 0.5) - stirling_rest(half)
        return rests + (half - 0.5) * jnp.log1p(0.5 / half) - 0.5 - _LOG_ROOT - jnp.log(self.scale)


class Gamma(LogLinked):
    """Positive readings whose mean is `exp(signal)`, and whose error grows with it.

    Args:
        shape: the squared mean over the variance.

    >>> import jax.numpy as jnp, jaxfuse as jf
    >>> float(jf.families.Gamma(shape=4.0).variance(jnp.array(0.0)))
    0.25
    """

    shape: Float[Array, "..."]

    def __init__(self, shape: Numbers) -> None:
        self.shape = positive("shape", shape)

    def variance(self, signal: Entries) -> Entries:
        """The variance of a reading."""
        return self.mean(signal) ** 2 / self.shape

    def sample(self, key: Array, signal: Entries) -> Entries:
        """A reading for each signal."""
        factor = jax.random.gamma(key, self.shape, signal.shape, signal.dtype) / self.shape
        return jnp.maximum(factor * self.mean(signal), jnp.finfo(signal.dtype).tiny)

    def _problems(self, y: HostOrDevice) -> Problems:
        return {"is not positive, as a reading of Gamma must be.": y <= 0}

    def _peak(self, y: Entries) -> tuple[Entries, Entries]:
        return jnp.log(y), jax.lax.rsqrt(self.shape + 0.5)

    def _varying(self, y: Entries, signal: Entries) -> Entries:
        away = jnp.log(y) - signal
        return self.shape * (away - expm1(away))

    def _constant(self, y: Entries) -> Entries:
        return jnp.log(self.shape) - jnp.log(y) - stirling_rest(self.shape)


class Censored(BuiltIn):
    """Normal readings with limits. One at or beyond a limit is known only to lie beyond it.

    `impute` estimates the quantity itself, so it may answer beyond a limit.

    Args:
        scale: the standard deviation of the noise.
        low: the lower limit, such as a limit of detection.
        high: the upper limit, such as where a sensor saturates.

    >>> import jax.numpy as jnp, jaxfuse as jf, numpy as np
    >>> zero = jnp.array(0.0)
    >>> round(float(np.exp(jf.families.Censored(scale=1.0, low=0.0).log_density(zero, zero))), 4)
    0.5
    """

    scale: Float[Array, "..."]
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def __init__(
        self, scale: Numbers = 1.0, low: Numbers | None = None, high: Numbers | None = None
    ) -> None:
        self.scale = positive("scale", scale)
        self.low = checks.to_jax(checks.numbers("low", -np.inf if low is None else low))
        self.high = checks.to_jax(checks.numbers("high", np.inf if high is None else high))

    def sample(self, key: Array, signal: Entries) -> Entries:
        """A reading for each signal, held within the limits."""
        noise = self.scale * jax.random.normal(key, signal.shape, signal.dtype)
        return jnp.clip(signal + noise, self.low, self.high)

    def _problems(self, _y: HostOrDevice) -> Problems:
        crossed = ~(self.low < self.high)
        return {"needs a low below its high. For no limit, give an infinite one.": crossed}

    def _peak(self, y: Entries) -> tuple[Entries, Entries]:
        return jnp.where(
            y <= self.low, self.low, jnp.where(y >= self.high, self.high, y)
        ), self.scale

    def _varying(self, y: Entries, signal: Entries) -> Entries:
        miss = (self._peak(y)[0] - signal) / self.scale
        beyond = norm.logcdf(jnp.where(y <= self.low, miss, -miss))
        return jnp.where((y > self.low) & (y < self.high), -(miss**2) / 2, beyond)

    def _constant(self, y: Entries) -> Entries:
        return -(_LOG_ROOT + jnp.log(self.scale)) * jnp.where(
            (y > self.low) & (y < self.high), 1, 0
        )

    def _reading_moments(self, mean: Entries, variance: Entries) -> tuple[Entries, Entries]:
        std = jnp.sqrt(variance + self.scale**2)
        low, high = ((jnp.clip(x - mean, -30 * std, 30 * std)) / std for x in (self.low, self.high))
        below, above = norm.cdf(low), norm.cdf(-high)
        first = low * below + high * above + norm.pdf(low) - norm.pdf(high)
        tails = (low**2 - 1) * below + (high**2 - 1) * above
        second = 1 + tails + low * norm.pdf(low) - high * norm.pdf(high)
        centre = jnp.clip(mean + std * first, self.low, self.high)
        return centre, std**2 * jnp.maximum(second - first**2, 0)
