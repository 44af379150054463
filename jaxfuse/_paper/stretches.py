"""Sort the steps between rows into observed stretches and gaps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxfuse._base.faults import Cause, earliest, first_fault
from jaxfuse._engine.rows.data import Data
from jaxfuse._engine.rows.rows import baselines, latest, preceding
from jaxfuse._engine.rows.system import Layout


class Cover(NamedTuple):
    """For each step and channel, `(steps, m)`: the reading that spans it, if any."""

    active: Any
    opens: Any  # The reading starts where this step does.
    closes: Any  # The reading ends where this step does.
    path: Any  # It spans this step alone, and counts as a piece of a continuous path.
    rise: Any  # `(steps, m, lanes)`, over the whole reading.

    def flipped(self) -> "Cover":
        return Cover(*(x[::-1] for x in (self.active, self.closes, self.opens, *self[3:])))


def discrete_cover(data: Data) -> Cover:
    """The step from row k gives y(k)."""
    read = data.observed[..., 0]
    return Cover(read, read, read, jnp.zeros_like(read), jnp.where(data.observed, data.values, 0))


def continuous_cover(data: Data, lengths: Any, layout: Layout) -> tuple[Cover, Any]:
    """For the step that leads to each row, and the fault. The paths share their gaps."""
    read, count = data.observed[..., 0], len(data.values)
    is_total = jnp.asarray(layout.is_kind("total"))[None]
    rows = jnp.arange(count, dtype=jnp.int32)[:, None]
    own = rows >= 0 if data.inserted is None else ~data.inserted[..., 0]
    marks = jnp.where(is_total, read, own)  # The rows where readings start and end.
    begin = _before(latest(marks[..., None])[..., 0])
    end = lax.cummin(jnp.where(marks, rows, count), 0, reverse=True)

    def at(array: Any, index: Any) -> Any:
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
    partial = (read & is_total).any(1) & (~read & is_total).any(1)
    jumped = (covered & (steps == 0) & (rows == end))[..., None] & (rise != 0)
    return cover, earliest(
        first_fault(Cause.PARTIAL_ROW, partial[:, None]), first_fault(Cause.CONTRADICTION, jumped)
    )


def _before(rows: Any) -> Any:
    return jnp.concatenate([jnp.full_like(rows[:1], -1), rows[:-1]])
