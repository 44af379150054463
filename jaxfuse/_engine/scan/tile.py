"""Screen one tile of a problem, and put it together as the filters need it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import first_cause
from jaxfuse._engine.problem import OWN, Job, Layout, Problem
from jaxfuse._engine.rows.system import Coefficients, coefficients_of, screened
from jaxfuse._engine.rows.transition import Transition
from jaxfuse._engine.scan.data import Data, data_of, screened_data
from jaxfuse._engine.scan.kalman.backward import Typical
from jaxfuse._engine.scan.kalman.diffuse import Evidence
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._engine.scan.rows import Rows, StepTable, make_rows
from jaxfuse._engine.scan.start import first_belief, proper_part, typical_variance
from jaxfuse._engine.scan.sweep import Folded, make_grid


class Setting(NamedTuple):
    """A tile's model and readings, made safe to compute with."""

    job: Job
    given: dict[str, Array]  # The problem's arrays as they came, each `(rows, a, b, lanes)`.
    coefficients: Coefficients
    prior: Belief  # Of x. In a stream it is the carried belief, of s.
    data: Data
    fault: Int[Array, " _lanes"]
    blocks: int  # How many stretches of rows run side by side.


class Tile(NamedTuple):
    """The rows of one tile of paths, with the belief that they start from."""

    rows: Rows
    table: StepTable
    start: Belief
    typical: Typical
    layout: Layout
    blocks: int
    fault: Int[Array, " _lanes"]
    earlier: Evidence | None  # What rows before these said about the diffuse states.

    def folded(self) -> Folded:
        """The rows, folded for a `sweep`."""
        (size, _, common), constant = self.start.cov.shape, self.rows.transition is not None
        lanes = max(common, self.blocks)
        grid = make_grid(len(self.rows.moves), self.blocks, lanes, size, constant)
        return Folded(grid.fold(self.rows), self.table, grid, self.layout)


def rounded(problem: Problem, dtype: np.dtype) -> Problem:
    """The problem in JAX arrays, with floats of `dtype` and whole numbers of 32 bits."""
    kinds = {"b": bool, "i": jnp.int32}
    return jax.tree.map(lambda x: jnp.asarray(x, kinds.get(x.dtype.kind, dtype)), problem)


def setting_of(job: Job, problem: Problem, blocks: int = 1) -> Setting:
    """From a problem whose arrays are `(rows, a, b, lanes)`, with one lane for the model."""
    given = {name: x for name, x in problem._asdict().items() if x is not None}
    inputs = given["inputs"].shape[1] if "inputs" in given else 0
    coefficients, code = screened(coefficients_of(given, inputs), job.layout)
    if "carried_mean" in given:
        prior = Belief(given["carried_mean"][0], given["carried_cov"][0])
    else:
        mean = given["mean"][0, :, 0, 0] if "mean" in given else None
        cov = given["cov"][0, :, :, 0] if "cov" in given else None
        prior, later = proper_part(mean, cov, job.diffuse, coefficients, job.layout.continuous)
        code = first_cause(code, later)
    data, later = screened_data(data_of(problem), job.layout)
    code = first_cause(code.reshape(-1), later)
    if "fault" in given:
        code = first_cause(code, given["fault"][0, 0, 0])
    return Setting(job, given, coefficients, prior, data, code, blocks)


def make_tile(setting: Setting) -> Tile:
    job, given, coefficients, start, data, code, blocks = setting
    layout, anchored = job.layout, job.task == "impute"
    rows, table = make_rows(coefficients, data, layout, anchored, _solved_steps(setting))
    typical, earlier = typical_variance(coefficients, data, layout), None
    if "carried_mean" in given:
        rows = rows.using(rows.look.used & rows.moves[:, None])  # The first row has been counted.
        if "carried_S" in given:
            earlier = Evidence(given["carried_S"][0], given["carried_b"][0])
    else:
        # To be followed back from its first reading, a total starts from an unknown level.
        totals = layout.is_kind("total")[list(layout.summed)]
        diffuse = np.concatenate([job.diffuse, totals & anchored])
        variance = typical.variance if diffuse.any() else None
        start = first_belief(start, diffuse, variance, data, layout)
    lanes = max(x.shape[-1] for x in given.values())
    common = max(x.shape[-1] for name, x in given.items() if name not in OWN)
    start = Belief(_with_lanes(start.mean, lanes), _with_lanes(start.cov, common))
    if "noise" in given:
        noise = given["noise"][:, :, 0]
        shift = la.matvec(la.root(start.cov), noise[0, : layout.size])
        start = start._replace(mean=start.mean.at[:, 0].add(_with_lanes(shift, lanes)))
        rows = rows._replace(noise=noise[1:])
    return Tile(rows, table, start, typical, layout, blocks, code, earlier)


def _solved_steps(setting: Setting) -> Transition | None:
    given = setting.given
    if "F" not in given:
        return None
    none = jnp.zeros(
        (1, setting.job.layout.size, setting.coefficients.G.shape[1], 1), setting.job.dtype
    )
    ramp = given.get("ramp", none if setting.job.layout.linear else none[:, :, :0])
    return Transition(given["F"], given["W"], given.get("drive", none), ramp)


def _with_lanes(array: Array, lanes: int) -> Array:
    return jnp.broadcast_to(array, (*array.shape[:-1], lanes))
