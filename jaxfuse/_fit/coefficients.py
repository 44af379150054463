"""A fit's one compiled program: from the free vector to the model's arrays, and their slopes back.

It never sees the record, so it serves every length.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxfuse._engine.rows.matrices import arranged, matrices_of
from jaxfuse._estimate.arguments import working_dtype
from jaxfuse._fit.objective import Objective
from jaxfuse._fit.skeleton import Skeleton, split_arrays
from jaxfuse._model.model import Model, dimensions_of

LARGEST_JACOBIAN = 2**15  # With more entries, a second program carries the slopes back.
KEPT_PROGRAMS = 128

Mode: TypeAlias = Literal["forward", "reverse"]  # Of differentiation.
Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """How one vector holds the parameters, then the `moving` arrays, and then the `held` ones.

    The arrays are fields of a `Problem`. Those that move depend on the parameters.
    """

    moving: Shapes
    held: Shapes
    model: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]  # Of the model.

    def blank_model(self) -> Model:
        """A model of the same form, with zeros in every array."""
        return self.model.unflatten([np.zeros(*leaf) for leaf in self.leaves])


class Packed(NamedTuple):
    """The result of the program at one free vector."""

    vector: Float[np.ndarray, " entries"]
    jacobian: Float[np.ndarray, "moving size"] | None  # Of the entries that are not held.


class _Unsuited(Exception):
    """The model cannot be posed without its record."""


class Coefficients:
    """The arrays of the objective's model, as a function of the free vector.

    Attributes:
        packing: the same at every free vector.
        places: of each array in the vector.
        moving: how many entries of the vector are not held.
    """

    def __init__(
        self, programs: "_Programs", arrays: list[Array], free: Float[np.ndarray, " size"]
    ) -> None:
        self._programs, self._arrays = programs, arrays
        self.packing: Packing = programs.push(arrays, free)[1]
        self.places: dict[str, slice] = {}
        last = len(free)
        for name, shape in self.packing.moving + self.packing.held:
            self.places[name] = slice(last, last := last + math.prod(shape))
        self._entries = last
        self.moving = len(free) + sum(math.prod(shape) for _, shape in self.packing.moving)

    def __call__(self, free: Float[np.ndarray, " size"]) -> Packed:
        both = np.asarray(self._programs.push(self._arrays, free)[0])
        vector, jacobian = both[: self._entries], both[self._entries :]
        return Packed(vector, jacobian.reshape(-1, len(free)) if jacobian.size else None)

    def pull_back(
        self, free: Float[np.ndarray, " size"], at: Packed, slopes: Float[np.ndarray, " moving"]
    ) -> Float[np.ndarray, " size"]:
        """The gradient in the free vector of a function with these slopes in what is not held."""
        if at.jacobian is not None:
            return (slopes @ at.jacobian).astype(free.dtype, copy=False)
        return np.asarray(self._programs.pull(self._arrays, free, slopes.astype(at.vector.dtype)))


def coefficients_of(
    objective: Objective, free: Float[np.ndarray, " size"], readings: np.dtype
) -> Coefficients | None:
    """None for a model that is not linear and Gaussian, holds functions of t, or `vmap` built."""
    skeleton, arrays = split_arrays(objective)
    programs = _programs_for(skeleton, readings)
    while programs.mode is not None:
        try:
            return Coefficients(programs, arrays, free)
        except _Unsuited:
            programs.mode = None
        except TypeError:  # As from a `custom_vjp` in the user's code. Other causes raise again.
            if programs.mode == "reverse":
                raise
            programs.use("reverse")
    return None


class _Programs:
    """What is compiled for one objective, and readings of one dtype."""

    def __init__(self, skeleton: Skeleton[Objective], readings: np.dtype) -> None:
        self.skeleton, self.readings = skeleton, readings
        self.pull = jax.jit(self._pull)
        self.use("forward")

    def use(self, mode: Mode) -> None:
        self.mode: Mode | None = mode  # None if the model is unsuited.
        self.push = jax.jit(functools.partial(self._push, mode))

    def _push(
        self, mode: Mode, arrays: list[Array], free: Float[Array, " size"]
    ) -> tuple[Float[Array, " _both"], Packing]:
        """The vector, followed by its Jacobian if that is small."""
        packed = functools.partial(_packed, self.skeleton.filled(arrays), self.readings)
        if mode == "reverse":
            return jax.vjp(packed, free, has_aux=True)[2]
        jacobian, (vector, packing) = jax.jacfwd(packed, has_aux=True)(free)
        if jacobian.size > LARGEST_JACOBIAN:
            return vector, packing
        return jnp.concatenate([vector, jacobian.ravel()]), packing

    def _pull(
        self, arrays: list[Array], free: Float[Array, " size"], slopes: Float[Array, " moving"]
    ) -> Float[Array, " size"]:
        packed = functools.partial(_packed, self.skeleton.filled(arrays), self.readings)
        return jax.vjp(packed, free, has_aux=True)[1](slopes)[0]


_programs_for: Callable[[Skeleton[Objective], np.dtype], _Programs]
_programs_for = functools.lru_cache(KEPT_PROGRAMS)(_Programs)


def _packed(
    objective: Objective, readings: np.dtype, free: Float[Array, " size"]
) -> tuple[Float[Array, " _moving"], tuple[Float[Array, " _entries"], Packing]]:
    """The part of the vector that is not held, and then all of it with its packing."""
    values = objective.space.values(free)
    model = objective.model(values)
    if not isinstance(model, Model) or dimensions_of(model).functions or dimensions_of(model).batch:
        raise _Unsuited
    dtype = working_dtype(model, np.zeros(0, readings))
    fields = matrices_of(jnp, model, dtype)
    for name, array in (("mean", model.start.mean), ("cov", model.start.cov)):
        if array is not None:
            fields[name] = arranged(array, array.ndim, 0, 0, dtype)
    names = _differentiated(fields)
    moving = {name: x for name, x in fields.items() if name in names}
    held = {name: x for name, x in fields.items() if name not in names}

    def joined(*parts: Array) -> Array:
        return jnp.concatenate(parts, None, np.result_type(dtype, values.dtype))

    def shapes(arrays: dict[str, Array]) -> Shapes:
        return tuple((name, x.shape) for name, x in arrays.items())

    leaves, structure = jax.tree.flatten(model)
    forms = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    first = joined(values, *moving.values())
    packing = Packing(shapes(moving), shapes(held), structure, forms)
    return first, (joined(first, *held.values()), packing)


def _differentiated(fields: dict[str, Array]) -> Collection[str]:
    """The names of the arrays that depend on what is being differentiated. In doubt, all."""
    names = set(fields)

    def rule(_: tuple, tangents: tuple[dict[str, Array | SymbolicZero]]) -> tuple[None, None]:
        names.difference_update(k for k, x in tangents[0].items() if isinstance(x, SymbolicZero))
        return None, None

    probe = jax.custom_jvp(lambda _: None)
    probe.defjvp(rule, symbolic_zeros=True)
    probe(fields)
    return names
