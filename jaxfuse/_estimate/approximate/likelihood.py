"""Readings' densities as functions of their signals, and where those have their features."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfuse.families._base import Entries, Family, is_built_in


def both_ways(*steps: float) -> np.ndarray:
    return np.array([*(-step for step in steps[::-1]), 0, *steps])


_WIDTHS = both_ways(0.7, 1.7, 3.5, 7, 20, 80, 500)  # From a known peak, out to a heavy tail.
_TRIALS = both_ways(*np.geomspace(1e-6, 1e9, 80))  # Where an unknown peak is looked for.
_DROPS = np.array([0.5, 2, 1e-4, 0.03, 5, 10, 20])  # In the log-density, from that peak.


class Outline(NamedTuple):
    """What is known of a density before any smoothing. It has no derivative."""

    centre: Entries  # Of its peak, or of its edge if it has none.
    width: Entries
    finest: Entries  # The width of its sharpest feature, which is zero for a step.
    marks: Float[Array, "*_entries marks"] | None  # Signals between which it is smooth.


class Likelihood(eqx.Module):
    """A family with its readings. All have one shape."""

    family: Family
    y: Entries
    read: Bool[Array, "*_entries"]
    outline: Outline

    def __call__(self, signal: Entries) -> Entries:
        """The log-density, less `constant`."""
        return _varying(self.family, self.y, signal)

    def constant(self) -> Entries:
        return self.family._constant(self.y) if is_built_in(self.family) else jnp.zeros_like(self.y)

    def expansion(self, signal: Entries) -> tuple[Entries, Entries, Entries]:
        """The log-density, its slope, and minus its second derivative."""
        ones = (jnp.ones_like(signal),)
        (value, slope), (_, bend) = jax.jvp(lambda s: jax.jvp(self, (s,), ones), (signal,), ones)
        return value, slope, -bend

    @property
    def concave(self) -> bool:
        return is_built_in(self.family) and self.family.concave

    def marks(self) -> Float[Array, "marks entries"]:
        centre, width, _, marks = self.outline
        return ladder(centre, width, _WIDTHS) if marks is None else marks.T


def likelihood_of(family: Family, y: Entries, read: Bool[Array, "*_entries"]) -> Likelihood:
    arrays, rest = eqx.partition(family, eqx.is_array)
    arrays, held = lax.stop_gradient((arrays, y))
    if is_built_in(family):
        centre, width = eqx.combine(arrays, rest)._peak(held)
        return Likelihood(family, y, read, Outline(centre, width, width, None))
    flat = jax.tree.map(jnp.ravel, (arrays, held))
    found = lax.map(lambda one: _search(eqx.combine(one[0], rest), one[1]), flat, batch_size=256)
    return Likelihood(
        family, y, read, jax.tree.map(lambda x: x.reshape(y.shape + x.shape[1:]), found)
    )


def ladder(centre: Entries, width: Entries, steps: np.ndarray) -> Float[Array, "steps entries"]:
    return centre[None] + width[None] * steps.astype(centre.dtype)[:, None]


def _varying(family: Family, y: Entries, signal: Entries) -> Entries:
    if is_built_in(family):
        return family._varying(y, signal)
    value = jnp.asarray(family.log_density(y, signal), signal.dtype)
    if value.shape != signal.shape:
        raise ValueError(
            f"{type(family).__name__}.log_density must give one number for each reading, the shape "
            f"{signal.shape}, but gave {value.shape}."
        )
    return value


def _search(family: Family, y: Float[Array, ""]) -> Outline:
    """For a user's density of one reading: two peaks near y, two near zero, and their flanks."""

    def density(signals: Array) -> Array:
        values = jax.vmap(lambda s: _varying(family, y, s))(signals.ravel())
        return jnp.where(values < np.inf, values, -np.inf).reshape(signals.shape)

    trials = _TRIALS.astype(y.dtype)
    grid = jnp.stack([y + trials, trials])
    values = density(grid)
    tops = (values[:, 1:-1] > values[:, :-2]) & (values[:, 1:-1] >= values[:, 2:])
    heights = jnp.where(tops | (values[:, 1:-1] == values.max()), values[:, 1:-1], -np.inf)
    first = heights.argmax(1, keepdims=True)
    second = jnp.where(np.arange(len(trials) - 2)[None] == first, -np.inf, heights).argmax(
        1, keepdims=True
    )
    places = jnp.hstack([first, second])
    low, peaks, high = (jnp.take_along_axis(grid, places + k, 1).ravel() for k in range(3))

    def zoom(_: Array, held: tuple[Array, Array]) -> tuple[Array, Array]:
        near = ladder(*held, both_ways(0.5, 1)[[2, 1, 3, 0, 4]])
        return jnp.take_along_axis(near, density(near).argmax(0)[None], 0)[0], held[1] / 2

    peaks = lax.fori_loop(0, 45, zoom, (peaks, (high - low) / 2))[0]
    heights, sides = density(peaks), np.array([-1, 1], y.dtype)[:, None, None]
    levels = heights[None, None] - _DROPS.astype(y.dtype)[None, :, None]

    def bisect(_: Array, held: tuple[Array, Array]) -> tuple[Array, Array]:
        above = density(peaks[None, None] + sides * jnp.exp(held[0])) > levels
        return jnp.where(above, held[0] + held[1], held[0] - held[1]), held[1] / 2

    start = jnp.zeros((2, len(_DROPS), len(peaks)), y.dtype), jnp.asarray(15, y.dtype)
    reach = jnp.exp(lax.fori_loop(0, 45, bisect, start)[0])  # (side, drop, peak)
    best, widths = heights.argmax(), reach[:, 1] - reach[:, 0]
    widths = jnp.where(reach[:, 1] < 1e12, widths, np.inf)
    side, own = widths[:, best].argmin(), reach[:, 0, best]
    is_step = ~(widths[side, best] > 1e-3 * jnp.minimum(own[side], 1))
    width = jnp.where(is_step, jnp.minimum(own.mean() / 2, 1), widths[side, best])
    centre = peaks[best] + jnp.asarray(sides)[side, 0, 0] * jnp.maximum(own[side] - 3 * width, 0)
    finest = jnp.where(heights[None] > heights.max() - 20, widths, np.inf).min()
    marks = jnp.append(peaks, peaks[None, None] + sides * reach)
    return Outline(centre, jnp.where(width < np.inf, width, 1), finest, marks)


