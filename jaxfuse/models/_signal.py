"""One part's share of the smoothed signal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfuse._base.arrays import Numeric
from jaxfuse._base.compiling import suits_numpy
from jaxfuse._base.linalg import over_paths, safe_sqrt
from jaxfuse._base.types import HostOrDevice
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


def share_of(
    own: FullSummand, estimate: Estimate, place: slice, record: Record | None
) -> tuple[Float[HostOrDevice, "*paths rows _m"], Float[HostOrDevice, "*paths rows _m"]]:
    """The mean and standard deviation of the signal of the part that has these states."""
    given = (
        estimate.mean,
        estimate.cov,
        getattr(record, "inputs", None),
        own.C,
        own.offset,
        own.Du,
    )
    xp = np if suits_numpy(*jax.tree.leaves(given)) else jnp
    states, cov, inputs, C, offset, Du = jax.tree.map(xp.asarray, given)
    paths, cov = states.ndim - 2, cov[..., None, place, place]

    def by_row(array: Numeric, rank: int) -> Numeric:
        wide = over_paths(array.astype(cov.dtype), paths, rank)
        return wide.reshape((*wide.shape[:paths], 1, *wide.shape[paths:]))

    C = by_row(C, 2)
    weights = C[..., :, None] * C[..., None, :]
    with np.errstate(invalid="ignore"):  # A filter's states may not be pinned down yet.
        mean = (states[..., None, place] * C).sum(-1) + by_row(offset, 1)
        variance = xp.where(weights == 0, 0, cov * weights).sum((-2, -1))
    if Du is not None:
        if inputs is None or inputs.shape[-2:] != (mean.shape[-2], Du.shape[-1]):
            raise ValueError("record must be the one that was smoothed, at its own rows.")
        inputs = over_paths(inputs.astype(cov.dtype), paths, 2)
        mean = mean + (inputs[..., None, :] * by_row(Du, 2)).sum(-1)
    return mean, xp.broadcast_to(safe_sqrt(variance), mean.shape)
