"""Run a task row by row, or in blocks that an associative scan joins. The answers are the same."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from jaxfuse._base.faults import NONE, Cause
from jaxfuse._base.linalg import MATMUL_SIZE
from jaxfuse._base.loop import checkpointed, largest
from jaxfuse._base.manual import varying_axes, varying_over
from jaxfuse._engine.problem import Job, Problem, path_shapes
from jaxfuse._engine.scan.paths import Fields, Tiling, map_paths
from jaxfuse._engine.scan.tile import Setting, rounded, setting_of

LANES = 32  # Paths that a CPU works on at once.
SHORT = 256  # With fewer rows than this, a GPU runs no associative scan unless it is asked to.
BLOCK = 16  # Rows in each block of the associative scan.


def run_task(
    task: Callable[[Setting], Fields],
    shared: Collection[str],
    job: Job,
    problem: Problem,
    parallel: bool | None,
) -> Fields:
    """`task` for each tile of the problem. See `map_paths` for the results."""
    paths, rows = math.prod(path_shapes(problem)[0]), problem.values.shape[-3]
    on_cpu, problem = jax.default_backend() == "cpu", rounded(problem, job.dtype)

    def run(blocks: int, tiling: Tiling, problem: Problem) -> Fields:
        def one_tile(problem: Problem, _: None) -> Fields:
            return task(setting_of(job, problem, blocks))

        return map_paths(one_tile, problem, None, shared, tiling)

    # Each tile works out shared covariances again, so paths that share them go in wider tiles.
    tiling = Tiling(4 * LANES, LANES if job.layout.size < MATMUL_SIZE else 1)
    row_by_row = partial(run, 1, tiling if on_cpu else Tiling(paths, paths))
    if parallel is None:
        parallel = not on_cpu and rows >= max(SHORT, 4 * paths)
    if not parallel:
        return row_by_row(problem)
    blocks = -(-rows // min(BLOCK, 1 + rows // 64))
    found = _guarded(partial(run, blocks, Tiling(0, 0)), problem)
    axes = varying_axes(problem)
    return lax.cond(
        _in_doubt(found),
        # Recomputing means that the branch not taken needs no room for what `grad` would store.
        lambda: varying_over(axes, checkpointed(row_by_row, problem)),
        lambda: varying_over(axes, found),
    )


def _in_doubt(found: Fields) -> Bool[Array, ""]:
    """Whether any path has a fault that it might not have row by row."""
    causes = jnp.array([Cause.OVERFLOW.value, Cause.PRECISION.value, Cause.LAYOUT.value], jnp.int32)
    doubted = (found["fault"] != NONE) & jnp.isin(found["fault"] % 32, causes)
    return largest(doubted.astype(jnp.int32)) > 0


def _guarded(in_blocks: Callable[[Problem], Fields], problem: Problem) -> Fields:
    """`in_blocks(problem)`, with no derivative if it is in doubt.

    It may then hold NaN, and zero times NaN would reach a gradient. So its tangents are set to zero
    on the way in, which under `grad` discards whatever comes back out.
    """
    leaves, structure = jax.tree.flatten(problem)

    def run(*leaves: Array) -> Fields:
        return in_blocks(structure.unflatten(leaves))

    def tangents(leaves: Sequence[Array], changes: Sequence[Array]) -> tuple[Fields, Fields]:
        moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def of_moving(moved: dict[int, Array]) -> Fields:
            return run(*(moved.get(k, x) for k, x in enumerate(leaves)))

        found, linear = jax.linearize(of_moving, {k: leaves[k] for k in moving})
        in_doubt = _in_doubt(found)
        return found, linear({k: jnp.where(in_doubt, 0, changes[k]) for k in moving})

    guarded = jax.custom_jvp(run)
    guarded.defjvp(tangents, symbolic_zeros=True)  # pyright: ignore[reportArgumentType]
    return guarded(*leaves)
