"""Check a record's arrays against its values, and give them the shapes that it keeps."""

from collections.abc import Sequence
from numbers import Real
from typing import cast, get_args

import jax.numpy as jnp
import numpy as np

from jaxfuse._base import checks
from jaxfuse._base.arrays import namespace
from jaxfuse._base.faults import MAX_ROWS
from jaxfuse._base.types import HostOrDevice, Kind

KINDS: tuple[Kind, ...] = get_args(Kind)


def check_size(shape: tuple[int, ...]) -> None:
    if not shape or 0 in shape:
        raise ValueError(
            f"values has shape {shape}. Give it the shape (..., rows, channels), with at least one "
            "of each."
        )
    if shape[-2] > MAX_ROWS:
        raise ValueError(
            f"values has {shape[-2]} rows, and the limit is {MAX_ROWS}. Filter it in pieces, with "
            "forward_filter(..., start=)."
        )


def check_kinds(kind: object, channels: int) -> tuple[Kind, ...] | None:
    """The `kind` argument as one word for each channel."""
    if kind is None:
        return None
    kind = kind.tolist() if isinstance(kind, np.ndarray) else kind
    kinds = kind if isinstance(kind, Sequence) and not isinstance(kind, str) else [kind] * channels
    for word in kinds:
        checks.require_word("kind", word, KINDS)
    if len(kinds) != channels:
        raise ValueError(
            f"kind has {len(kinds)} words, but values has {channels} channels on its last axis. "
            "Give one word, or one for each channel."
        )
    return cast(tuple[Kind, ...], tuple(map(str, kinds)))


def fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether `shape` broadcasts to `target`."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)


def shaped_times(times: object, shape: tuple[int, ...]) -> HostOrDevice:
    times = checks.numbers("times", times, keep_whole=True)
    if times.shape[-1:] != shape[-2:-1] or not fits(times.shape, shape[:-1]):
        raise ValueError(
            f"times has shape {times.shape}, but values has {shape}, read as (..., rows, "
            "channels). Give one time a row. For many paths of one channel, pass values[..., None]."
        )
    return _with_all_paths(times, shape[:-1], 1)


def shaped_inputs(inputs: object, shape: tuple[int, ...]) -> HostOrDevice:
    inputs = checks.numbers("inputs", inputs)
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    if inputs.shape[-2:-1] != shape[-2:-1] or not fits(inputs.shape[:-1], shape[:-1]):
        raise ValueError(
            f"inputs has shape {inputs.shape}, but values has {shape}. Give it the shape "
            f"(..., {shape[-2]}, k): one entry a row."
        )
    return _with_all_paths(inputs, shape, 2)


def bridged(inputs: HostOrDevice, times: HostOrDevice | None, bridge: object) -> HostOrDevice:
    """The inputs with their gaps closed as the argument `bridge` says."""
    xp = namespace(inputs, times)
    gaps, rows = xp.isnan(inputs), xp.arange(inputs.shape[-2])[:, None]
    if isinstance(inputs, np.ndarray):
        checks.refuse("inputs", np.isinf(inputs), "is infinite. Give it finite values.")
    if isinstance(bridge, Real) and not isinstance(bridge, bool):
        inputs = xp.where(gaps, float(bridge), inputs)
    elif bridge is not None:
        checks.require_word("bridge", bridge, ("linear", "previous"))
        t = rows if times is None else times[..., None]
        t, gaps, inputs = xp.broadcast_arrays(t, gaps, inputs)
        last = len(rows) - 1
        before = xp.maximum.accumulate(xp.where(gaps, -1, rows), axis=-2)
        after = xp.minimum.accumulate(xp.where(gaps, last + 1, rows)[..., ::-1, :], axis=-2)
        after = after[..., ::-1, :]
        before = xp.where(before < 0, xp.minimum(after, last), before)
        after = xp.where((after > last) | (bridge == "previous"), before, after)
        (t0, t1), (u0, u1) = (
            [xp.take_along_axis(x, k, -2) for k in (before, after)] for x in (t, inputs)
        )
        inputs = u0 + (u1 - u0) * ((t - t0) / xp.where(t1 > t0, t1 - t0, xp.inf))
    advice = "Say how to close its gaps: bridge='linear', bridge='previous' or a number."
    checks.require_finite("inputs", inputs, advice if bridge is None else "Give it finite values.")
    return inputs


def _with_all_paths(array: HostOrDevice, shape: tuple[int, ...], rank: int) -> HostOrDevice:
    """Every array of a record has all the axes of paths or none, so `vmap` can add more."""
    missing = 0 if array.ndim == rank else len(shape) - array.ndim
    return array.reshape((1,) * missing + array.shape)


def per_entry(
    name: str, array: HostOrDevice, values: HostOrDevice, one_channel: bool
) -> HostOrDevice:
    """`array` with the rank of `values`, and length one on the axes where it broadcasts."""
    given = array.shape
    array = array[:, None] if one_channel and array.ndim == 1 else array
    if not fits(array.shape, values.shape):
        raise ValueError(
            f"{name} has shape {given}, which does not broadcast to the {values.shape} of values. "
            f"For one entry a row, give it the shape ({values.shape[-2]}, 1)."
        )
    return array.reshape((1,) * (values.ndim - array.ndim) + array.shape)


def mask_of(values: HostOrDevice, kinds: tuple[str, ...] | None) -> HostOrDevice:
    if not isinstance(values, np.ndarray):
        return ~jnp.isnan(values)
    checks.refuse("values", np.isinf(values), "is infinite. Mark a missing reading with NaN.")
    checks.require_representable("values", values)
    mask = ~np.isnan(values)
    if kinds is not None:
        checks.refuse(
            "values",
            mask[..., :1, :] & (np.array(kinds) == "increment"),
            "is an increment in row 0, which has no interval before it. Put a row of NaN first, "
            "at the time when the first interval starts.",
        )
    return mask


def check_error(error: HostOrDevice, mask: HostOrDevice) -> None:
    if isinstance(error, np.ndarray):
        problem = "must be a finite standard deviation, zero or more."
        checks.refuse("error", error < 0, problem)
        if isinstance(mask, np.ndarray) and not np.isfinite(error).all():
            checks.refuse("error", mask & ~np.isfinite(error), f"{problem} Or drop that reading.")


def check_reset(reset: HostOrDevice, kinds: tuple[str, ...] | None) -> None:
    totals = np.array(kinds or ("sample",)) == "total"
    if not totals.any():
        raise ValueError("reset applies only to totals, and this record has none. Drop it.")
    if isinstance(reset, np.ndarray) and reset.shape[-1] > 1:
        checks.refuse("reset", reset & ~totals, "marks a channel that is not a total. Clear it.")


def without_equal_paths(array: HostOrDevice) -> HostOrDevice:
    """Drop the axes of paths when all paths agree, so that their covariances are computed once."""
    if array.ndim == 2:
        return array
    if array.size == array.shape[-2] * array.shape[-1]:
        return array.reshape(array.shape[-2:])
    if not isinstance(array, np.ndarray):
        return array
    first = array[(0,) * (array.ndim - 2)]
    return first if (array == first).all() else array
