"""What a family is, and the parts that the built-in ones share."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias, TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base.linalg import safe_sqrt
from jaxfuse._base.types import HostOrDevice, Numbers

Entries: TypeAlias = Float[Array, "*_entries"]  # One number for each reading, in any arrangement.
Problems: TypeAlias = dict[str, Bool[HostOrDevice, "*_entries"]]  # Where each of some things is so.


class Family(eqx.Module):
    """The distribution of a reading given its signal. To add one, write its `log_density`.

    A subclass's fields are its arguments. They broadcast to the readings, and can be fitted. Each
    method works entry by entry in `jax.numpy`, on arrays that have the shape of the fields.

    Attributes:
        log_density: `(y, signal)`, normalised over y. Only this is needed.
        mean: `(signal)`, what `impute` reports. It must be monotone, and is the signal by default.
        variance: `(signal)`, of a reading. Without it, a filter's innovations are not standardised.
        sample: `(key, signal)`, a reading. `simulate`, `diagnose` and `forecast` need it.

    >>> import jax.numpy as jnp, jaxfuse as jf
    >>> class DoubleExponential(jf.families.Family):
    ...     scale: float
    ...     def log_density(self, y, signal):
    ...         return -jnp.abs(y - signal) / self.scale - jnp.log(2 * self.scale)
    >>> float(DoubleExponential(0.5).log_density(3.0, 2.0))
    -2.0
    """

    @abc.abstractmethod
    def log_density(self, y: Entries, signal: Entries) -> Entries:
        """The logarithm of the density of the reading y, or of its probability."""

    def mean(self, signal: Entries) -> Entries:
        """The signal on the scale of the readings."""
        return signal

    def variance(self, signal: Entries) -> Entries:
        """The variance of a reading."""
        return jnp.full_like(signal, np.nan)

    def sample(self, key: Array, signal: Entries) -> Entries:  # noqa: ARG002
        """A reading for each signal."""
        raise ValueError(
            f"family {type(self).__name__} cannot draw readings, which simulate, diagnose and "
            "forecast need. Give it a method sample(self, key, signal)."
        )

    def _problems(self, _y: HostOrDevice, /) -> Problems:
        """The readings that cannot be, by what is wrong. It may get NumPy's arrays or JAX's."""
        return {}

    def _moments(self, mean: Entries, variance: Entries) -> tuple[Entries, Entries]:
        """Those of `self.mean` of a normal signal."""
        centre = self.mean(mean)
        first, second = normal_averages(
            lambda s: jnp.stack([(d := self.mean(s) - centre), d * d]), mean, variance
        )
        return centre + first, second - first**2

    def _reading_moments(self, mean: Entries, variance: Entries) -> tuple[Entries, Entries]:
        """Those of a reading whose signal is normal."""
        centre, spread = self._moments(mean, variance)
        return centre, spread + normal_averages(self.variance, mean, variance)


class BuiltIn(Family):
    """A family whose shape is known, so that it need not be searched for."""

    concave: ClassVar[bool] = True  # Whether the log-density is, in the signal.

    def log_density(self, y: Entries, signal: Entries) -> Entries:
        """The logarithm of the density of the reading y, or of its probability."""
        dtype = jnp.result_type(float, signal)
        leaves, structure = jax.tree.flatten(self)
        y, signal, *leaves = jnp.broadcast_arrays(
            *(jnp.asarray(x, dtype) for x in (y, signal, *leaves))
        )
        family = structure.unflatten(leaves)
        return family._varying(y, signal) + family._constant(y)

    @abc.abstractmethod
    def _varying(self, y: Entries, signal: Entries) -> Entries:
        """The part of the log-density that depends on the signal. It is small near its peak."""

    @abc.abstractmethod
    def _constant(self, y: Entries, /) -> Entries:
        """The rest."""

    @abc.abstractmethod
    def _peak(self, y: Entries) -> tuple[Entries, Entries]:
        """The signal at the density's peak or edge, and its width there."""


