"""Put a model and a tile of data together as the filters need them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import first_cause
from jaxfuse._base.types import Tree
from jaxfuse._engine.kalman.backward import Typical
from jaxfuse._engine.kalman.diffuse import Evidence
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.paths import map_paths
from jaxfuse._engine.passes.routes import Options, Plan, plan_for
from jaxfuse._engine.passes.sweep import Folded, make_grid
from jaxfuse._engine.rows import data as records
from jaxfuse._engine.rows import system, varying
from jaxfuse._engine.rows.data import Data, take_rows
from jaxfuse._engine.rows.rows import Rows, StepTable, make_rows, rows_first, rows_to_lanes
from jaxfuse._engine.rows.start import diffuse_flags, first_belief, proper_part, typical_variance
from jaxfuse._engine.rows.system import Coefficients, Layout
from jaxfuse._model.model import Model, has_functions
from jaxfuse._model.prior import Prior


class Setting(NamedTuple):
    """A checked model, and how its rows are to be run."""

    options: Options
    coefficients: Coefficients
    prior: Belief
    diffuse: np.ndarray
    fault: Int[Array, "..."]
    blocks: int
    source: varying.Source

    @property
    def layout(self) -> Layout:
        return self.options.layout


class Problem(NamedTuple):
    """The rows of one tile of paths, with the belief that they start from."""

    rows: Rows
    table: StepTable
    start: Belief
    typical: Callable[[], Typical]  # Worked out on demand: the lean passes seldom need it.
    options: Options
    blocks: int
    fault: Int[Array, "..."]
    earlier: Evidence | None = None  # What rows before these said about the diffuse states.

    def folded(self) -> Folded:
        """The rows, folded for a `sweep`."""
        (size, _, common), constant = self.start.cov.shape, self.rows.transition is not None
        grid = make_grid(
            len(self.rows.moves), self.blocks, max(common, self.blocks), size, constant
        )
        return Folded(grid.fold(self.rows), self.table, grid, self.options.layout.linear)


def run_tiles(
    function: Callable[[Setting, Data], Tree],
    model: Model,
    data: Data,
    options: Options,
    plan: Plan | None = None,
) -> Tree:
    """Call `function` on each tile of screened data. See `map_paths` for its results."""
    layout, plan = options.layout, plan or plan_for(options, data)
    diffuse = np.pad(diffuse_flags(model.start, layout.states), (0, len(layout.summed)))
    source = varying.Source(model, options.solver)
    # A piece of a stream starts from the carried belief, and the prior only gives it a shape.
    start = model.start if data.carried is None else Prior(diffuse=[True] * layout.states)

    def setting_for(given: Coefficients) -> Setting:
        coefficients, code = system.screened(given, layout, options.vouched)
        prior, prior_code = proper_part(start, coefficients, layout.continuous, options.vouched)
        code = first_cause(code, prior_code).reshape(-1)
        return Setting(options, coefficients, prior, diffuse, code, plan.blocks, source)

    shared = None
    if not has_functions(model):
        shared = setting_for(system.coefficients_of(model, data.values.dtype))

    def one_tile(data: Data) -> Tree:
        data, data_code = records.screened_data(data, layout)
        if shared is None:
            data_code = first_cause(data_code, varying.blurred(data))
        setting = shared or setting_for(varying.at_rows(source, data))
        return function(setting._replace(fault=first_cause(setting.fault, data_code)), data)

    return map_paths(one_tile, data, plan.tile, options.sharding, options.vouched)


def coefficients_by_row(setting: Setting, data: Data) -> Coefficients:
    """The coefficients at each row of `data`, which may have had rows inserted."""
    entry = data.entry
    if entry is None:
        return setting.coefficients
    if has_functions(setting.source.model):
        return varying.at_rows(setting.source, data)
    stacks = rows_first(setting.coefficients)
    return rows_to_lanes(jax.tree.map(lambda stack: take_rows(stack, entry), stacks))


def make_problem(setting: Setting, data: Data, anchored: bool = False) -> Problem:
    """With `anchored`, totals are also followed back from their first reading."""
    layout, count = setting.layout, len(data.values)
    solved = None
    if has_functions(setting.source.model):
        solved, code = varying.transitions(setting.source, varying.steps_of(data), layout)
        setting = setting._replace(fault=first_cause(setting.fault, code))
    rows, table = make_rows(coefficients_by_row(setting, data), data, layout, anchored, solved)
    typical = functools.cache(lambda: typical_variance(setting.coefficients, data, layout))
    diffuse = setting.diffuse.copy()
    if anchored:
        diffuse[layout.states :] = layout.is_kind("total")[list(layout.summed)]
    start = first_belief(
        setting.prior, diffuse, typical().variance if diffuse.any() else None, data, layout
    )

    gaps = (
        rows.look.used,
        rows.look.variance,
        rows.look.sensor,
        rows.transition,
        rows.generator,
        rows.step,
    )
    common = max(leaf.shape[-1] for leaf in jax.tree.leaves((gaps, start.cov)))
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(data))
    start = Belief(_with_lanes(start.mean, lanes), _with_lanes(start.cov, common))
    if data.keys is not None:
        shape = (count + 1, layout.size + len(layout.kinds))
        noise = standard_normal(data.keys, shape, start.cov.dtype)
        shift = la.matvec(la.root(start.cov), noise[0, : layout.size])
        start, rows = (
            start._replace(mean=start.mean.at[:, 0].add(shift)),
            rows._replace(noise=noise[1:]),
        )

    return Problem(rows, table, start, typical, setting.options, setting.blocks, setting.fault)


def standard_normal(keys: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draws shaped `(*shape, lanes)`, from one key a lane."""
    draw = jax.vmap(lambda key: jax.random.normal(key, shape, dtype), out_axes=-1)
    return draw(keys[0, 0])


def _with_lanes(array: Array, lanes: int) -> Array:
    return jnp.broadcast_to(array, (*array.shape[:-1], lanes))
