"""A request answered by the scan: on other processors, and for derivatives that C++ lacks."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._engine import scan
from jaxfuse._engine.native.request import Request, Shape
from jaxfuse._engine.problem import Problem


def by_scan(*operands: Array, request: Request) -> list[Array]:
    rest = iter(operands)
    given, tangents, seeds = (
        {name: next(rest) for name in names}
        for names in (request.given, request.tangents, request.seeds)
    )
    # A tangent or a slope may tell paths apart that share the array itself.
    for name, like in (*tangents.items(), *request.slopes):
        given[name] = jnp.broadcast_to(
            given[name], np.broadcast_shapes(given[name].shape, like.shape)
        )

    def outputs_at(moved: dict[str, Array]) -> list[Array]:
        def seeded(changed: dict[str, Array]) -> tuple[Array, list[Array]]:
            fields = given | moved | changed
            result = scan.solve(request.job, Problem._make(map(fields.get, Problem._fields)))
            terms = [(seed * getattr(result, name)).sum() for name, seed in seeds.items()]
            return sum(terms, jnp.zeros((), request.job.dtype)), [
                getattr(result, k) for k in request.results
            ]

        if not request.slopes:
            return seeded({})[1]
        point = {name: (given | moved)[name] for name, _ in request.slopes}
        slopes, results = jax.grad(seeded, has_aux=True)(point)
        return results + [slopes[name] for name in point]

    if tangents:
        point = {name: given[name] for name in tangents}
        changes = {name: jnp.broadcast_to(tangents[name], x.shape) for name, x in point.items()}
        found = jax.jvp(outputs_at, (point,), (changes,))[1]
    else:
        found = outputs_at({})
    wanted = request.outputs([x.shape for x in operands])
    return [fitted(x, like.shape).astype(like.dtype) for x, like in zip(found, wanted, strict=True)]


def fitted(array: Array, shape: Shape) -> Array:
    """`array`, summed over the axes where `shape` has length one, and broadcast along the rest."""
    axes: Sequence[int] = [k for k, size in enumerate(shape) if size == 1 != array.shape[k]]
    return jnp.broadcast_to(array.sum(axes, keepdims=True) if axes else array, shape)
