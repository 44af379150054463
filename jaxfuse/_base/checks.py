"""Turn what users pass into arrays, or say why that cannot be done."""

import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfuse._base.faults import is_traced

_NEVER_FLAGS = ("at", "times", "error", "jumps", "t")


def on_host(*arrays: Any) -> bool:
    """Whether NumPy may look at these: they are neither traced nor spread over devices."""
    spread = (isinstance(a, jax.Array) and len(a.sharding.device_set) > 1 for a in arrays)
    return not is_traced(arrays) and not any(spread)


_vouched: weakref.WeakValueDictionary[int, object] = weakref.WeakValueDictionary()


def vouch_for(module: object) -> None:
    """Note that every number in this immutable object has been checked on the host."""
    _vouched[id(module)] = module


def is_vouched(module: object) -> bool:
    """Whether compiled code can skip its checks. A copy or an altered object is not vouched for."""
    return _vouched.get(id(module)) is module


def numbers(name: str, value: Any, keep_whole: bool = False) -> Any:
    """`value` as floats, with masked entries as NaN. NumPy, unless it has to stay in JAX.

    With `keep_whole`, integers that stay in JAX are left as they are, since float32 rounds them.
    """
    try:
        if is_traced(value) or not on_host(value):
            array = jnp.asarray(value)
        elif _is_pandas(value) and not _holds_times(value):
            array = value.to_numpy(na_value=np.nan) if _is_plain(value) else _nullable(value)
        else:
            array = _with_masks(value)
        if array.dtype.kind == "O" and not any(isinstance(x, str | bytes) for x in array.ravel()):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "mM":
        raise ValueError(
            f"{name} holds dates or durations, whose unit would be a guess. Give numbers, or use "
            "Record.from_pandas with a time_unit."
        )
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise ValueError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    if array.dtype == bool and name in _NEVER_FLAGS:
        raise ValueError(f"{name} holds True and False. Give numbers, such as times[mask].")
    if keep_whole and is_whole(array) and isinstance(array, jax.Array):
        return array
    if array.dtype.kind in "biu":
        array = array.astype(float)
    elif array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    return array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array


def is_whole(array: Any) -> bool:
    return array.dtype.kind in "iu"


def floats(array: Any) -> Any:
    """What `numbers` gives without `keep_whole`."""
    return array.astype(float) if is_whole(array) else array


def _with_masks(value: Any) -> Any:
    """NumPy looks for masks only one list deep."""
    depth = np.ndim(value[0]) if isinstance(value, list | tuple) and value else 0
    if depth > 1:
        return np.ma.stack([_with_masks(part) for part in value])
    return np.ma.asanyarray(value) if depth or np.ma.isMaskedArray(value) else np.asarray(value)


def _is_pandas(value: Any) -> bool:
    homes = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return hasattr(value, "to_numpy") and "pandas" in homes


def _dtypes(table: Any) -> list[Any]:
    return list(table.dtypes) if hasattr(table, "columns") else [table.dtype]


def _holds_times(table: Any) -> bool:
    return any(getattr(dtype, "kind", "O") in "mMO" for dtype in _dtypes(table))


def _is_plain(table: Any) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "fc" for dtype in _dtypes(table))


def _nullable(table: Any) -> np.ndarray:
    return table.astype(float).to_numpy()


def flags(name: str, value: Any) -> Any:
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


def to_jax(array: Any) -> Any:
    """Move to the device. A constant stays concrete even while a caller is being traced."""
    if not isinstance(array, np.ndarray | np.generic):
        return array
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return jax.device_put(np.array(array, jax.dtypes.canonicalize_dtype(array.dtype)))


def refuse(name: str, bad: Any, problem: str) -> None:
    """Raise at the first entry where `bad` holds. Compiled code checks what is not on the host."""
    if isinstance(bad, np.ndarray | np.generic) and bad.any():
        place = np.argwhere(bad)[0].tolist() if bad.ndim else ""
        raise ValueError(f"{name}{place} {problem}")


def require_finite(name: str, array: Any, advice: str = "Give finite numbers.") -> None:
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


def require_covariance(name: str, cov: Any, advice: str) -> None:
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


def require_word(name: str, value: Any, words: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in words:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, words))}, but is {value!r}.")


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")


def require_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        wanted = "a positive Python integer" if least else "a whole number, zero or more"
        raise ValueError(f"{name} must be {wanted}, but is {value!r}.")
    return int(value)


def require_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not ((typed and shape == ()) or (not typed and dtype == np.uint32 and shape == (2,))):
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
