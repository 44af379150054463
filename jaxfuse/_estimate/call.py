"""Run the compiled part of a public function, and raise its fault if that is concrete."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Generic

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfuse._base import checks
from jaxfuse._base.faults import NONE, Cause, concrete_fault, raise_on_fault
from jaxfuse._base.linalg import MATMUL_SIZE
from jaxfuse._base.memo import once_for_each
from jaxfuse._base.types import Tree
from jaxfuse._base.xla.compiling import compiled, flattened, is_eager
from jaxfuse._base.xla.options import compiles_products
from jaxfuse._engine.passes.fallback import gave_up, or_else
from jaxfuse._engine.passes.routes import Options, Route, routes_for
from jaxfuse._estimate.arguments import working_dtype
from jaxfuse._estimate.per_path import each_path
from jaxfuse._model.model import Model, is_fitted_per_path
from jaxfuse._record.record import Record


def run_checked(
    job: Callable[..., tuple[Tree, Array]],
    options: Options,
    model: Model,
    record: Record,
    *more: object,
    has_lean: bool = False,
) -> Tree:
    """The result of `job(options, model, record, *more)`, compiled, by the first route that holds.

    `job` returns its result and the fault of each path.
    """
    given = (flattened(model), _flat_record(record), *more)
    eager, size = is_eager(given), options.layout.size
    routes = routes_for(options, record.values.shape, has_lean, eager)
    options = options._replace(vouched=eager and routes[0] == "lean" and checks.is_vouched(model))
    run = compiled(_by_routes, eager, eager and size >= MATMUL_SIZE and compiles_products(size))
    # Outside a trace, a route is compiled only once those before it have given up.
    attempts: list[tuple[Route, ...]] = [(route,) for route in routes] if eager else [tuple(routes)]
    while True:
        result, faults = run(_Call(job, options, attempts.pop(0)), *given)
        if concrete_fault(faults) == NONE:
            return result
        if not attempts or not gave_up(faults).any():
            raise_on_fault(faults, working_dtype(model, record.values))
        options = options._replace(vouched=False)


@once_for_each
def _flat_record(record: Record) -> Record:
    # Labels are static, so each new index would compile again.
    return flattened(record if record.labels is None else record.labelled(None))


@dataclasses.dataclass(frozen=True)
class _Call(Generic[Tree]):
    """The static part of a compiled call, as one leaf."""

    job: Callable[..., tuple[Tree, Array]]
    options: Options
    routes: tuple[Route, ...]


def _by_routes(
    call: _Call[Tree], model: Model, record: Record, *more: object
) -> tuple[Tree, Array]:
    job = partial(_with_own_models, call.job) if call.options.per_path else call.job
    first, *rest = (
        partial(job, call.options._replace(route=route), model, record, *more)
        for route in call.routes
    )
    return or_else(first, *rest) if rest else first()


def _with_own_models(
    job: Callable[..., tuple[Tree, Array]],
    options: Options,
    models: Model,
    record: Record,
    *more: object,
) -> tuple[Tree, Array]:
    """Run `job` on each path with that path's model, and with random keys of its own."""
    arrays, rest = eqx.partition(models, eqx.is_array)
    paths = record.values.shape[:-2]
    numbers = jnp.arange(jnp.size(record.values[..., 0, 0])).reshape(paths)

    def one_path(record: Record, own: tuple[Model, Array]) -> tuple[Tree, Array]:
        keyed = (jax.random.fold_in(x, own[1]) if _is_key(x) else x for x in more)  # pyright: ignore[reportArgumentType]
        return job(options._replace(sharding=None), eqx.combine(own[0], rest), record, *keyed)

    result, faults = each_path(one_path, record, (arrays, numbers))
    if is_fitted_per_path(models):
        # A path that could not be fitted has a model of NaN, and the fit has said so. Its result
        # has `ok == False`, and the other paths go on.
        faults = jnp.where(faults == int(Cause.COEFFICIENT), NONE, faults)
    return result, faults


def _is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
