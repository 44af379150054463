"""Replay a traced function on arrays that have lost their axes of length one.

XLA writes one loop for every axis of an array, and lets LLVM unroll only the innermost. With one
lane, that is the loop of length one. So a product of 3 × 3 matrices runs as three nested loops,
and takes longer to compile too. The same operations on the same numbers, in shapes chosen for the
compiler, avoid that.

A value may be held in any shape that has its entries in the same order. Each operation reshapes its
operands as it needs them, so a change of shape alone costs nothing.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

Shape: TypeAlias = tuple[int, ...]
Entry = TypeVar("Entry")

VECTOR = 4  # The numbers in a vector register.
_WIDE = 15  # Rows longer than this gain from vectors even if they leave a remainder.
_UNROLLED = 9  # An array of up to this many entries is flattened, and so needs no loop at all.


def squeezed(array: Array) -> Array:
    return _shaped(array, _pick(np.shape(array), _long_axes(np.shape(array))))


def shapes_of(variables: Iterable[core.Var | core.Literal]) -> list[Shape]:
    return [getattr(variable.aval, "shape", ()) for variable in variables]


def replay(jaxpr: core.Jaxpr, constants: Sequence[Array], *operands: Array) -> list[Array]:
    """`jax.core.eval_jaxpr`, for operands and results in any shape. It has no derivative."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

    def read(variables: Iterable[core.Var | core.Literal]) -> list[Array]:
        return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        shapes = shapes_of(equation.invars), shapes_of(equation.outvars)
        rule = _RULES.get(equation.primitive.name, _as_traced)
        results = rule(_Operation(equation, read(equation.invars), *shapes))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _kept_axes(shape: Shape) -> list[int]:
    """Rows that suit vectors keep a last axis of one, or LLVM would unroll them into scalars."""
    long = _long_axes(shape)
    width = shape[long[-1]] if long and shape[-1] == 1 else 1
    return [*long, len(shape) - 1] if width % VECTOR == 0 or width > _WIDE else long


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size != 1]


def _compact(shape: Shape) -> Shape:
    """The shape in which an array is computed and stored."""
    size = math.prod(shape)
    if 1 < size <= _UNROLLED and max(shape) < VECTOR:
        return (size,)
    return _pick(shape, _kept_axes(shape))


def _pick(entries: Sequence[Entry], axes: Iterable[int]) -> tuple[Entry, ...]:
    return tuple(entries[axis] for axis in axes)


def _shaped(array: Array, shape: Shape) -> Array:
    return array if np.shape(array) == shape else lax.reshape(array, shape)


class _Operation(NamedTuple):
    """An equation, with the values of its operands and the shapes that it was traced for."""

    equation: core.JaxprEqn
    operands: list[Array]
    ins: list[Shape]
    outs: list[Shape]

    def bind(self, shapes: Iterable[Shape], **changes: object) -> list[Array]:
        """Apply it to the operands in these shapes."""
        primitive, parameters = self.equation.primitive, self.equation.params
        results = primitive.bind(*map(_shaped, self.operands, shapes), **(parameters | changes))
        return results if primitive.multiple_results else [results]


def _as_traced(operation: _Operation) -> list[Array]:
    return operation.bind(operation.ins)


def _reshape(operation: _Operation) -> list[Array]:
    reorders = operation.equation.params["dimensions"] is not None
    return _as_traced(operation) if reorders else operation.operands


def _spread(array: Array, shape: Shape, places: Sequence[int], target: Shape) -> Array:
    """`array`, of this `shape`, broadcast to `target`, where its axes lie at `places`."""
    if math.prod(shape) == math.prod(target):
        return array
    own, kept = _long_axes(shape), _kept_axes(target)
    places = [kept.index(places[axis]) for axis in own]
    return lax.broadcast_in_dim(_shaped(array, _pick(shape, own)), _pick(target, kept), places)


def _broadcast(operation: _Operation) -> list[Array]:
    equation, (array,), (shape,), (target,) = operation
    return [_spread(array, shape, equation.params["broadcast_dimensions"], target)]


def _elementwise(operation: _Operation) -> list[Array]:
    (target,), pairs = operation.outs, zip(operation.operands, operation.ins, strict=True)
    whole = [_spread(x, shape, range(len(shape)), target) if shape else x for x, shape in pairs]
    return operation._replace(operands=whole).bind(s and _compact(target) for s in operation.ins)