@eqx.filter_custom_jvp
def pointwise(given: PyTree, *, function: Callable[[PyTree], Array]) -> Array:
    """`function(given)`, whose result for each entry depends on that entry of `given` alone.

    Its slopes are then a few numbers an entry, found in forward mode. So the function may have
    loops of any length and NaN in branches that it does not take, and reverse mode stays cheap.
    """
    return function(given)


@pointwise.def_jvp
def _pointwise_jvp(
    primals: tuple[PyTree], tangents: tuple[PyTree], *, function: Callable[[PyTree], Array]
) -> tuple[Array, Array]:
    structure = jax.tree.structure(primals[0])
    changes = {i: x for i, x in enumerate(structure.flatten_up_to(tangents[0])) if x is not None}

    def with_slopes(given: PyTree) -> Array:
        def moved(steps: Array) -> tuple[Array, Array]:
            leaves = jax.tree.leaves(given)
            for place, step in zip(changes, steps, strict=True):
                leaves[place] = leaves[place] + step
            value = function(structure.unflatten(leaves))
            return value, value

        steps = jnp.zeros(len(changes), jnp.result_type(*changes.values()))
        slopes, value = jax.jacfwd(moved, has_aux=True)(steps)
        return jnp.concatenate([value[None], jnp.moveaxis(slopes, -1, 0)])

    value, *slopes = pointwise(primals[0], function=with_slopes)
    terms = zip(slopes, changes.values(), strict=True)
    moves = (slope * jnp.broadcast_to(change, slope.shape) for slope, change in terms)
    return value, sum(moves, jnp.zeros_like(value))
