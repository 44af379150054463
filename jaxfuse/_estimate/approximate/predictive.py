"""What a family says of a reading that has not been seen, whose signal is normal."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxfuse._base.linalg import over_paths
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._estimate.approximate.readings import Group, Table, by_group, groups_of, has_family
from jaxfuse._estimate.parts import ForwardParts
from jaxfuse._record.record import Record
from jaxfuse.families import Family

Signal: TypeAlias = tuple[Table, Table]  # Its mean and its variance.

RANK_DRAWS = 127


def draw_readings(groups: Sequence[Group[Family]], key: Array, signal: Table) -> Table:
    """A reading for each signal. Channels without a family are left as they are."""
    keys = (jax.random.fold_in(key, place) for place in range(len(groups)))
    return by_group(
        lambda family, s: family.sample(next(keys), s).astype(s.dtype), groups, signal, signal
    )


def reading_moments(groups: Sequence[Group[Family]], signal: Signal) -> Signal:
    """The mean and the variance of a reading. Channels without a family keep the signal's."""
    return by_group(lambda family, *both: family._reading_moments(*both), groups, signal, *signal)


def with_families(
    groups: Sequence[Group[Family]], signal: Signal, level: float, normal: tuple[Table, ...]
) -> tuple[Table, ...]:
    """A forecast's mean, standard deviation and band: the `normal` ones, but for the families.

    Their band comes from 1,000 to 50,000 draws of each reading, the fewer the more there are.
    """
    count = int(np.clip(2e6 // signal[0].size, 1000, 50_000))
    scores = ndtri((jnp.arange(count, dtype=signal[0].dtype) + 0.5) / count)

    def draw(z: Array, key: Array) -> Table:
        return draw_readings(groups, key, signal[0] + z * jnp.sqrt(signal[1]))

    draws = jnp.sort(jax.vmap(draw)(scores, jax.random.split(jax.random.key(0), count)), 0)
    (mean, variance), tail = reading_moments(groups, signal), int(count * (1 - level) / 2)
    own = (mean, jnp.sqrt(variance), draws[tail], draws[-1 - tail])
    return by_group(lambda _, *x: x, groups, normal, *own)


def quantile_residuals(
    families: tuple[Family, ...], signal: Signal, values: Table, innovations: Table, batch: int
) -> Table:
    """Each reading's rank among draws from its prediction, as a normal score.

    Ties are broken at random, so under the model the scores are standard normal for any family.
    Channels without one keep their `innovations`. The draws are always the same.
    """
    values = values.astype(innovations.dtype)
    groups = groups_of(jnp, families, values.shape, values.dtype, batch)
    known = jnp.isfinite(signal[0] + signal[1] + values)
    mean, variance = (jnp.where(known, x, 0) for x in lax.stop_gradient(signal))

    def count(so_far: Array, key: Array) -> tuple[Array, None]:
        first, second = jax.random.split(key)
        normal = jax.random.normal(first, mean.shape, mean.dtype)
        drawn = draw_readings(groups, second, mean + jnp.sqrt(variance) * normal)
        return so_far + jnp.stack([drawn < values, drawn <= values]).astype(mean.dtype), None

    keys = jax.random.split(jax.random.key(1729), RANK_DRAWS + 1)
    below, up_to = lax.scan(count, jnp.zeros((2, *mean.shape), mean.dtype), keys[1:])[0]
    share = jax.random.uniform(keys[0], mean.shape, mean.dtype, 1e-4, 1 - 1e-4)
    scores = ndtri((below + share * (up_to - below + 1)) / (RANK_DRAWS + 1))
    return by_group(lambda _, x: x, groups, innovations, jnp.where(known, scores, np.nan))


def on_readings_scale(
    parts: ForwardParts, families: tuple[Family, ...], record: Record, batch: int
) -> tuple[ForwardParts, Signal]:
    """A filter's parts with the innovations of the channels that have a family, and the signal.

    For those channels `parts.innovations` comes with the moments of the predicted signal.
    """
    mean, cov = parts.innovations
    cov = jnp.broadcast_to(over_paths(cov, mean.ndim - 2, 3), (*mean.shape, mean.shape[-1]))
    groups = groups_of(jnp, families, mean.shape, mean.dtype, batch)
    signal = mean, jnp.diagonal(cov, 0, -2, -1)
    known = jnp.isfinite(signal[1])
    expected, variance = reading_moments(groups, (mean, jnp.where(known, signal[1], 1)))
    surprise = jnp.where(known, record.values.astype(mean.dtype) - expected, np.nan)
    variance = jnp.where(known, variance, np.inf)
    own = surprise, surprise * lax.rsqrt(variance)
    mean, standardised = by_group(lambda _, *x: x, groups, (mean, parts.standardised), *own)
    chosen = has_family(groups, mean.shape[-1])
    apart, diagonal = (
        jnp.broadcast_to(x, cov.shape) for x in (chosen | chosen[:, None], np.diag(chosen))
    )
    cov = jnp.where(diagonal, variance[..., None], jnp.where(apart, np.nan, cov))
    return parts._replace(innovations=Belief(mean, cov), standardised=standardised), signal
