"""The kernel as a primitive of JAX, with rules for `jit`, `vmap` and derivatives.

A `Request` can ask for results, their tangents, their gradient, or the gradient's tangents. So the
derivative or the transpose of one request is another, up to the second order. Beyond that, and on
other processors, the scan stands in.
"""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from jaxfuse._base import checks
from jaxfuse._base.manual import varying_axes, varying_over
from jaxfuse._base.types import HostOrDevice
from jaxfuse._engine.native import direct
from jaxfuse._engine.native.library import TARGET
from jaxfuse._engine.native.request import Output, Request
from jaxfuse._engine.native.stand_in import by_scan, fitted
from jaxfuse._engine.problem import OWN

Change: TypeAlias = Array | ad.Zero  # A tangent or a cotangent.
Named: TypeAlias = dict[str, Array]

_kernel = core.Primitive("jaxfuse")
_kernel.multiple_results = True


def bind(request: Request, operands: Sequence[HostOrDevice]) -> list[Array]:
    """The request's outputs. Inside `shard_map`, all operands come to vary as any of them does."""
    return _kernel.bind(*varying_over(varying_axes(operands), operands), request=request)


def _at_once(*operands: Array, request: Request) -> list[Array]:
    if not checks.on_host(*operands):
        return jax.jit(partial(_kernel.bind, request=request))(*operands)
    return jax.device_put(direct.run(request, [np.asarray(x) for x in operands]))


