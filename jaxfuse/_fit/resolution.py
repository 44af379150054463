"""How finely the arithmetic resolves the readings, and what a fit does at that limit."""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxfuse._base import checks
from jaxfuse._base.linalg import over_paths
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.filters import forward_filter
from jaxfuse._model.approximate import AnyModel
from jaxfuse._record.record import Record

COARSEST = 5e-3  # With a larger grain, rounding moves standard errors by about 1%.
FALL = 6.0  # A bounded parameter whose logarithm has dropped by this much is heading for zero.
USE_FLOAT64 = "use float64: jax.config.update('jax_enable_x64', True)"


def grain_of(xp: ModuleType, record: Record, dtype: DTypeLike) -> HostOrDevice:
    """The rounding of a reading, over the usual change from one to the next, in the worst channel.

    That is about the rounding in a standardised innovation. Totals are left out, since the engine
    takes their differences exactly, and so are channels that never change.
    """
    values, eps = xp.asarray(record.values).astype(dtype), float(np.finfo(dtype).eps)
    seen = over_paths(xp.asarray(record.mask), values.ndim - 2, 2) & xp.isfinite(values)
    axes = tuple(range(values.ndim - 1))

    def mean(terms: HostOrDevice, where: HostOrDevice) -> HostOrDevice:
        count = xp.maximum(where.sum(axes, keepdims=True), 1).astype(dtype)
        return xp.where(where, terms, 0).sum(axes, keepdims=True) / count

    level = mean(abs(values), seen)
    pairs = seen[..., 1:, :] & seen[..., :-1, :]
    change = mean(abs(values[..., 1:, :] - values[..., :-1, :]), pairs)
    lowest = xp.where(seen, values, xp.inf).min(axes, keepdims=True)
    change = xp.where(change > 0, change, mean(values - lowest, seen)).ravel()
    counts = np.array([kind != "total" for kind in record.kind or ("sample",) * len(change)])
    ratio = xp.where(counts & (change > 0), level.ravel() / xp.where(change > 0, change, 1), 1)
    return eps * xp.maximum(ratio.max(), 1)


def is_coarse(grain: HostOrDevice) -> HostOrDevice:
    """Whether float32 cannot carry the fit, and float64 would do better."""
    return (grain > COARSEST) & (grain.dtype == np.float32)


def rounded_away(record: Record, dtype: DTypeLike) -> HostOrDevice:
    """Whether the readings lie too far from zero for float32. Concrete ones are then refused."""
    if dtype != np.float32:
        return np.zeros((), bool)
    if not checks.on_host(record.values, record.mask):
        return is_coarse(grain_of(jnp, record, dtype))
    if coarse := is_coarse(grain := grain_of(np, record, dtype)):
        raise ValueError(
            f"values lie {grain / np.finfo(dtype).eps:.2g} times as far from zero as they change "
            f"between rows, so float32 would round the changes away. Subtract a constant level "
            f"from the readings, or {USE_FLOAT64}."
        )
    return coarse


def short_of_exact(
    model_at: Callable[[np.ndarray], AnyModel],
    record: Record,
    start: np.ndarray,
    end: np.ndarray,
    bounded: np.ndarray,
) -> np.ndarray | None:
    """A free vector near `end` whose noise is above rounding, or None if that of `end` is.

    If a model can follow a channel exactly, as with a stuck sensor, the likelihood grows without
    limit as the noise falls. The search then ends among rounding errors, with a model that the
    smoother refuses. So the parameters that fell are raised until it is safe.
    """
    fallen, eps = bounded & (end < start - FALL), float(np.finfo(end.dtype).eps)
    if not fallen.any() or getattr(model_at(end), "family", None):
        return None
    level = np.fmax.reduce(np.abs(record.values).reshape(-1, record.values.shape[-1]), initial=0)
    level = np.where(level > 0, level, 1)

    def noise(free: np.ndarray) -> np.ndarray:
        """The least standard deviation of each channel's innovations, over its level."""
        try:
            forward = forward_filter(model_at(free), record)
        except ValueError:
            return np.zeros_like(level)
        variances = np.diagonal(forward.innovation_cov, 0, -2, -1)
        variances = np.where(np.isnan(forward.innovations), np.inf, variances)
        return np.sqrt(variances.reshape(-1, len(level)).min(0)) / level

    # The engine gives up at a noise of about a hundred roundings.
    exact, safe = max(eps ** (3 / 4), 300 * eps), max(eps ** (2 / 3), 1000 * eps)
    noisy = noise(start) > safe  # The other channels are exact by design.
    if (noise(end) > exact)[noisy].all():
        return None
    # The same share of each fall is undone, so that the ratios of the noises stay moderate.
    low, high = 0.0, 1.0
    for _ in range(10):
        middle = (low + high) / 2
        enough = (noise(np.where(fallen, end + middle * (start - end), end)) > safe)[noisy].all()
        low, high = (low, middle) if enough else (middle, high)
    return np.where(fallen, end + high * (start - end), end)
