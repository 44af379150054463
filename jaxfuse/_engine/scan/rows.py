"""Everything the filters need at each row: the step that leads to it, then its readings."""

from typing import (
    NamedTuple,
    TypeAlias,
)

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.types import Tree
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.rows.system import Coefficients, Sensor, generator_of, sensor_of
from jaxfuse._engine.rows.transition import (
    Generator,
    TaylorSeries,
    Transition,
    discretise,
    evaluate,
    expand,
    repeated,
)
from jaxfuse._engine.scan.data import Data, take_rows

# What the transitions of all rows are made from.
StepTable: TypeAlias = Transition | TaylorSeries | None


class Look(NamedTuple):
    """A row's readings, and how they see the state."""

    used: Bool[Array, "..."]
    value: Float[Array, "..."]
    variance: Float[Array, "..."] | None
    inputs: Float[Array, "..."]  # (1, u)
    sensor: Sensor


class Meters(NamedTuple):
    """What the step to a row does to each accumulator."""

    rise: Float[Array, "..."]  # A total's z is y minus its latest reading, so it drops by the rise.
    restart: Bool[Array, "..."]  # A new baseline resets z to minus that reading's error.
    variance: Float[Array, "..."] | None
    clear: Bool[Array, "..."] | None  # An increment's z starts again from zero.
    read: Bool[Array, "..."]  # Whether the row has a reading, used or not.


class Rows(NamedTuple):
    """One row, or many along a first axis.

    The step is a `transition`, or else is made by `with_transitions` a few rows at a time: from a
    `slot` into a table, or from a `step` and either the row's `generator` or a shared series.
    """

    number: Int[Array, "..."]
    moves: Bool[Array, "..."]  # False at the first row and in padding, where nothing moves.
    look: Look
    before: Look | None  # The row before, where its noise is correlated with the step's.
    inputs: Float[Array, "..."]  # (1, u) at the start of the step.
    change: Float[Array, "..."] | None
    meters: Meters | None = None
    transition: Transition | None = None
    generator: Generator | None = None
    step: Float[Array, "..."] | None = None
    slot: Int[Array, "..."] | None = None
    noise: Float[Array, "..."] | None = None  # Standard normal draws that perturb the problem.
    view: Float[Array, "..."] | None = None  # L, where the smoothed variances of L s are wanted.

    def using(self, used: Bool[Array, "..."]) -> "Rows":
        return self._replace(look=self.look._replace(used=used))


class Baselines(NamedTuple):
    """For each row and channel: the latest reading so far, and whether there was one before."""

    value: Float[Array, "rows channels _lanes"]
    low: Float[Array, "rows channels _lanes"]
    earlier: Bool[Array, "rows channels _lanes"]


def rows_first(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), tree)


def rows_to_lanes(tree: Tree) -> Tree:
    """Make rows the last axis but one, where the small-matrix kernels treat them as lanes."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2), tree)


def preceding(tree: Tree) -> Tree:
    """Each row's predecessor. The first row has none and repeats itself."""
    return jax.tree.map(lambda x: x if len(x) == 1 else jnp.concatenate([x[:1], x[:-1]]), tree)


def latest(
    marks: Bool[Array, "..."], like: Array | None = None
) -> Int[Array, "rows _channels _lanes"]:
    """The last marked row up to and including each row, or -1. `like` gives the number of rows."""
    numbers = lax.broadcasted_iota(jnp.int32, (len(marks if like is None else like), 1, 1), 0)
    return lax.cummax(jnp.where(marks, numbers, -1), 0)


def baselines(data: Data) -> Baselines:
    read = latest(data.observed)
    earlier = jnp.concatenate([jnp.zeros_like(data.observed[:1]), read[:-1] >= 0])

    def carried(array: Array) -> Array:
        rows = jnp.maximum(read, 0)
        if rows.shape[-1] == 1:
            return array[rows[..., 0], jnp.arange(rows.shape[1])[None]]
        return jnp.take_along_axis(array, rows, 0, mode="clip")

    value = carried(data.values)
    return Baselines(
        value, jnp.zeros_like(value) if data.low is None else carried(data.low), earlier
    )


