"""A model's coefficients as the arrays of a `Problem`."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._model.coefficients import AXES
from jaxfuse._model.model import Model, input_count


def matrices_of(
    xp: ModuleType, model: Model, dtype: np.dtype, batch: int = 0, axes: int = 0
) -> dict[str, Array]:
    """A, Q, C and R, and any of S, G and `feed` that the model has.

    It must hold no functions. The first `batch` axes of its arrays are paths, and the results have
    `axes` of those.
    """
    given = {
        name: arranged(xp.asarray(x), len(AXES[name]), batch, axes, dtype)
        for name, x in model.coefficients.items()
    }
    if "B" in given:
        given |= _covariances(xp, given.pop("B"), given.pop("D"))
    if xp is np and "S" in given and not given["S"].any():
        del given["S"]
    for name, offset, gain in (("G", "state_offset", "Bu"), ("feed", "output_offset", "Du")):
        if offset in given or gain in given:
            parts = given.pop(offset, None), given.pop(gain, None)
            given[name] = _beside(xp, *parts, input_count(model))
    return given


def arranged(array: Array, rank: int, batch: int, axes: int, dtype: np.dtype) -> Array:
    """A vector (`rank` 1) or a matrix, or a stack of them, as `(*paths, rows, a, b)`."""
    paths, own = array.shape[:batch], array.shape[batch:]
    shape = paths + (1,) * (axes - batch + 1 + rank - len(own)) + own + (1,) * (2 - rank)
    return (array if array.dtype == dtype else array.astype(dtype)).reshape(shape)


def _covariances(xp: ModuleType, B: Array, D: Array) -> dict[str, Array]:
    def times(a: Array, b: Array) -> Array:
        if xp is np:
            return xp.matmul(a, b.mT, dtype=np.float64)
        return jnp.matmul(a, b.mT, precision="highest")

    return {"Q": times(B, B), "R": times(D, D), "S": times(B, D)}


def _beside(xp: ModuleType, offset: Array | None, gain: Array | None, inputs: int) -> Array:
    """[offset, gain], which multiplies (1, u). At least one of them is given."""
    if offset is not None and not inputs:
        return offset
    given = [x for x in (offset, gain) if x is not None]
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in given))
    zero = xp.zeros((), given[0].dtype)
    parts = (
        xp.broadcast_to(zero if x is None else x, (*shape, width))
        for x, width in ((offset, 1), (gain, inputs))
    )
    return xp.concatenate(list(parts), -1)
