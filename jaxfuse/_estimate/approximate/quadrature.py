"""The moments of a tilted distribution: a reading's density times its signal's normal cavity.

Most are nearly normal, and a few nodes about the mode do for them. That rule measures its own
error. The readings that fail it get panels that follow the cavity, the marginal and the density.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e, legendre

from jaxfuse._estimate.approximate.likelihood import Likelihood, both_ways, ladder

Flat = Float[Array, " entries"]
Moments = Float[Array, "3 entries"]  # The log of the integral, the mean offset, and the variance.

_NODES, _WEIGHTS = hermite_e.hermegauss(10)
# These give Hermite coefficients: three for the moments, and the last two, whose size is the doubt.
_PROJECTIONS = np.stack(
    [
        hermite_e.hermevander(_NODES, k)[:, k] * _WEIGHTS / math.sqrt(math.factorial(k) * 2 * np.pi)
        for k in (0, 1, 2, len(_NODES) - 2, len(_NODES) - 1)
    ]
)
_DOUBT = 3e-3  # Below it, the errors are under 0.001 standard deviations, and mostly far under.
_PANEL_NODES, _PANEL_WEIGHTS = legendre.leggauss(6)
_CAVITY, _MARGINAL = both_ways(1.5, 3, 5, 8), both_ways(1, 2, 3.5, 6, 12, 30)
_CHUNK = 64


class Cavity(NamedTuple):
    """exp(slope d - precision d²/2), where d is the signal less `mean`. It may be all but flat."""

    mean: Flat  # Of the marginal.
    variance: Flat  # Of the marginal.
    slope: Flat
    precision: Flat


def tilted(likelihood: Likelihood, cavity: Cavity, wanted: Array) -> Moments:
    """The moments, as offsets from the marginal's mean. They are right where `wanted`."""
    quick, doubt = _about_the_mode(likelihood, cavity)
    centre, _, finest, _ = likelihood.outline
    if likelihood.concave:  # The nodes could straddle a sharp edge that is within their reach.
        std = jnp.sqrt(cavity.variance)
        narrow = jnp.minimum(std / (2 * finest), 9 - abs(centre - cavity.mean) / std)
    else:  # A narrow second peak could lie anywhere.
        narrow = 1 / (cavity.precision * finest**2)
    doubt = jnp.maximum(doubt, _DOUBT * narrow)
    # One rule fades into the other, since a jump could keep the loop from settling.
    share = lax.stop_gradient(jnp.where(doubt < 2 * _DOUBT, doubt / _DOUBT - 1, 1))[None]
    hard, size = wanted & (share[0] > 0), min(_CHUNK, wanted.size)
    (arrays, rest), count = eqx.partition((likelihood, cavity), eqx.is_array), hard.sum()

    def by_chunks() -> Moments:
        numbers = jnp.arange(hard.size, dtype=np.int32)
        order = jnp.sort(jnp.where(hard, numbers, hard.size), stable=False)

        def chunk(number: Array, found: Moments) -> Moments:
            places = lax.dynamic_slice_in_dim(order, number * size, size)
            some = jax.tree.map(lambda x: jnp.take(x, places, 0, mode="clip"), arrays)
            return found.at[:, places].set(_by_panels(*eqx.combine(some, rest)), mode="drop")

        careful = lax.fori_loop(0, -(-count // size), chunk, quick)
        return jnp.where(share < 1, quick + share * (careful - quick), careful)

    return lax.cond(count > 0, by_chunks, lambda: quick)


def _log_tilted(likelihood: Likelihood, cavity: Cavity, offsets: Array) -> tuple[Array, Array]:
    """At nodes that do not move under differentiation, with their offsets from a mean that does."""
    origin = lax.stop_gradient(cavity.mean)

    def at(offset: Flat) -> tuple[Flat, Flat]:
        d = offset + (origin - cavity.mean)
        return likelihood(origin + offset) + d * (cavity.slope - cavity.precision * d / 2), d

    return jax.vmap(at)(offsets)


def _about_the_mode(likelihood: Likelihood, cavity: Cavity) -> tuple[Moments, Flat]:
    """Gauss-Hermite's rule, after one step of Newton's."""
    value, slope, bend = likelihood.expansion(cavity.mean)
    width = lax.rsqrt(cavity.precision + jnp.maximum(bend, 0))
    step = (cavity.slope + slope) * width
    mode, width, top = lax.stop_gradient((step * width, width, value + step**2 / 2))
    logs, _ = _log_tilted(likelihood, cavity, ladder(mode, width, _NODES))
    ratios = jnp.exp(logs - top[None] + (_NODES**2 / 2).astype(top.dtype)[:, None])
    total, first, second, *last = jnp.matmul(
        _PROJECTIONS.astype(top.dtype), ratios, precision="highest"
    )
    first, second = first / total, math.sqrt(2) * second / total
    mean = mode + width * first + (lax.stop_gradient(cavity.mean) - cavity.mean)
    log_total = top + jnp.log(total * width * math.sqrt(2 * np.pi))
    moments = jnp.stack([log_total, mean, width**2 * (1 + second - first**2)])
    return moments, (abs(last[0]) + abs(last[1])) / total


def _by_panels(likelihood: Likelihood, cavity: Cavity) -> Moments:
    """Gauss-Legendre's rule between each mark and the next above it."""
    mean, variance, slope, precision = lax.stop_gradient(cavity)
    marks = jnp.concatenate(
        [
            ladder(slope / precision, lax.rsqrt(precision), _CAVITY),
            ladder(0 * mean, jnp.sqrt(variance), _MARGINAL),
            likelihood.marks() - mean[None],
        ]
    )
    later = np.triu(np.ones((len(marks),) * 2, bool), 1).T[..., None]
    above = jnp.where(later, marks[:, None] >= marks[None], marks[:, None] > marks[None])
    half = (jnp.where(above, marks[:, None], marks.max(0)[None, None]).min(0) - marks) / 2
    nodes, weights = (x.astype(mean.dtype)[:, None, None] for x in (_PANEL_NODES, _PANEL_WEIGHTS))
    offsets, weights, halves = (
        jnp.broadcast_to(x, (len(nodes), *half.shape)).reshape(-1, len(mean))
        for x in (marks[None] + half[None] * (1 + nodes), half[None] * weights, half[None])
    )
    logs, d = _log_tilted(likelihood, cavity, offsets)
    counts = (weights > 0) & (logs > -np.inf)
    top = lax.stop_gradient(jnp.where(counts, logs, -np.inf).max(0))
    masses = jnp.where(counts & (logs > top[None] - 80), weights * jnp.exp(logs - top[None]), 0)
    total = masses.sum(0)
    centre = (masses * d).sum(0) / total
    spread = (masses * (d - centre[None]) ** 2).sum(0) / total
    # Far from the fixed point one node may hold all the mass. The next round's marks close in.
    grain = jnp.where(masses == masses.max(0)[None], halves / 20, 0).max(0) ** 2
    return jnp.stack([top + jnp.log(total), centre, jnp.maximum(spread, grain)])
