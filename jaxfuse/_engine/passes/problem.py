"""Put a model and a tile of data together as the filters need them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import first_cause
from jaxfuse._engine.kalman.backward import Typical
from jaxfuse._engine.kalman.diffuse import Evidence
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.paths import map_paths, path_shape, shares_gaps
from jaxfuse._engine.passes.sweep import Course, make_grid
from jaxfuse._engine.rows import data as records
from jaxfuse._engine.rows import system, varying
from jaxfuse._engine.rows.data import Data, take_rows
from jaxfuse._engine.rows.ode import Solver
from jaxfuse._engine.rows.rows import make_rows, rows_first, rows_to_lanes
from jaxfuse._engine.rows.start import diffuse_flags, first_belief, proper_part, typical_variance
from jaxfuse._engine.rows.system import Coefficients, Layout
from jaxfuse._engine.rows.transition import Series
from jaxfuse._model.model import Model, has_functions
from jaxfuse._model.prior import Prior

LANES = 32  # Paths, or blocks of one path, that a CPU works on at once.
SHORT = 256  # Fewer rows than this are never worth another layout.
LONG = 16384  # From this many rows on, a few paths run faster in blocks.
BLOCK = 16  # Rows in each block of the associative scan.


class Plan(NamedTuple):
    """How the work is laid out. The answers do not depend on it."""

    tile: int  # For `map_paths`.
    blocks: int = 1
    fine: bool = False  # Whether the blocks are many and short, for an associative scan.
    wide: bool = False
    alone: bool = False  # Whether the caller will try again if this layout fails.
    products: bool = False  # See `quick_compilation`.


class Setting(NamedTuple):
    """A checked model, and how its rows are to be run."""

    layout: Layout
    coefficients: Coefficients
    prior: Belief
    diffuse: np.ndarray
    fault: Int[Array, "..."]
    plan: Plan
    source: varying.Source


class Problem(NamedTuple):
    course: Course
    start: Belief
    typical: Typical
    plan: Plan
    fault: Int[Array, "..."]
    earlier: Evidence | None = None  # What rows before these said about the diffuse states.


def run_tiles(
    function: Callable[[Setting, Data], tuple[Any, Any]],
    model: Model,
    data: Data,
    layout: Layout,
    parallel: bool | None,
    sharding: Any,
    solver: Solver,
    alone: bool,
    products: bool,
    plan: Plan | None = None,
) -> tuple[Any, Any]:
    """Call `function` on each tile of screened data. See `map_paths` for its results."""
    plan = plan or _plan(data, layout, parallel)._replace(alone=alone, products=products)
    diffuse = np.pad(diffuse_flags(model.start, layout.states), (0, len(layout.summed)))
    source = varying.Source(model, solver)
    # A piece of a stream starts from the carried belief, and the prior only gives it a shape.
    start = model.start if data.carried is None else Prior(diffuse=[True] * layout.states)

    def setting_for(given: Coefficients) -> Setting:
        coefficients, code = system.screened(given, layout)
        prior, prior_code = proper_part(start, coefficients, layout.continuous)
        code = first_cause(code, prior_code).reshape(-1)
        return Setting(layout, coefficients, prior, diffuse, code, plan, source)

    shared = None
    if not has_functions(model):
        shared = setting_for(system.coefficients_of(model, data.values.dtype))

    def one_tile(data: Data) -> tuple[Any, Any]:
        data, data_code = records.screened(data, layout)
        if shared is None:
            data_code = first_cause(data_code, varying.blurred(data))
        setting = shared or setting_for(varying.at_rows(source, data))
        return function(setting._replace(fault=first_cause(setting.fault, data_code)), data)

    return map_paths(one_tile, data, plan.tile, sharding)


def _plan(data: Data, layout: Layout, parallel: bool | None) -> Plan:
    paths, rows = math.prod(path_shape(data)), data.values.shape[-2]
    on_cpu, free = jax.default_backend() == "cpu", parallel is None and rows >= SHORT
    if parallel or (free and not on_cpu and rows >= 4 * paths):
        return Plan(0, -(-rows // min(BLOCK, 1 + rows // 64)), fine=True)
    if not on_cpu:
        return Plan(paths)
    if layout.size >= la.MATMUL_SIZE:
        wide = free and data.values.dtype == jnp.float64 and data.keys is None
        return Plan(4 * LANES if shares_gaps(data) else 1, wide=wide)
    if free and rows >= LONG and paths < 4:
        return Plan(1, 2 * LANES if layout.size <= 2 else LANES)
    # Each tile works out the shared covariances again, which matters more as the state grows.
    return Plan((2 if layout.size <= 3 else 4) * LANES if shares_gaps(data) else LANES)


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
    typical = typical_variance(setting.coefficients, data, layout)
    diffuse = setting.diffuse.copy()
    if anchored:
        diffuse[layout.states :] = layout.is_kind("total")[list(layout.summed)]
    start = first_belief(setting.prior, diffuse, typical.variance, data, layout)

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

    plan = setting.plan
    spread = 1 if rows.step is None else max(rows.step.shape[-1], plan.blocks)
    by_row = plan.alone and isinstance(table, Series) and LANES // 2 <= spread <= 2 * LANES
    constant = by_row or rows.transition is not None
    grid = make_grid(count, plan.blocks, max(common, plan.blocks), layout.size, constant)
    course = Course(grid.fold(rows), table, grid, layout.linear, by_row, plan.products)
    return Problem(course, start, typical, plan, setting.fault)


def standard_normal(keys: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """Draws shaped `(*shape, lanes)`, from one key a lane."""
    draw = jax.vmap(lambda key: jax.random.normal(key, shape, dtype), out_axes=-1)
    return draw(keys[0, 0])


def _with_lanes(array: Any, lanes: int) -> Any:
    return jnp.broadcast_to(array, (*array.shape[:-1], lanes))