def _shapes(*operands: ShapedArray, request: Request) -> list[ShapedArray]:
    like = operands[0]
    whole = like.sharding.update(spec=jax.P(*[None] * like.ndim))
    outputs = request.outputs([x.shape for x in operands])
    return [
        like.update(shape=x.shape, dtype=x.dtype, weak_type=False, sharding=whole) for x in outputs
    ]


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *operands: object, request: Request
) -> object:
    settings, labels = (np.array(x, np.int64) for x in (request.settings(), request.labels()))
    return jax.ffi.ffi_lowering(TARGET)(context, *operands, settings=settings, labels=labels)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, request: Request
) -> tuple[list[Array], list[int | None]]:
    """The batch is one more axis of paths, so paths with the same gaps still share covariances."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    pairs = zip(operands, axes, strict=True)
    operands = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    slopes = tuple((name, x._replace(shape=(size, *x.shape))) for name, x in request.slopes)
    outputs = bind(request._replace(slopes=slopes), operands)
    return [x if len(x) == size else x[0] for x in outputs], [
        0 if len(x) == size else None for x in outputs
    ]


def _without_unused(
    used: list[bool], *rest: list[bool] | core.JaxprEqn
) -> tuple[list[bool], core.JaxprEqn | None]:
    """The kernel skips the work for outputs that nothing reads, such as covariances."""
    equation = rest[-1]  # Later releases of JAX pass one more list before it.
    assert isinstance(equation, core.JaxprEqn)
    if not any(used):
        return [False] * len(equation.invars), None
    request, keep = equation.params["request"], iter(used)
    results = tuple(name for name in request.results if next(keep))
    slopes = tuple(slope for slope in request.slopes if next(keep))
    shapes = [x.aval.shape for x in equation.invars]  # pyright: ignore[reportAttributeAccessIssue]
    leaner = request._replace(results=results, slopes=slopes)
    kept = [x for x, wanted in zip(request.outputs(shapes), used, strict=True) if wanted]
    if leaner.outputs(shapes) != kept:
        return [True] * len(shapes), equation
    outvars = [x for x, wanted in zip(equation.outvars, used, strict=True) if wanted]
    return [True] * len(shapes), equation.replace(outvars=outvars, params={"request": leaner})


def _moving(names: Sequence[str], changes: Sequence[Change]) -> Named:
    return {k: x for k, x in zip(names, changes, strict=False) if not isinstance(x, ad.Zero)}


def _like(array: Array | ShapedArray) -> Output:
    return Output(tuple(array.shape), np.dtype(array.dtype))


def _has_gradient(request: Request) -> bool:
    """Whether the kernel can give these slopes, as `Call::check_combinations` has it."""
    job = request.job
    if job.task == "filter":
        from_proper_prior = not any(job.diffuse) and "carried_mean" not in request.given
        return from_proper_prior and not any(name.startswith("last_") for name in request.seeds)
    if "noise" in request.given:
        return job.task == "means" and "noise" not in dict(request.slopes)
    return job.task in ("likelihood", "means", "smooth", "impute")


def _ask(
    request: Request,
    given: Sequence[Array],
    tangents: Named,
    seeds: Named,
    results: Sequence[str] = (),
    slopes: Sequence[tuple[str, Output]] = (),
) -> list[Array]:
    """Another request about the same problem, to whichever engine can answer it."""
    other = Request(
        request.job, request.given, tuple(results), tuple(tangents), tuple(seeds), tuple(slopes)
    )
    operands = [*given, *tangents.values(), *seeds.values()]
    if slopes and not _has_gradient(other):
        return jax.jit(partial(by_scan, request=other))(*operands)
    return bind(other, operands)


def _jvp(
    operands: Sequence[Array], changes: Sequence[Change], *, request: Request
) -> tuple[list[Array], list[Change]]:
    count = len(request.given)
    given, moving = operands[:count], _moving(request.given, changes)
    if request.tangents or (moving and "cov" in request.seeds):
        return _jvp_by_scan(request, operands, changes)
    if (
        request.job.task == "likelihood"
        and not request.seeds
        and _has_small_slopes(request, given, moving)
    ):
        return _jvp_by_slopes(request, given, moving)
    outputs = bind(request, operands)
    floats = [name for name in request.results if name != "fault"]
    seeds = dict(zip(request.seeds, operands[count:], strict=True))
    found: list[Change] = [_no_change(x) for x in outputs[-len(floats) - len(request.slopes) :]]
    if moving:
        found[:] = _ask(request, given, moving, seeds, floats, request.slopes)
    if moving_seeds := _moving(request.seeds, changes[count:]):
        more = _ask(request, given, {}, moving_seeds, (), request.slopes)
        found[len(floats) :] = map(_sum, found[len(floats) :], more)
    return outputs, [*map(_no_change, outputs[: len(outputs) - len(found)]), *found]


def _no_change(array: Array) -> ad.Zero:
    return ad.Zero(jax.typeof(array).to_tangent_aval())


def _sum(a: Change, b: Array) -> Array:
    return b if isinstance(a, ad.Zero) else a + b


def _has_small_slopes(request: Request, given: Sequence[Array], moving: Named) -> bool:
    """Whether each path can have a gradient of its own, at no great cost in time or memory."""
    shapes = dict(zip(request.given, (x.shape for x in given), strict=True))
    paths = np.broadcast_shapes(*(shape[:-3] for shape in shapes.values()))
    gaps = np.broadcast_shapes(*(shape[:-3] for name, shape in shapes.items() if name not in OWN))
    return paths == gaps and all(x.shape[-3] == 1 or x.shape[:-3] == paths for x in moving.values())


def _jvp_by_slopes(
    request: Request, given: Sequence[Array], moving: Named
) -> tuple[list[Array], list[Change]]:
    """One run gives the log-likelihood and its gradient, which then serves every direction."""
    paths = np.broadcast_shapes(*(x.shape[:-3] for x in given))
    slopes = [(name, Output(paths + x.shape[-3:], np.dtype(x.dtype))) for name, x in moving.items()]
    one = np.ones((1,) * given[0].ndim, request.job.dtype)
    found = _ask(request, given, {}, {"log_likelihood": one}, request.results, slopes)  # pyright: ignore[reportArgumentType]
    outputs, gradient = found[: len(request.results)], found[len(request.results) :]
    terms = [
        (slope * change).sum((-3, -2, -1), keepdims=True).astype(request.job.dtype)
        for slope, change in zip(gradient, moving.values(), strict=True)
    ]
    pairs = zip(request.results, outputs, strict=True)
    return outputs, [
        _no_change(x) if name == "fault" else reduce(operator.add, terms) for name, x in pairs
    ]


def _jvp_by_scan(
    request: Request, operands: Sequence[Array], changes: Sequence[Change]
) -> tuple[list[Array], list[Change]]:
    moving = {k: x for k, x in enumerate(changes) if not isinstance(x, ad.Zero)}

    def outputs_at(point: dict[int, Array]) -> list[Array]:
        return by_scan(*(point.get(k, x) for k, x in enumerate(operands)), request=request)

    found = jax.jvp(jax.jit(outputs_at), ({k: operands[k] for k in moving},), (moving,))[1]
    outputs = bind(request, operands)
    pairs = zip(outputs, found, strict=True)
    return outputs, [change if x.dtype.kind == "f" else _no_change(x) for x, change in pairs]


def _transpose(
    cotangents: Sequence[Change], *operands: Array, request: Request
) -> list[Array | None]:
    count, names = len(request.given), (*request.tangents, *request.seeds)
    given, rest = operands[:count], list(zip(names, operands[count:], strict=True))
    linear = [(name, _like(x.aval)) for name, x in rest if ad.is_undefined_primal(x)]  # pyright: ignore[reportAttributeAccessIssue]
    of_results = _moving(request.results, cotangents)
    of_slopes = _moving([name for name, _ in request.slopes], cotangents[len(request.results) :])
    parts: list[list[Array]] = []
    if request.tangents and of_results:
        parts.append(_ask(request, given, {}, of_results, (), linear))
    if request.tangents and of_slopes:  # A Hessian is its own transpose.
        parts.append(
            _ask(request, given, of_slopes, dict(rest[len(request.tangents) :]), (), linear)
        )
    if not request.tangents and of_slopes:
        found = _ask(request, given, of_slopes, {}, [name for name, _ in linear])
        parts.append([fitted(x, like.shape) for x, (_, like) in zip(found, linear, strict=True)])
    sums = iter([reduce(operator.add, terms) for terms in zip(*parts, strict=True)])
    return [next(sums, None) if ad.is_undefined_primal(x) else None for x in operands]


_kernel.def_impl(_at_once)
_kernel.def_abstract_eval(_shapes)
mlir.register_lowering(_kernel, mlir.lower_fun(by_scan, multiple_results=True))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")  # pyright: ignore[reportArgumentType]
batching.primitive_batchers[_kernel] = _batch
ad.primitive_jvps[_kernel] = _jvp
ad.primitive_transposes[_kernel] = _transpose
pe.dce_rules[_kernel] = _without_unused