def make_rows(
    coefficients: Coefficients,
    data: Data,
    layout: Layout,
    anchored: bool = False,
    solved: Transition | None = None,
) -> tuple[Rows, StepTable]:
    """The rows, and the table for their transitions.

    Stacks of `coefficients` have an entry for each row of `data`. With `anchored`, the first
    reading of a total is used like the others, to pin a diffuse z. `solved` gives the step to each
    row, where coefficients vary within it.
    """
    count, dtype = len(data.values), data.values.dtype
    numbers = jnp.arange(count, dtype=jnp.int32)[:, None]
    one = jnp.ones((1, 1, 1), dtype)
    inputs = (
        one if data.inputs is None else rows_first(la.join(rows_to_lanes([one, data.inputs]), 0, 1))
    )
    variance = None if data.error is None else data.error**2
    if variance is not None:
        variance = jnp.broadcast_to(variance, (len(variance), len(layout.kinds), variance.shape[2]))
    sensor = rows_first(sensor_of(coefficients, layout))
    look = Look(data.observed, data.values, variance, inputs, sensor)
    rows = Rows(
        number=data.number[:, 0],
        moves=numbers > 0,
        look=look._replace(sensor=sensor._replace(S=None)),
        before=None if sensor.S is None else preceding(look),
        inputs=preceding(inputs),
        change=inputs - preceding(inputs) if layout.linear else None,
    )
    if layout.summed:
        rows = _with_meters(rows, data, layout, anchored)
    if solved is not None:
        return rows._replace(transition=solved), None
    generator = rows_to_lanes(preceding(rows_first(generator_of(coefficients, layout))))
    return _with_dynamics(rows, generator, data, layout)


def _with_meters(rows: Rows, data: Data, layout: Layout, anchored: bool) -> Rows:
    summed = np.array(layout.summed)
    is_total = la.lift(layout.is_kind("total")[None], data.observed)
    restart, rise = jnp.zeros_like(data.observed[:1]), jnp.zeros_like(data.values[:1, :, :1])
    if "total" in layout.kinds:
        base = baselines(data)
        restart = jnp.zeros_like(base.earlier) if anchored else ~base.earlier
        if data.reset is not None:
            restart = restart | _pending(data.reset, data.observed, base.earlier)
        restart = restart & data.observed & is_total
        rise = (base.value - preceding(base.value)) + (base.low - preceding(base.low))
        rise = jnp.where(is_total & base.earlier & ~restart, rise, 0)
    clear = None
    if "increment" in layout.kinds:
        # `impute` gives an increment a second accumulator, which restarts at each time in `at`.
        is_second = np.array([layout.summed.index(c) != i for i, c in enumerate(layout.summed)])
        inserted = jnp.zeros((1, 1, 1), bool) if data.inserted is None else data.inserted
        clear = (preceding(inserted) == la.lift(is_second[None], inserted)) & ~is_total[:, summed]
    variance = None if rows.look.variance is None else rows.look.variance[:, summed]
    values = data.values[:1, :, :1] if set(layout.kinds) == {"total"} else data.values
    return rows._replace(
        look=rows.look._replace(
            used=data.observed & ~restart, value=jnp.where(is_total, 0, values)
        ),
        meters=Meters(
            rise[:, summed], restart[:, summed], variance, clear, data.observed[:, summed]
        ),
    )


def _pending(
    reset: Bool[Array, "..."], observed: Bool[Array, "..."], earlier: Bool[Array, "..."]
) -> Bool[Array, "..."]:
    """A reset marked at a missing entry applies to the next reading."""
    read = latest(observed)
    read_before = jnp.concatenate([jnp.full_like(read[:1], -1), read[:-1]])
    return earlier & (latest(reset, observed) > read_before)


def _with_dynamics(
    rows: Rows, generator: Generator, data: Data, layout: Layout
) -> tuple[Rows, StepTable]:
    if data.steps is None:
        return rows._replace(
            transition=rows_first(Transition(*generator, generator.G[:, :0]))
        ), None
    steps, index = data.steps, data.slot
    constant = layout.continuous and all(leaf.shape[2] == 1 for leaf in generator)
    if index is not None and not (constant and steps.shape[-1] == index.shape[-1] == 1):
        steps, index = take_rows(steps, index), None
    if constant and (index is not None or len(steps) == 1):
        table = rows_first(discretise(generator, steps[:, 0], layout.linear))
        if index is None:
            return rows._replace(transition=table), None
        return rows._replace(slot=jnp.concatenate([index[:1], index])[:, 0]), table
    if len(steps) > 1:
        steps = jnp.concatenate([steps[:1], steps])
    if constant:
        return rows._replace(step=steps[:, 0]), expand(generator, steps[:, 0], layout.linear)
    return rows._replace(generator=rows_first(generator), step=steps[:, 0]), None


def with_transitions(rows: Rows, table: StepTable, layout: Layout) -> Rows:
    if rows.slot is not None:
        index = rows.slot[:, None]
        transition = jax.tree.map(lambda leaf: take_rows(leaf, index), table)
    elif isinstance(table, TaylorSeries) and rows.step is not None:
        transition = rows_first(evaluate(table, rows.step, layout.linear))
    elif rows.generator is not None and rows.step is not None:
        generator = rows_to_lanes(rows.generator)
        if layout.continuous:
            transition = rows_first(discretise(generator, rows.step, layout.linear))
        else:
            transition = rows_first(repeated(generator, rows.step))
    else:
        return rows
    return rows._replace(transition=transition, generator=None, step=None, slot=None)