class LogLinked(BuiltIn):
    """A family whose mean is proportional to the exponential of the signal."""

    def mean(self, signal: Entries) -> Entries:
        """The signal on the scale of the readings."""
        return jnp.exp(signal)

    def _moments(self, mean: Entries, variance: Entries) -> tuple[Entries, Entries]:
        centre = self.mean(mean + variance / 2)
        return centre, centre**2 * jnp.expm1(variance)


def is_built_in(family: Family) -> TypeGuard[BuiltIn]:
    """False also for a subclass of a built-in family that has a density of its own."""
    return type(family).log_density is BuiltIn.log_density


def normal_averages(
    function: Callable[[Entries], Array], mean: Entries, variance: Entries
) -> Array:
    """The mean of `function` of a normal signal, by the trapezoid rule, which suits a steep one."""
    nodes = np.linspace(-10, 10, 161, dtype=mean.dtype)
    weights, std = np.exp(-(nodes**2) / 2), safe_sqrt(variance)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] * function(mean + std * node[0]), None

    pairs = jnp.stack([nodes, weights / weights.sum()], 1)
    return jax.lax.scan(add, jnp.zeros_like(function(mean)), pairs)[0]


@jax.custom_jvp
def expm1(x: Entries) -> Entries:
    """Several times as fast as XLA's, which matters at every node of every reading."""
    series = functools.reduce(lambda rest, k: 1 + x * (1 / k) * rest, range(12, 1, -1), 1)
    return jnp.where(abs(x) < 0.25, x * series, jnp.exp(x) - 1)


expm1.defjvps(lambda change, _, x: change * jnp.exp(x))


def stirling_rest(x: Entries) -> Entries:
    """log x! - x log x + x, which keeps its digits where its terms would cancel."""
    small, large = jnp.where(x < 20, x, 1), jnp.where(x < 20, 20, x)
    direct = jax.lax.lgamma(small + 1) - small * jnp.log(jnp.where(small > 0, small, 1)) + small
    r = 1 / large
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 / 1680)))
    return jnp.where(x < 20, direct, jnp.log(2 * np.pi * large) / 2 + series)


def positive(name: str, value: Numbers, or_zero: bool = False) -> Array:
    """Check a family's argument. NaN may stand where there is no reading."""
    if isinstance(value, eqx.Module):  # `Positive` or `Between`, for a fit to move.
        return cast(Array, value)
    array = checks.numbers(name, value)
    if isinstance(array, np.ndarray):
        bad = (array < 0 if or_zero else array <= 0) | np.isinf(array)
        checks.refuse(name, bad, f"must be finite and {'not negative' if or_zero else 'positive'}.")
    return checks.to_jax(array)


def check_families(family: Family | Sequence[Family], channels: int | None) -> tuple[Family, ...]:
    """A model's `family` argument, with arrays for numbers so that a new value compiles nothing."""
    families = tuple(family) if isinstance(family, list | tuple) else (family,)
    for one in families:
        if not isinstance(one, Family):
            raise ValueError(
                "family must be a family such as jf.families.Poisson(), or a list with one for "
                f"each channel, but has {one!r}."
            )
    if isinstance(family, list | tuple) and channels not in (None, len(families)):
        raise ValueError(
            f"family lists {len(families)} families, but the model has {channels} channels. Give "
            "one for each, with jf.families.Gaussian() for a channel whose noise is in R."
        )

    def as_array(leaf: object) -> object:
        if is_open(leaf):
            raise ValueError(
                "family has an argument that is still to be fitted. Put it in the init of fit, or "
                "give the family to a ready-made model's fit."
            )
        is_number = isinstance(leaf, float | np.ndarray | np.generic)
        return checks.to_jax(np.asarray(leaf)) if is_number else leaf

    def is_open(part: object) -> bool:
        return hasattr(part, "constrain")

    return jax.tree.map(as_array, families, is_leaf=is_open)
