"""Estimates at times that are not rows of the record."""

from typing import (
    NamedTuple,
    cast,
)

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, fault, first_cause
from jaxfuse._base.types import Tree
from jaxfuse._engine.kalman.update import Belief, predict
from jaxfuse._engine.passes.problem import Setting
from jaxfuse._engine.rows.data import Data, elapsed, take_rows
from jaxfuse._engine.rows.rows import rows_first, rows_to_lanes
from jaxfuse._engine.rows.step import Move


class Query(NamedTuple):
    """A tile with an empty row for each time in `at`, and the way back from its rows to those."""

    setting: Setting
    data: Data
    places: Int[Array, "..."] | None  # The row that answers for each time. None without `at`.

    @property
    def runs_on(self) -> bool:
        """Whether some answers may lie past the last row, so that they need whole covariances."""
        return self.places is not None and self.setting.options.past_end

    def pick(self, by_row: Tree) -> Tree:
        places = self.places
        return by_row if places is None else jax.tree.map(lambda x: take_rows(x, places), by_row)

    def beliefs(self, by_row: Belief, code: Int[Array, "..."]) -> tuple[Belief, Int[Array, "..."]]:
        """The belief at each time that was asked for, and `code` with any fault on the way."""
        belief = self.pick(by_row)
        if not self.runs_on:
            return belief, code
        belief = _run_on(belief, self.setting, self.data)
        return belief, self.with_overflow(code, belief.mean + belief.cov)

    def with_overflow(self, code: Int[Array, "..."], result: Array) -> Int[Array, "..."]:
        finite = jnp.isfinite(result).all(range(result.ndim - 1))
        return first_cause(code, fault(Cause.OVERFLOW, ~finite, len(self.data.values) - 1))


def query_of(setting: Setting, data: Data) -> Query:
    if data.at is None:
        return Query(setting, data, None)
    insert = _insert_times if setting.layout.continuous else _append_row
    merged, places, valid = insert(data, setting.layout.linear)
    code = first_cause(setting.fault, fault(Cause.AT, ~valid.all((0, 1))))
    return Query(setting._replace(fault=code), merged, places)


def _insert_times(data: Data, linear: bool) -> tuple[Data, Array, Array]:
    assert data.times is not None and data.at is not None
    count = len(data.values)
    times = jnp.where(jnp.isfinite(data.times), data.times, 0)
    since = elapsed(data.at, times[:1])
    valid = jnp.isfinite(since) & (since >= 0)
    both = rows_first(la.join(rows_to_lanes([times, jnp.where(valid, data.at, times[:1])]), 1))
    numbers = lax.broadcasted_iota(jnp.int32, both[:, :1].shape, 0)
    # The sort is stable, so an inserted row follows the record's rows of the same time.
    keys = lax.stop_gradient((both[:, :1], both[:, 1:]))
    order = lax.sort((*keys, numbers), 0, is_stable=True, num_keys=2)[2]
    inserted = order >= count
    entry = lax.cummax(jnp.where(inserted, 0, order), 0)
    merged_times = take_rows(both, order)
    merged = _repeat_rows(data, entry, inserted)._replace(
        times=merged_times, steps=elapsed(merged_times[1:], merged_times[:-1]), slot=None
    )
    if linear:
        assert data.inputs is not None and merged.inputs is not None
        following = jnp.minimum(entry + 1, count - 1)
        span = elapsed(take_rows(times, following), take_rows(times, entry))
        share = la.divide(elapsed(merged_times, take_rows(times, entry)), span, span > 0)
        change = take_rows(data.inputs, following) - merged.inputs
        merged = merged._replace(inputs=merged.inputs + share * change)
    return merged, jnp.argsort(order, 0)[count:].astype(jnp.int32), valid


def _append_row(data: Data, _linear: bool) -> tuple[Data, Array, Array]:
    """One more row takes in the last reading. `_run_on` covers any that lie beyond it."""
    assert data.at is not None
    count = len(data.values)
    numbers = jnp.arange(count + 1, dtype=jnp.int32)[:, None, None]
    merged = _repeat_rows(data, jnp.minimum(numbers, count - 1), numbers == count)
    return merged, jnp.clip(data.at, 0, count), data.at >= 0


def _repeat_rows(data: Data, entry: Array, inserted: Array) -> Data:
    def repeated(array: Tree) -> Tree:
        if array is None:
            return array
        taken = take_rows(cast(Array, array), entry)
        return cast(Tree, jnp.broadcast_to(taken, (len(entry), *taken.shape[1:])))

    return data._replace(
        values=repeated(data.values),
        observed=repeated(data.observed) & ~inserted,
        low=repeated(data.low),
        error=repeated(data.error),
        reset=None if data.reset is None else repeated(data.reset) & ~inserted,
        inputs=repeated(data.inputs),
        entry=entry,
        inserted=inserted,
    )


def _run_on(belief: Belief, setting: Setting, data: Data) -> Belief:
    """Take discrete beliefs at the appended row on to `data.at`, holding the last coefficients."""
    assert data.at is not None
    c = jax.tree.map(lambda stack: stack[:, :, -1:], setting.coefficients)
    drift = c.G[:, 0]
    if data.inputs is not None:
        drift = drift + la.matvec(c.G[:, 1:], data.inputs[-1][:, None])
    remaining = jnp.maximum(data.at[:, 0] - (len(data.values) - 1), 0)

    def one_bit(carry: tuple[Belief, Move], bit: Array) -> tuple[tuple[Belief, Move], None]:
        belief, move = carry
        wanted, more = ((remaining >> bit) & 1 == 1)[None, None], (remaining >> bit > 1).any()
        belief = jax.tree.map(lambda a, b: jnp.where(wanted, a, b), predict(belief, move), belief)
        twice = predict(Belief(move.c[:, None], move.W), move)
        doubled = move._replace(F=la.matmul(move.F, move.F), c=twice.mean[:, 0], W=twice.cov)
        return (belief, jax.tree.map(lambda a, b: jnp.where(more, a, b), doubled, move)), None

    start = (rows_to_lanes(belief), Move(c.A, drift, c.Q, la.diagonal(c.Q)))
    return rows_first(lax.scan(one_bit, start, jnp.arange(31, dtype=jnp.int32))[0][0])
