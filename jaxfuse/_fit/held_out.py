"""A loss that trains through the smoother."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base.linalg import epsilon, over_paths
from jaxfuse._base.types import Flags, HostOrDevice
from jaxfuse._estimate.arguments import layout_of
from jaxfuse._estimate.impute import estimate_channels
from jaxfuse._fit.resolution import rounded_away
from jaxfuse._model.coefficients import value_at, widest_float
from jaxfuse._model.model import Model
from jaxfuse._record.entries import fits
from jaxfuse._record.record import Record


class HeldOut(eqx.Module):
    """A `loss` for `fit`: hide some readings, and score the smoother's prediction of each.

    The loss is minus the sum of their log-densities, each given all the readings that were kept.
    So it rewards honest error bars as well as close means.

    Args:
        hidden: True for the readings to hide: `(N,)` for whole rows, or `(..., N, m)`. Entries that
            are missing anyway are passed over, as are totals that set a baseline for no other to
            share, and exact readings that the kept ones repeat.

    >>> import jaxfuse as jf
    >>> walk = jf.DiscreteModel.from_covariances(1.0, 2.0, 1.0, 0.0, prior="diffuse")
    >>> round(float(jf.HeldOut([False, True, False])(walk, jf.Record([0.0, 1.0, 2.0]))), 4)
    0.9189
    """

    hidden: Bool[Array, "..."]

    def __init__(self, hidden: Flags) -> None:
        flags = checks.flags("hidden", hidden)
        if flags.ndim == 0 or (isinstance(flags, np.ndarray) and flags.all() == flags.any()):
            raise ValueError("hidden must be True for some readings and False for others.")
        self.hidden = checks.to_jax(flags[:, None] if flags.ndim == 1 else flags)

    def __call__(self, model: Model, record: Record) -> Float[Array, "..."]:
        """Score a model.

        Args:
            model: a `ContinuousModel` or a `DiscreteModel`.
            record: all the readings, the hidden ones included.

        Returns:
            The loss of each path.
        """
        layout = layout_of(model, record)
        hidden, mask = self._split(record, layout.is_kind("total"))
        if checks.on_host(hidden) and not np.asarray(hidden).any():
            raise ValueError("hidden marks only entries that are missing. Hide some readings.")
        imputed = estimate_channels(model, eqx.tree_at(lambda r: r.mask, record, mask))
        dtype, ok = imputed.mean.dtype, imputed.ok & ~rounded_away(record, imputed.mean.dtype)

        def full(array: HostOrDevice) -> Array:
            return over_paths(jnp.asarray(array), record.values.ndim - 2, 2)

        hidden, values = full(hidden), record.values.astype(dtype)
        R, samples = _noise_by_row(model, record), hidden & full(layout.is_kind("sample")[None])
        error = jnp.zeros((1, 1), dtype) if record.error is None else record.error.astype(dtype)
        sound = jnp.isfinite(values**2 + full(error) ** 2) & (full(error) >= 0)
        ok &= (sound | ~hidden).all((-2, -1)) & hidden.any()
        ok &= ~_shares_noise(model, R, samples, full(mask))

        def scored(array: HostOrDevice) -> Array:
            """A NaN that stayed in would reach the gradient of the model that all paths share."""
            return jnp.where(hidden & ok[..., None, None], full(array), 0)

        noise = jnp.where(samples, full(jnp.diagonal(R, 0, -2, -1)).astype(dtype), 0)
        variance = scored(imputed.stored_variances[0]) + scored(noise) + scored(error) ** 2
        miss = scored(values) - scored(imputed.mean)
        if record.low is not None and imputed.remainder is not None:
            miss += scored(record.low.astype(dtype)) - scored(imputed.remainder)
        terms = _minus_log_density(miss, variance, scored(values))
        return jnp.where(ok, terms.sum((-2, -1)), jnp.nan)

    def _split(self, record: Record, is_total: np.ndarray) -> tuple[Array, Array]:
        """The readings to score and those to keep, without axes for paths where they agree."""
        shape, given = record.values.shape, self.hidden.shape
        if len(given) not in (2, len(shape)) or given[-2] != shape[-2] or not fits(given, shape):
            raise ValueError(
                f"hidden has shape {given}, but values has {shape}. Give one flag a row, or one a "
                "row and channel. With per_path=True, all paths share it."
            )
        parts = [self.hidden, record.mask, is_total[None], record.reset]
        parts = [part for part in parts if part is not None]
        axes = max(part.ndim for part in parts) - 2
        hidden, mask, is_total, *reset = (over_paths(part, axes, 2) for part in parts)
        hidden = hidden & mask
        if reset:
            hidden &= ~(is_total & _anchors(mask, mask & ~hidden, reset[0]))
        return hidden, mask & ~hidden


def _anchors(mask: Array, kept: Array, reset: Array) -> Array:
    """The first reading after each reset, and the very first if no other of its meter is kept."""
    count = jnp.cumsum(mask, -2)
    before = jax.lax.cummax(jnp.where(reset, count - mask.astype(count.dtype), 0), mask.ndim - 2)
    stranded = ~(kept & (before == 0)).any(-2, keepdims=True)
    return mask & (count - before == 1) & ((before > 0) | stranded)


def _minus_log_density(miss: Array, variance: Array, size: Array) -> Array:
    """With no variance, a reading costs nothing if it was foreseen, and is otherwise impossible."""
    spread = jnp.where(variance > 0, variance, 1)
    foreseen = jnp.abs(miss) <= epsilon(miss) ** (2 / 3) * jnp.abs(size)
    # The derivative of a quotient squares the divisor, so the units are taken out of it first.
    unit = jax.lax.stop_gradient(jax.lax.rsqrt(spread))
    terms = (jnp.log(2 * math.pi * spread) + (miss * unit) ** 2 / (spread * unit**2)) / 2
    return jnp.where(variance > 0, terms, jnp.where(foreseen, 0, jnp.inf))


def _noise_by_row(model: Model, record: Record) -> Float[Array, "..."]:
    R = model.R
    if isinstance(R, jax.Array | np.ndarray):
        return R.reshape(-1, *R.shape[-2:])
    times = jnp.asarray(record.times, widest_float(model))
    values = jax.vmap(lambda t: value_at("R", R, t, None))(times.ravel())
    return values.reshape(times.shape + values.shape[1:])


def _shares_noise(model: Model, R: Array, samples: Array, kept: Array) -> Array:
    """Whether the kept readings tell of a hidden sample's noise, which `impute` leaves out."""

    def flags(matrix: Array) -> Array:
        return over_paths(matrix != 0, samples.ndim - 2, 3)

    shared = (samples[..., :, None] & kept[..., None, :] & flags(R)).any((-3, -2, -1))
    if not model.continuous:
        S = flags(model.S.reshape(-1, *model.S.shape[-2:]))
        shared |= (samples[..., None, :] & S).any((-3, -2, -1))
    if checks.on_host(shared) and shared.any():
        raise ValueError(
            "model ties the noise of a hidden sample to the state or to a kept reading, through S "
            "or R. Make that noise a state, as ARMA does, or hide whole rows."
        )
    return shared
