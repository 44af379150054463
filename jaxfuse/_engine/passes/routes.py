"""Choose the passes that run, and lay paths and rows out for them. No answer depends on either.

A call tries its routes in order, and the next takes over wherever one cannot vouch for its result.
The last route is always the careful passes, row by row.
"""

import math
from contextlib import AbstractContextManager
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxfuse._base.checks import on_host
from jaxfuse._base.linalg import MATMUL_SIZE, banded
from jaxfuse._base.memo import once_for_each
from jaxfuse._engine.passes.paths import path_shape, shares_gaps
from jaxfuse._engine.rows.data import Data
from jaxfuse._engine.rows.ode import Solver
from jaxfuse._engine.rows.stage import Pattern
from jaxfuse._engine.rows.system import Layout
from jaxfuse._model.model import Model, has_functions

# "lean" and "careful" run row by row. The careful formulas also run in a few long "blocks" of rows
# side by side, or in many short ones that an associative "scan" joins.
Route: TypeAlias = Literal["lean", "blocks", "scan", "careful"]

LANES = 32  # Paths, or blocks of one path, that a CPU works on at once.
SHORT = 256  # With fewer rows than this, paths run side by side, and a GPU runs no scan.
LONG = 16384  # From this many rows on, the careful passes over a few paths run faster in blocks.
BLOCK = 16  # Rows in each block of the associative scan.
TINY = 64  # Under a trace, fewer rows than this in all are not worth compiling two routes.
FEW_CHANNELS = 8  # Up to this many readings a row are never worth collapsing.

_only = jax.make_user_context(None)


def only(route: Route | None) -> AbstractContextManager[object]:
    """A context in which every call takes this route alone, if it has it. None lifts that.

    With "lean", the careful passes are not compiled, and a result in doubt has `Cause.LAYOUT`.
    """
    return _only(route)


class Options(NamedTuple):
    """The static arguments of a compiled call."""

    layout: Layout
    parallel: bool | None
    sharding: jax.NamedSharding | None
    solver: Solver = Solver()
    route: Route = "careful"
    pattern: Pattern = Pattern()
    per_path: bool = False  # Whether the model's arrays have the record's axes of paths in front.
    vouched: bool = False  # Whether the model's numbers were checked when it was built.
    past_end: bool = False  # Whether `at` may ask for a discrete row beyond the next.


class Plan(NamedTuple):
    """How a route is laid out."""

    tile: int  # For `map_paths`.
    blocks: int = 1


def routes_for(
    options: Options, shape: tuple[int, ...], has_lean: bool, eager: bool
) -> list[Route]:
    """The routes to try on values of this shape. Under a trace, each costs a compilation."""
    paths, rows = math.prod(shape[:-2]), shape[-2]
    on_cpu, free = jax.default_backend() == "cpu", options.parallel is None
    if _only.value and not options.parallel and (has_lean or _only.value != "lean"):
        return [_only.value]
    if options.parallel or (free and not on_cpu and rows >= max(SHORT, 4 * paths)):
        return ["scan", "careful"]
    # Under a trace, devices would have to tell each other whether to fall back.
    if not eager and (paths * rows < TINY or options.sharding is not None):
        return ["careful"]
    fast: list[Route] = ["lean"] if has_lean else []
    if free and on_cpu and rows >= LONG and paths < 4 and options.layout.size < MATMUL_SIZE:
        fast.append("blocks")
    return [*(fast if eager else fast[:1]), "careful"]


def plan_for(options: Options, data: Data) -> Plan:
    paths, rows, size = math.prod(path_shape(data)), data.values.shape[-2], options.layout.size
    if options.route == "scan":
        return Plan(0, -(-rows // min(BLOCK, 1 + rows // 64)))
    if jax.default_backend() != "cpu":
        return Plan(paths)
    if options.route == "blocks":
        return Plan(1, 2 * LANES if size <= 2 else LANES)
    if shares_gaps(data):
        # Each tile works out the shared covariances again, which matters more as the state grows.
        return Plan((2 if size <= 3 else 4) * LANES)
    # Lanes pay where a path's own matrices, or its rows, are too few to fill the vector units.
    fills = size > 3 or (size == 3 and len(options.layout.kinds) > 1)
    worth_a_loop = options.route == "lean" and fills and rows * size**2 >= 4 * SHORT
    return Plan(1 if size >= MATMUL_SIZE or worth_a_loop else LANES)


def pattern_of(model: Model, layout: Layout) -> Pattern:
    """The zeros of the coefficients that are concrete.

    Many channels whose noise is traced are taken to be independent. The passes check that.
    """
    band, channels = None, len(layout.kinds)
    many = channels > max(2 * layout.size, FEW_CHANNELS) and not layout.summed
    if (not many and layout.size < MATMUL_SIZE) or has_functions(model):
        return Pattern()
    own, tied = _noise_links(model)
    if layout.size >= MATMUL_SIZE and tied is False:
        band = _narrow_band(model)
    return Pattern(band, many and np.ndim(model.C) == 2 and own is not False and not tied)


@once_for_each
def _narrow_band(model: Model) -> int | None:
    if not on_host(model.A):
        return None
    band = banded.bandwidth(np.asarray(model.A), model.continuous)
    return band if 4 * (2 * band + 1) <= model.states else None


@once_for_each
def _noise_links(model: Model) -> tuple[bool | None, bool | None]:
    """Whether each reading has a noise of its own, and whether any enters a discrete step.

    None stands for not known before the call runs.
    """
    given = {name: np.asarray(x) for name, x in model.noise.items() if on_host(x)}
    if "D" in given:
        given["R"] = given["D"] @ given["D"].mT
    if "D" in given and "B" in given:
        given["S"] = given["B"] @ given["D"].mT
    R, own, tied = given.get("R"), None, None
    if R is not None:
        own = bool(np.count_nonzero(R) == np.count_nonzero(np.diagonal(R, 0, -2, -1)))
    if model.continuous or not {"S", "B"} & set(model.noise):
        tied = False
    elif "S" in given:
        tied = bool(given["S"].any())
    return own, tied