def _transpose(operation: _Operation) -> list[Array]:
    equation, operands, (shape,), (target,) = operation
    order = _pick(equation.params["permutation"], _kept_axes(target))
    if [axis for axis in order if shape[axis] != 1] == _long_axes(shape):
        return operands
    own = sorted(order)
    return operation.bind([_pick(shape, own)], permutation=tuple(map(own.index, order)))


def _reduce(operation: _Operation) -> list[Array]:
    equation, operands, (shape,), (target,) = operation
    reduced = [axis for axis in equation.params["axes"] if shape[axis] != 1]
    if not reduced:
        return operands
    others = [axis for axis in range(len(shape)) if axis not in equation.params["axes"]]
    own = sorted([*reduced, *_pick(others, _kept_axes(target))])
    return operation.bind([_pick(shape, own)], axes=tuple(map(own.index, reduced)))


def _window_axes(operation: _Operation) -> list[int]:
    return sorted({*_kept_axes(operation.ins[0]), *_kept_axes(operation.outs[0])})


def _slice(operation: _Operation) -> list[Array]:
    axes = _window_axes(operation)
    bounds = {name: at and _pick(at, axes) for name, at in operation.equation.params.items()}
    return operation.bind([_pick(operation.ins[0], axes)], **bounds)


def _dynamic_window(operation: _Operation) -> list[Array]:
    """Read or write a window. The operands are one array or two, and a start for each axis."""
    equation, operands, ins, (target,) = operation
    axes, arrays = _window_axes(operation), len(ins) - len(target)
    operation = operation._replace(operands=[*operands[:arrays], *_pick(operands[arrays:], axes)])
    sizes = {"slice_sizes": _pick(target, axes)} if "slice_sizes" in equation.params else {}
    return operation.bind((shape and _pick(shape, axes) for shape in ins), **sizes)


def _inline(operation: _Operation) -> list[Array]:
    parameters = operation.equation.params
    if "body" in parameters:  # A kernel.
        return parameters["body"](*operation.operands, evaluate=replay)
    inner = parameters["jaxpr" if "jaxpr" in parameters else "call_jaxpr"]
    jaxpr, constants = getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())
    return replay(jaxpr, constants, *operation.operands)


def _compacted(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The body of a loop or a branch, for operands and results in their compact shapes."""

    def body(*operands: Array) -> list[Array]:
        results = replay(closed.jaxpr, closed.consts, *operands)
        return list(map(_shaped, results, map(_compact, shapes_of(closed.jaxpr.outvars))))

    return jax.make_jaxpr(body)(*(x.update(shape=_compact(x.shape)) for x in closed.in_avals))


def _cond(operation: _Operation) -> list[Array]:
    branches = tuple(map(_compacted, operation.equation.params["branches"]))
    return operation.bind(map(_compact, operation.ins), branches=branches)


def _while(operation: _Operation) -> list[Array]:
    parts = {k: _compacted(operation.equation.params[k]) for k in ("cond_jaxpr", "body_jaxpr")}
    return operation.bind(map(_compact, operation.ins), **parts)


def _scan(operation: _Operation) -> list[Array]:
    body = operation.equation.params["jaxpr"]
    pairs = zip(operation.ins, shapes_of(body.jaxpr.invars), strict=True)
    shapes = [whole[: len(whole) - len(row)] + _compact(row) for whole, row in pairs]
    return operation.bind(shapes, jaxpr=_compacted(body))


_ELEMENTWISE = """abs add add_any and convert_element_type div eq exp ge gt integer_pow is_finite
    jaxfuse_store le log lt max min mul ne neg not or select_n shift_left shift_right_arithmetic
    sqrt sub"""
_CALLS = "checkpoint closed_call custom_jvp_call custom_vjp_call jaxfuse_kernel jit remat2"

# Any other operation gets its operands in the shapes that it was traced for.
_RULES: dict[str, Callable[[_Operation], list[Array]]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_CALLS.split(), _inline),
    **{f"reduce_{name}": _reduce for name in ("and", "max", "min", "or", "prod", "sum")},
    **dict.fromkeys(("squeeze", "stop_gradient"), lambda operation: operation.operands),
    **dict.fromkeys(("dynamic_slice", "dynamic_update_slice"), _dynamic_window),
    "broadcast_in_dim": _broadcast,
    "cond": _cond,
    "reshape": _reshape,
    "scan": _scan,
    "slice": _slice,
    "transpose": _transpose,
    "while": _while,
}
