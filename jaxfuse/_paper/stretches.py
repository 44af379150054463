"""Sort the steps between rows into observed stretches and gaps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfuse._base.faults import Cause, earliest, first_fault
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.scan.data import Data
from jaxfuse._engine.scan.rows import baselines, latest, preceding


class Cover(NamedTuple):
    """For each step and channel: the reading that spans it, if any."""

    active: Bool[Array, "steps m"]  # There is such a reading.
    opens: Bool[Array, "steps m"]  # The reading starts where this step does.
    closes: Bool[Array, "steps m"]  # The reading ends where this step does.
    path: Bool[Array, "steps m"]  # It spans this step alone, as a piece of a continuous path.
    rise: Float[Array, "steps m lanes"]  # Over the whole reading.

    def flipped(self) -> "Cover":
        """As the backward filter meets the steps."""
        return Cover(*(x[::-1] for x in (self.active, self.closes, self.opens, *self[3:])))


def discrete_cover(data: Data) -> Cover:
    """The step from row k gives y(k)."""
    read = data.observed[..., 0]
    return Cover(read, read, read, jnp.zeros_like(read), jnp.where(data.observed, data.values, 0))


def continuous_cover(data: Data, lengths: Array, layout: Layout) -> tuple[Cover, Array]:
    """The cover of the step that leads to each row, and a fault code. Paths share their gaps."""
    read, count = data.observed[..., 0], len(data.values)
    is_total = jnp.asarray(layout.is_kind("total"))[None]
    rows = jnp.arange(count, dtype=jnp.int32)[:, None]
    # The record's own rows, as against those inserted for `at`.
    own = rows >= 0 if data.inserted is None else ~data.inserted[..., 0]
    marks = jnp.where(is_total, read, own)  # The rows where readings start and end.
    begin = _one_row_later(latest(marks[..., None])[..., 0])
    end = lax.cummin(jnp.where(marks, rows, count), 0, reverse=True)

    def at(array: Array, index: Array) -> Array:
        """For each step and channel, the entry of `array` at the row that `index` names."""
        index = jnp.clip(index, 0, count - 1)
        return jnp.broadcast_to(array, read.shape + array.shape[2:])[
            index, jnp.arange(len(layout.kinds))[None]
        ]

    covered = (begin >= 0) & (end < count) & at(read, end)
    if data.reset is not None:
        covered &= ~(is_total & (at(latest(data.reset, data.observed)[..., 0], end) > begin))
    base = baselines(data)
    rise = (base.value - preceding(base.value)) + (base.low - preceding(base.low))
    rise = jnp.where(
        covered[..., None], at(jnp.where(is_total[..., None], rise, data.values), end), 0
    )

    # A reading over one step is a piece of a continuous path. One over several bridges a gap.
    moves = lengths[:, None] > 0
    steps, intervals = (
        at(total, end) - at(total, begin)
        for total in (jnp.cumsum(x, 0, jnp.int32) for x in (moves, own))
    )
    whole = (steps == 1) & (intervals == 1)
    single, gap = covered & whole & moves, covered & ~whole & (steps > 0)
    cover = Cover(
        active=single | gap,
        opens=single | (gap & (rows - 1 == begin)),
        closes=single | (gap & (rows == end)),
        path=single & ~gap.any(1, keepdims=True),
        rise=rise,
    )
    # The recipe cannot take a row with only some of its totals, nor a rise in no time.
    partial = (read & is_total).any(1) & (~read & is_total).any(1)
    jumped = (covered & (steps == 0) & (rows == end))[..., None] & (rise != 0)
    return cover, earliest(
        first_fault(Cause.PARTIAL_ROW, partial[:, None]), first_fault(Cause.CONTRADICTION, jumped)
    )


def _one_row_later(rows: Array) -> Array:
    """Each row gets the entry of the row before it, and the first gets -1."""
    return jnp.concatenate([jnp.full_like(rows[:1], -1), rows[:-1]])
