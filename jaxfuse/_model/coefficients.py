"""Check a model's coefficients against each other."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import (
    TYPE_CHECKING,
    TypeAlias,
    cast,
)

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.loop import Index
from jaxfuse._base.types import HostOrDevice, Numbers

# What a user may give for a coefficient: a constant, a stack of them, or a function of t.
CoefficientLike: TypeAlias = Numbers | Callable[[Float[Array, ""]], Numbers]

if TYPE_CHECKING:

    class Coefficient(jax.Array):
        """An array or a function of t, whichever was given. An editor lets it be used as either."""

        def __call__(self, t: ArrayLike) -> Array: ...

else:
    Coefficient = jax.Array | Callable

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]

# The size along each axis: n states, m channels, p noises, k inputs.
AXES = {
    "A": "nn",
    "C": "mn",
    "B": "np",
    "D": "mp",
    "Q": "nn",
    "R": "mm",
    "S": "nm",
    "Bu": "nk",
    "Du": "mk",
    "state_offset": "n",
    "output_offset": "m",
}
_MEANINGS = {"n": "states", "m": "channels", "p": "noises", "k": "inputs", "N": "rows"}
_OPTIONAL = ("S", "Bu", "Du", "state_offset", "output_offset")
_OF_THE_STATE = "For a function of the state, use NonlinearModel."


def check_coefficients(
    given: Mapping[str, CoefficientLike | None], continuous: bool
) -> tuple[dict[str, Coefficient], Shapes]:
    """The coefficients that were given, whose shapes agree, and the shape of each function."""
    sizes: dict[str, tuple[int, str]] = {}
    arrays, functions, shapes = {}, {}, []
    for name, value in given.items():
        if value is None and name in _OPTIONAL:
            continue
        if value is None:
            raise ValueError(f"{name} is None. Give a matrix, of zeros if need be.")
        if callable(value):
            functions[name], blank = _function(name, value, continuous)
            shapes.append((name, _shaped(name, blank, sizes).shape))
            continue
        arrays[name] = _shaped(name, checks.numbers(name, value), sizes)
        checks.require_finite(name, arrays[name])
    _check_noise(arrays.get("Q"), arrays.get("S"), arrays.get("R"))
    checked = {name: checks.to_jax(array) for name, array in arrays.items()} | functions
    return cast(dict[str, Coefficient], checked), tuple(shapes)


def _function(name: str, function: Callable, continuous: bool) -> tuple[Callable, np.ndarray]:
    """`function` as a pytree, and an array shaped like its values."""
    if not continuous:
        raise ValueError(
            f"{name} is a function, but time is discrete. Give one entry a row. {_OF_THE_STATE}"
        )
    try:
        value = jax.eval_shape(
            lambda t: jnp.asarray(function(t)), jnp.zeros((), widest_float(function))
        )
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} must be a function of one time t that JAX can trace: write it with jax.numpy, "
            f"and with jnp.where in place of `if`. {_OF_THE_STATE} It raised: {error}"
        ) from error
    if value.ndim not in (0, len(AXES[name])) or value.dtype.kind == "c":
        layout = ", ".join(_MEANINGS[axis] for axis in AXES[name])
        raise ValueError(
            f"{name}(t) is {value.dtype} of shape {value.shape}. Return real numbers in the shape "
            f"({layout}). {_OF_THE_STATE}"
        )
    return as_pytree(function), np.empty(value.shape)


def as_pytree(function: Callable) -> Callable:
    """An Equinox module as it is, and a plain function as a pytree without leaves."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def widest_float(tree: object) -> np.dtype:
    """The widest float among the arrays of `tree`, or JAX's default if it has none."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf))
    dtypes = [array.dtype for array in arrays] or [float]
    return jax.dtypes.canonicalize_dtype(np.result_type(*dtypes))


def value_at(
    name: str, coefficient: Coefficient, t: Float[Array, ""], entry: Index | None
) -> Float[Array, "..."]:
    """A function at t, or a stack at `entry` unless that is None."""
    rank = len(AXES[name])
    if not eqx.is_array(coefficient):
        value = jnp.asarray(coefficient(t)).astype(t.dtype)
        return value.reshape(value.shape or (1,) * rank)
    return coefficient if entry is None or coefficient.ndim == rank else coefficient[entry]


def check_jumps(jumps: Numbers | None, has_functions: bool) -> Float[Array, " jumps"] | None:
    if jumps is None:
        return None
    jumps = checks.numbers("jumps", jumps)
    if jumps.ndim > 1:
        raise ValueError(f"jumps has shape {jumps.shape}. Give the times in a 1-D array.")
    if jumps.size == 0:
        return None
    if not has_functions:
        raise ValueError("jumps would be ignored: no coefficient is a function of t. Drop it.")
    checks.require_finite("jumps", jumps)
    return checks.to_jax((np if isinstance(jumps, np.ndarray) else jnp).sort(jumps.ravel()))


def _shaped(name: str, array: HostOrDevice, sizes: dict[str, tuple[int, str]]) -> HostOrDevice:
    axes = AXES[name]
    if array.ndim == 0:
        array = array.reshape((1,) * len(axes))
    if array.ndim not in (len(axes), len(axes) + 1) or array.size == 0:
        layout = ", ".join(_MEANINGS[axis] for axis in axes)
        raise ValueError(
            f"{name} has shape {array.shape}. Give it the shape ({layout}), or (rows, {layout}) "
            "for one entry a row, with no empty axis."
        )
    for axis, size in zip(("N" + axes)[-array.ndim :], array.shape, strict=True):
        expected, source = sizes.setdefault(axis, (size, name))
        if size != expected:
            advice = (
                "One noise drives both equations: pad B and D with zero columns, or use "
                "from_covariances."
                if axis == "p"
                else f"Its axes must be ({', '.join(_MEANINGS[a] for a in axes)})."
            )
            raise ValueError(
                f"{name} has shape {array.shape}, which means {size} {_MEANINGS[axis]}, but "
                f"{source} has {expected}. {advice}"
            )
    return array


def _check_noise(Q: HostOrDevice | None, S: HostOrDevice | None, R: HostOrDevice | None) -> None:
    advice = "Pass a matrix of the form L @ L.T, or give the factors B and D."
    checks.require_covariance("Q", Q, advice)
    checks.require_covariance("R", R, advice)
    if Q is not None and S is not None and R is not None and checks.on_host(Q, S, R):
        joint = joint_covariance(np, Q, S, R)
        checks.require_covariance("[[Q, S], [S', R]]", joint, "S is too large for this Q and R.")


def joint_covariance(xp: ModuleType, Q: HostOrDevice, S: HostOrDevice, R: HostOrDevice) -> Array:
    """[[Q, S], [S', R]], with `xp` either NumPy or its JAX twin. Each may be a stack."""
    rows = np.broadcast_shapes(Q.shape[:-2], S.shape[:-2], R.shape[:-2])
    dtype = np.result_type(Q.dtype, S.dtype, R.dtype)
    Q, S, R = (xp.broadcast_to(x.astype(dtype), rows + x.shape[-2:]) for x in (Q, S, R))
    return xp.block([[Q, S], [S.swapaxes(-1, -2), R]])
