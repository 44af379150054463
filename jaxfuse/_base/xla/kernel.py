"""Compile a loop as one CPU kernel, where that is safe.

A loop runs several times faster inside a call tagged `xla_cpu_small_call`. But XLA
hands large reductions and matrix products to a library that such a call cannot reach, and then
fails to compile. `vmap` and `grad` create those after we have traced, so the choice has to wait
until lowering. A primitive is the only thing that can wait. Its derivative rules recompute the
call instead of storing its intermediates, so it also acts as `jax.checkpoint`.
"""

import contextvars
import math
import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import cast

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxfuse._base.types import Tree
from jaxfuse._base.xla.options import (
    is_small_product,
    tricks_allowed,
    warn_of_refusal,
    writes_products,
)
from jaxfuse._base.xla.squeeze import replay, shapes_of, squeezed

LIBRARY_SIZE = 4096  # XLA offloads reductions over this many elements.
_TESTED = ("0.10.2", "0.12.1")  # The releases of jaxlib on which that is known to hold.

# Operations that XLA runs outside any loop of its own making.
_LIBRARY_CALLS = ("sort", "scatter", "cum", "random", "threefry", "custom_linear_solve", "argm")

_call = core.Primitive("jaxfuse_kernel")
_call.multiple_results = True


def as_kernel(function: Callable[..., Tree], *arguments: object) -> Tree:
    """`function(*arguments)`, for pytrees of arrays."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    body = _Body(traced, writes_products())
    results = _call.bind(*body.captured(traced), *jax.tree.leaves(arguments), body=body)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Body:
    """A traced function. The tracers that it captured come first among its arguments."""

    def __init__(self, traced: core.ClosedJaxpr, products: bool) -> None:
        self.jaxpr, self.products = traced.jaxpr, products
        self.constants = [None if isinstance(c, Tracer) else c for c in traced.consts]

    @staticmethod
    def captured(traced: core.ClosedJaxpr) -> list[Array]:
        return [constant for constant in traced.consts if isinstance(constant, Tracer)]

    def __call__(
        self, *operands: Array, evaluate: Callable[..., list[Array]] = eval_jaxpr
    ) -> list[Array]:
        rest = iter(operands)
        constants = [next(rest) if constant is None else constant for constant in self.constants]
        return evaluate(self.jaxpr, constants, *rest)


def _needs_library(jaxpr: core.Jaxpr, products: bool) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "dot_general" and not (products and _is_written_out(equation)):
            return True
        if name.startswith(_LIBRARY_CALLS):
            return True
        offloads = name.startswith("reduce") and not products  # Those options turn that off.
        if offloads and math.prod(shapes_of(equation.invars)[0]) >= LIBRARY_SIZE:
            return True
        kernel = [equation.params["body"].jaxpr] if equation.primitive is _call else []
        inside = [*core.jaxprs_in_params(equation.params), *kernel]
        if any(_needs_library(inner, products) for inner in inside):
            return True
    return False


def _is_written_out(product: core.JaxprEqn) -> bool:
    """Whether `compiler_options(True)` makes XLA write this product out itself."""
    (summed, _), (batched, _) = product.params["dimension_numbers"]
    left, _, result = shapes_of([*product.invars, *product.outvars])
    plain = len(left) == len(result) == 2 and not batched and len(summed) == 1
    return plain and is_small_product(result[0], left[summed[0]], result[1])


def _plain(*operands: Array, body: _Body) -> list[Array]:
    return body(*operands)


_enclosed = contextvars.ContextVar("inside a kernel", default=False)


def _lower_for_cpu(context: mlir.LoweringRuleContext, *operands: object, body: _Body) -> object:
    """A kernel inside another is written out in it, so that they can share their arrays."""
    wanted = tricks_allowed() and not _enclosed.get() and _tag_compiles()
    if not wanted or _needs_library(body.jaxpr, body.products):
        return mlir.lower_fun(body, multiple_results=True)(context, *operands)
    outside = _enclosed.set(True)
    try:
        return mlir.lower_fun(partial(_tagged, body), multiple_results=True)(context, *operands)
    finally:
        _enclosed.reset(outside)


def _tagged(body: _Body, *operands: Array) -> list[Array]:
    """The kernel, in the shapes that compile best unless its arrays are spread over devices."""
    if all(jax.typeof(operand).sharding.mesh.empty for operand in operands):

        def replayed(*operands: Array) -> list[Array]:
            return list(map(squeezed, body(*operands, evaluate=replay)))

        try:
            # Reshaped inside the kernel, a result may get a layout that its caller has to copy.
            results = _with_tag(replayed, list(map(squeezed, operands)))
            return list(map(jnp.reshape, results, shapes_of(body.jaxpr.outvars)))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            warn_of_refusal("JAX", error)
    return _with_tag(body, operands)


@cache
def _tag_compiles() -> bool:
    """Try the largest sum that a kernel may hold, unless this compiler is known to take it.

    Inside a caller's `jit` a failure could not be caught, so it has to be foreseen.
    """
    if jaxlib.version.__version__ in _TESTED and "XLA_FLAGS" not in os.environ:
        return True

    def loop(x: jax.Array) -> list[jax.Array]:
        return [jax.lax.fori_loop(0, 9, lambda _, x: x + (x * x).sum(1, keepdims=True), x)]

    largest = jax.ShapeDtypeStruct(((LIBRARY_SIZE - 1) // 15, 15), jnp.float32)
    try:
        jax.jit(lambda x: _with_tag(loop, [x])).trace(largest).lower(
            lowering_platforms=("cpu",)
        ).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _with_tag(body: Callable[..., list[Array]], operands: Sequence[Array]) -> list[Array]:
    places = [place for place, operand in enumerate(operands) if operand.size]

    @jax.jit
    def kernel(*some: Array) -> tuple[list[Array], Array]:
        empty = [None if x.size else jnp.zeros(x.shape, x.dtype) for x in operands]
        # XLA aborts on a kernel with an operand that it finds no use for, so each gets a use.
        touched = sum((x[(0,) * x.ndim].astype(jnp.float32) for x in some), jnp.float32(0))
        return _of_some(body, empty, places)(*some), touched

    # Nor may it see that an operand is a constant, which it would copy in and leave unused.
    results, _ = kernel(*jax.lax.optimization_barrier([operands[place] for place in places]))
    # This tags the call alone. As a context it would also tag the calls inside, and stop fusion.
    # Every result gets the tag, since one on a result that goes unused is dropped with it.
    return [_opaque(x, xla_cpu_small_call="true") for x in results]


def _opaque(result: Array, **tags: str) -> Array:
    """Tag the call that gave `result`, and keep XLA from writing it out in its caller."""
    return cast(Array, set_xla_metadata(result, inlineable="false", **tags))


def _of_some(
    body: Callable[..., list[Array]], operands: Sequence[Array | None], places: list[int]
) -> Callable[..., list[Array]]:
    """`body` as a function of the operands at `places`."""

    def function(*some: Array) -> list[Array]:
        given = dict(zip(places, some, strict=True))
        return body(*(given.get(place, operand) for place, operand in enumerate(operands)))

    return function


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, body: _Body
) -> tuple[list[Array], list[Array | ad.Zero]]:
    places = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def push(primals: Sequence[Array], tangents: list[Array]) -> list[Array]:
        moving = [primals[place] for place in places]
        results = jax.jvp(_of_some(body, primals, places), moving, tangents)[1]
        return list(filter(_is_float, results))

    results = _call.bind(*primals, body=body)
    pushed = iter(as_kernel(push, primals, [tangents[place] for place in places]))
    return results, [
        next(pushed) if _is_float(result) else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result in results
    ]


def _transpose(cotangents: Sequence[Array], *operands: Array, body: _Body) -> list[Array | None]:
    places = [place for place, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    used = [place for place, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    linear = _of_some(body, operands, places)

    def used_results(*some: Array) -> list[Array]:
        results = linear(*some)
        return [results[place] for place in used]

    def pull() -> tuple[Array, ...]:
        shapes = [operands[place].aval for place in places]
        zeros = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
        return jax.vjp(used_results, *zeros)[1]([cotangents[place] for place in used])

    pulled = dict(zip(places, as_kernel(pull), strict=True))
    return [pulled.get(place) for place in range(len(operands))]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, body: _Body
) -> tuple[list[Array], list[int | None]]:
    mapped = next(place for place, axis in enumerate(axes) if axis is not None)
    out_axes: list[int | None] = []

    def split(*operands: Array) -> tuple[list[Array], list[Array]]:
        # Results that do not vary, such as covariances for shared gaps, stay outside the batch.
        results = body(*operands)
        out_axes[:] = [0 if type(one) is type(operands[mapped]) else None for one in results]
        pairs = list(zip(results, out_axes, strict=True))
        return [r for r, axis in pairs if axis == 0], [r for r, axis in pairs if axis is None]

    varying, fixed = map(iter, as_kernel(jax.vmap(split, tuple(axes), (0, None)), *operands))
    return [next(fixed if axis is None else varying) for axis in out_axes], out_axes


def _shapes(*_: ShapedArray, body: _Body) -> list[ShapedArray]:
    return [result.aval for result in body.jaxpr.outvars]  # pyright: ignore[reportReturnType]


_call.def_impl(lambda *operands, body: jax.jit(partial(_plain, body=body))(*operands))
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_plain, multiple_results=True))
mlir.register_lowering(_call, _lower_for_cpu, platform="cpu")  # pyright: ignore[reportArgumentType]
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch


_store = core.Primitive("jaxfuse_store")


def stored(array: Array) -> Array:
    """The identity. XLA computes `array` once, where it would compute it again in each reader."""
    return _store.bind(array)


def _opaque_call(array: Array) -> Array:
    if not tricks_allowed() or jax.__version_info__ >= (0, 11):
        return jax.lax.optimization_barrier(array)
    # jax 0.10 drops `optimization_barrier` before it fuses, but cannot fuse across a call.
    return _opaque(jax.jit(jax.lax.optimization_barrier)(array))


_store.def_impl(lambda array: array)
_store.def_abstract_eval(lambda array: array)
mlir.register_lowering(_store, lambda _, array: [array])
mlir.register_lowering(_store, mlir.lower_fun(_opaque_call, multiple_results=False), platform="cpu")
ad.deflinear2(_store, lambda cotangent, _: [stored(cotangent)])
batching.defvectorized(_store)
