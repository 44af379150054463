"""Turn what users pass into arrays, or say why that cannot be done."""

from collections.abc import Sequence
from typing import TypeVar, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base import containers
from jaxfuse._base.faults import is_traced
from jaxfuse._base.types import HostOrDevice

Checked = TypeVar("Checked", bound=HostOrDevice)

# Booleans in these arguments are a slip, such as a mask passed in place of the times it picks.
_NEVER_FLAGS = ("at", "times", "error", "jumps", "t")


def on_host(*arrays: object) -> bool:
    """Whether NumPy may look at these: they are neither traced nor spread over devices."""
    spread = (isinstance(a, jax.Array) and len(a.sharding.device_set) > 1 for a in arrays)
    return not is_traced(arrays) and not any(spread)


def numbers(name: str, value: object, keep_whole: bool = False) -> HostOrDevice:
    """The argument `name` as floats, with masked entries as NaN. NumPy, unless it must stay in JAX.

    With `keep_whole`, integers that stay in JAX are left as they are, since float32 rounds them.
    """
    if containers.holds_times(value):
        raise ValueError(
            f"{name} holds dates or durations, whose unit would be a guess. Give numbers, or use "
            "Record.from_pandas with a time_unit."
        )
    try:
        array = containers.to_numpy(value) if on_host(value) else jnp.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(x, str | bytes) for x in array.ravel()):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise ValueError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    if array.dtype == bool and name in _NEVER_FLAGS:
        raise ValueError(f"{name} holds True and False. Give numbers, such as times[mask].")
    if keep_whole and is_whole(array) and isinstance(array, jax.Array):
        return array
    if array.dtype.kind in "biu" or array.dtype.itemsize > 8:
        array = array.astype(float)
    elif array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    return array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array


def is_whole(array: HostOrDevice) -> bool:
    return array.dtype.kind in "iu"


def floats(array: Checked) -> Checked:
    """What `numbers` gives without `keep_whole`."""
    return cast(Checked, array.astype(float)) if is_whole(array) else array


def flags(name: str, value: object) -> HostOrDevice:
    """`value` as booleans. Numbers are refused, since they might be meant as indices."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Say True or False for each.")
    try:
        array = np.asarray(value) if on_host(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of booleans: {error}") from None
    if array.dtype != bool:
        raise ValueError(f"{name} must hold True or False, but its dtype is {array.dtype}.")
    return array


@overload
def to_jax(array: HostOrDevice | np.generic) -> Array: ...
@overload
def to_jax(array: None) -> None: ...
def to_jax(array: HostOrDevice | np.generic | None) -> Array | None:
    """Move to the device. A constant stays concrete even while a caller is being traced."""
    if not isinstance(array, np.ndarray | np.generic):
        return array
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return jax.device_put(np.array(array, jax.dtypes.canonicalize_dtype(array.dtype)))


def refuse(name: str, bad: object, problem: str) -> None:
    """Raise at the first entry where `bad` holds. Compiled code checks what is not on the host."""
    if isinstance(bad, np.ndarray | np.generic) and bad.any():
        place = np.argwhere(bad)[0].tolist() if bad.ndim else ""
        raise ValueError(f"{name}{place} {problem}")


def require_finite(name: str, array: object, advice: str = "Give finite numbers.") -> None:
    if isinstance(array, np.ndarray):
        refuse(name, ~np.isfinite(array), f"is NaN or infinite. {advice}")
        require_representable(name, array)


def require_representable(name: str, array: np.ndarray) -> None:
    """Refuse numbers that the cast to JAX's float32 would turn into infinity or zero."""
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        limits, size = np.finfo(np.float32), np.abs(array)
        advice = "Rescale, or use float64: jax.config.update('jax_enable_x64', True)."
        refuse(name, size > limits.max, f"is too large for float32. {advice}")
        if 0 < np.fmax.reduce(size, axis=None, initial=0) < limits.tiny:
            raise ValueError(f"{name} is too small for float32. {advice}")


def require_covariance(name: str, cov: object, advice: str) -> None:
    """Check a concrete matrix, or a stack of them, in a way that does not depend on units."""
    if not isinstance(cov, np.ndarray) or cov.size == 0:
        return
    slack = np.sqrt(np.finfo(jax.dtypes.canonicalize_dtype(cov.dtype)).eps) / 2
    cov = cov.astype(float)
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    problem = "is not a covariance: it"
    refuse(name, (variances < 0).any(-1), f"{problem} has a negative variance. {advice}")
    scales = np.sqrt(variances)
    bounds = scales[..., :, None] * scales[..., None, :]
    lopsided = np.abs(cov - cov.swapaxes(-1, -2)) > slack * bounds
    refuse(name, lopsided.any((-1, -2)), f"{problem} is not symmetric. {advice}")
    lowest = np.linalg.eigvalsh(cov / np.where(bounds > 0, bounds, 1))[..., 0]
    indefinite = (lowest < -slack) | (np.abs(cov) > 2 * bounds).any((-1, -2))
    refuse(name, indefinite, f"{problem} is not positive semi-definite. {advice}")


def one_path(path: object, shape: tuple[int, ...], name: str = "path") -> tuple[int, ...]:
    """Check the argument `name`, which picks one entry of `shape`, and return it as an index.

    None is enough where there is only one. With `name="channel"` it picks a channel instead.

    >>> one_path(None, (1, 1)), one_path(2, (3,))
    ((0, 0), (2,))
    """
    if path is None and all(size == 1 for size in shape):
        return (0,) * len(shape)
    given = path if isinstance(path, tuple) else (path,)
    index = [int(i) for i in given if isinstance(i, int | np.integer) and not isinstance(i, bool)]
    if len(index) == len(given) == len(shape) and all(
        -size <= i < size for i, size in zip(index, shape, strict=True)
    ):
        return tuple(index)
    example = (0,) * len(shape) if len(shape) > 1 else 0
    advice = f"Choose one, such as {name}={example}." if shape else "Leave it out."
    raise ValueError(
        f"{name} must pick one of the result's {name}s, which have shape {shape}, but is "
        f"{path!r}. {advice}"
    )


def require_word(name: str, value: object, words: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in words:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, words))}, but is {value!r}.")


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")


def require_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        wanted = "a positive Python integer" if least else "a whole number, zero or more"
        raise ValueError(f"{name} must be {wanted}, but is {value!r}.")
    return int(value)


def require_key(key: object) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not ((typed and shape == ()) or (not typed and dtype == np.uint32 and shape == (2,))):
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
