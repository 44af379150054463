"""One part's share of the smoothed signal."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfuse._base.linalg import over_paths, safe_sqrt
from jaxfuse._estimate.result import Estimate
from jaxfuse._record.record import Record
from jaxfuse.models._blocks import FullSummand


class Signal(eqx.Module):
    """One part's share of the signal, as `Structure.components` gives it.

    Attributes:
        mean: `(..., N)`, or `(..., N, m)` for a model of several channels.
        std: its standard deviation, likewise.

    >>> import jaxfuse as jf
    >>> level = jf.models.Level(sigma=1.0)
    >>> estimate = jf.smooth(level(), jf.Record([2.0, 6.0], [0, 4], kind="sample"), at=[2.0])
    >>> signal = level.components({}, estimate)["level"]
    >>> round(float(signal.mean[0]), 4), round(float(signal.std[0]), 4)
    (4.0, 1.0)
    """

    mean: Float[Array, "..."]
    std: Float[Array, "..."]


def share_of(own: FullSummand, estimate: Estimate, place: slice, record: Record | None) -> Signal:
    """The signal of the part that has these states, with an axis of channels."""
    paths, cov = estimate.mean.ndim - 2, estimate.cov[..., None, place, place]

    def by_row(array: Array, rank: int) -> Array:
        return jnp.expand_dims(over_paths(array.astype(cov.dtype), paths, rank), paths)

    C = by_row(own.C, 2)
    mean = (estimate.mean[..., None, place] * C).sum(-1) + by_row(own.offset, 1)
    if own.Du is not None:
        inputs = getattr(record, "inputs", None)
        if inputs is None or inputs.shape[-2:] != (mean.shape[-2], own.Du.shape[-1]):
            raise ValueError("record must be the one that was smoothed, at its own rows.")
        inputs = over_paths(inputs.astype(cov.dtype), paths, 2)
        mean = mean + (inputs[..., None, :] * by_row(own.Du, 2)).sum(-1)
    weights = C[..., :, None] * C[..., None, :]
    variance = jnp.where(weights == 0, 0, cov * weights).sum((-2, -1))
    return Signal(mean, jnp.broadcast_to(safe_sqrt(variance), mean.shape))
