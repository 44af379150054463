"""One part's share of the smoothed signal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfuse._base.arrays import Numeric, namespace, to_device
from jaxfuse._base.compiling import suits_numpy
from jaxfuse._base.linalg import over_paths, safe_sqrt
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.result import Estimate
from jaxfuse._record.record import Record
from jaxfuse.models._blocks import FullSummand
from jaxfuse.models._part import Part, has_many_channels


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


def path_axes(parts: tuple[Part, ...], params: PyTree) -> tuple[int, ...]:
    """The axes that the parameters have in front of their own."""
    found = []
    for part in parts if isinstance(params, dict) else ():
        own, wide = params.get(part.name), has_many_channels(parts) and part.width == "either"
        for key, shape in part.shapes if isinstance(own, dict) else ():
            if own is not None and key in own:
                given = np.shape(own[key]) if eqx.is_array(own[key]) else ()
                found.append(given[: max(len(given) - len(shape) - wide, 0)])
    return min(found, key=len, default=())


def signals_of(
    parts: tuple[Part, ...], matrices: list[FullSummand], estimate: Estimate, record: Record | None
) -> dict[str, Signal]:
    """The share of each part that has one, by name."""
    first, shares = 0, {}
    for part, own in zip(parts, matrices, strict=True):
        place = slice(first, first := first + own.C.shape[-1])
        if part.in_signal and (record is not None or not part.takes_inputs):
            shares[part.name] = _share_of(own, estimate, place, record)
    shape = np.broadcast_shapes(*(mean.shape for mean, _ in shares.values()))

    def shaped(array: HostOrDevice) -> Array:
        wide = namespace(array).broadcast_to(array, shape)
        return to_device(wide if has_many_channels(parts) else wide[..., 0])

    return {name: Signal(*map(shaped, share)) for name, share in shares.items()}


def _share_of(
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
