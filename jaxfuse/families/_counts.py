"""Families of whole numbers. Each density is written about its peak, to keep digits in float32."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.types import HostOrDevice, Numbers
from jaxfuse.families._base import (
    BuiltIn,
    Entries,
    LogLinked,
    Problems,
    expm1,
    positive,
    stirling_rest,
)


class Poisson(LogLinked):
    """Counts whose mean is `exposure * exp(signal)`.

    Args:
        exposure: the size of what was counted over, such as a population or a length of time.

    >>> import jax.numpy as jnp, jaxfuse as jf
    >>> zero = jnp.array(0.0)
    >>> round(float(jf.families.Poisson(exposure=2.0).log_density(zero, zero)), 4)
    -2.0
    """

    exposure: Float[Array, "..."]

    def __init__(self, exposure: Numbers = 1.0) -> None:
        self.exposure = positive("exposure", exposure, or_zero=True)

    def mean(self, signal: Entries) -> Entries:
        """The expected count."""
        return self.exposure * jnp.exp(signal)

    def variance(self, signal: Entries) -> Entries:
        """The variance of a count."""
        return self.mean(signal)

    def sample(self, key: Array, signal: Entries) -> Entries:
        """A count for each signal."""
        return _poisson(key, self.mean(signal))

    def _problems(self, y: HostOrDevice) -> Problems:
        unexposed = self.exposure == 0
        return _not_counts(y) | {
            "has an exposure of zero. Mark it as missing, with NaN.": unexposed
        }

    def _peak(self, y: Entries) -> tuple[Entries, Entries]:
        return jnp.log((y + 0.5) / self.exposure) - 0.5 / (y + 0.5), jax.lax.rsqrt(y + 0.5)

    def _varying(self, y: Entries, signal: Entries) -> Entries:
        away = signal - jnp.log(_or_half(y) / self.exposure)
        return y * away - _or_half(y) * expm1(away)

    def _constant(self, y: Entries) -> Entries:
        return y - _or_half(y) - stirling_rest(y)


class Binomial(BuiltIn):
    """The number of successes in some trials. The signal is the logit of their chance.

    Args:
        trials: how many there were.

    >>> import jax.numpy as jnp, jaxfuse as jf
    >>> float(jf.families.Binomial(trials=10).mean(jnp.array(0.0)))
    5.0
    """

    trials: Float[Array, "..."]

    def __init__(self, trials: Numbers = 1) -> None:
        self.trials = positive("trials", trials, or_zero=True)
        if checks.on_host(self.trials):
            checks.refuse("trials", np.asarray(self.trials) % 1 > 0, "must be a whole number.")

    def mean(self, signal: Entries) -> Entries:
        """The expected number of successes."""
        return self.trials * jax.nn.sigmoid(signal)

    def variance(self, signal: Entries) -> Entries:
        """The variance of the number of successes."""
        return self.mean(signal) * jax.nn.sigmoid(-signal)

    def sample(self, key: Array, signal: Entries) -> Entries:
        """A number of successes for each signal."""
        return jax.random.binomial(key, self.trials, jax.nn.sigmoid(signal), dtype=signal.dtype)

    def _problems(self, y: HostOrDevice) -> Problems:
        return _not_counts(y) | {"has more successes than trials.": self.trials < y}

    def _peak(self, y: Entries) -> tuple[Entries, Entries]:
        return _logit_peak(y, self.trials - y)

    def _varying(self, y: Entries, signal: Entries) -> Entries:
        return _logit_varying(y, self.trials - y, signal)

    def _constant(self, y: Entries) -> Entries:
        return _logit_constant(y, self.trials - y)


class NegativeBinomial(LogLinked):
    """Counts that vary more than Poisson's: the mean μ is `exp(signal)`, the variance μ + μ²/size.

    Args:
        size: the smaller it is, the more the counts vary.

    >>> import jax.numpy as jnp, jaxfuse as jf
    >>> float(jf.families.NegativeBinomial(size=2.0).variance(jnp.array(0.0)))
    1.5
    """

    size: Float[Array, "..."]

    def __init__(self, size: Numbers) -> None:
        self.size = positive("size", size)

    def variance(self, signal: Entries) -> Entries:
        """The variance of a count."""
        return self.mean(signal) * (1 + self.mean(signal) / self.size)

    def sample(self, key: Array, signal: Entries) -> Entries:
        """A count for each signal."""
        first, second = jax.random.split(key)
        factor = jax.random.gamma(first, self.size, signal.shape, signal.dtype) / self.size
        return _poisson(second, factor * self.mean(signal))

    def _problems(self, y: HostOrDevice) -> Problems:
        return _not_counts(y)

    def _peak(self, y: Entries) -> tuple[Entries, Entries]:
        return jnp.log(_or_half(y)), _logit_peak(y, self.size)[1]

    def _varying(self, y: Entries, signal: Entries) -> Entries:
        return _logit_varying(y, self.size, signal - jnp.log(self.size))

    def _constant(self, y: Entries) -> Entries:
        return _logit_constant(y, self.size) - jnp.log1p(y / self.size)


def _not_counts(y: HostOrDevice) -> Problems:
    return {"is a negative count.": y < 0, "is a count, but no whole number.": y != y.round()}


def _or_half(count: Entries) -> Entries:
    """A count of zero has no peak, and one half marks its edge."""
    return jnp.where(count == 0, 0.5, count)


def _poisson(key: Array, mean: Entries) -> Entries:
    """JAX draws in float32, which distorts large counts. Those are all but normal."""
    normal = jax.random.normal(jax.random.fold_in(key, 1), mean.shape, mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6)
    small = jax.random.poisson(key, jnp.where(mean < 1000, mean, 0))
    return jnp.where(mean < 1000, small.astype(mean.dtype), large)


def _logit_peak(wins: Entries, losses: Entries) -> tuple[Entries, Entries]:
    wins, losses = _or_half(wins), _or_half(losses)
    return jnp.log(wins / losses), jnp.sqrt(1 / wins + 1 / losses)


def _logit_varying(wins: Entries, losses: Entries, logit: Entries) -> Entries:
    """The log-probability of these wins and losses, less its value at `_logit_peak`."""
    away, rare = logit - _logit_peak(wins, losses)[0], wins < losses
    away, fewer = jnp.where(rare, away, -away), jnp.where(rare, wins, losses)
    share = _or_half(fewer) / (_or_half(wins) + _or_half(losses))
    near = jnp.minimum(away, 60)  # Beyond it the logarithm below is a straight line.
    return fewer * away - (wins + losses) * (jnp.log1p(share * expm1(near)) + (away - near))


def _logit_constant(wins: Entries, losses: Entries) -> Entries:
    trials, added = wins + losses, (_or_half(wins) - wins) + (_or_half(losses) - losses)
    rests = stirling_rest(jnp.stack([trials, wins, losses]))
    return rests[0] - rests[1] - rests[2] - trials * jnp.log1p(added / _or_half(trials))
