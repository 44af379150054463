"""Join the matrices of the parts into those of one model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxfuse._base.types import Numbers
from jaxfuse._engine.rows.transition import Generator, settle


class Summand(NamedTuple):
    """One part's share of a model, as the part finds it easiest to write.

    For one channel, B and C may be vectors. `variance`, `offset` and `Du` are for all channels, or
    have a first axis of channels.
    """

    A: Numbers = ()
    B: Numbers = ()
    C: Numbers = ()
    variance: Numbers = 0.0  # Of each channel's own white noise.
    offset: Numbers = 0.0
    Du: Numbers | None = None
    Q: Numbers | None = None  # In place of B.
    # Which states start unknown. The others start at zero if any does, and else are stationary.
    diffuse: tuple[bool, ...] = ()


class FullSummand(NamedTuple):
    """A `Summand` in full, or the sum of several. An axis of channels has length one if shared."""

    A: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    C: Float[Array, "_channels n"]
    variance: Float[Array, " _channels"]
    offset: Float[Array, " _channels"]
    Du: Float[Array, "_channels _inputs"] | None
    diffuse: tuple[bool, ...]
    cov: Float[Array, "n n"] | None = None  # Of the prior, where that is not stationary.


def in_full(block: Summand, dtype: DTypeLike) -> FullSummand:
    A, B, C, variance, offset = (jnp.asarray(part, dtype) for part in block[:5])
    n = len(A)
    if block.Q is None:
        B = B[:, None] if B.ndim == 1 else B
        Q = jnp.matmul(B, B.T, precision="highest")
    else:
        Q = jnp.asarray(block.Q, dtype)
    Du = None if block.Du is None else jnp.atleast_2d(jnp.asarray(block.Du, dtype))
    rows = (jnp.atleast_2d(C), jnp.atleast_1d(variance), jnp.atleast_1d(offset))
    return FullSummand(A.reshape(n, n), Q, *rows, Du, block.diffuse or (False,) * n)


def summed(parts: list[FullSummand], continuous: bool) -> FullSummand:
    """Independent states, whose signals add."""
    gains = [part.Du for part in parts if part.Du is not None]
    counts = {len(x) for part in parts for x in (part.C, part.variance, part.offset)}
    counts |= {len(gain) for gain in gains}
    if len(counts - {1}) > 1 or len({gain.shape[1] for gain in gains}) > 1:
        raise ValueError(
            "params must agree on the number of channels and of inputs, but the parts have "
            f"{sorted(counts - {1})} channels and {[gain.shape[1] for gain in gains]} inputs."
        )
    zeros = jnp.zeros(max(counts), parts[0].A.dtype)
    variance = sum((part.variance for part in parts), zeros)
    offset = sum((part.offset for part in parts), zeros)
    Du = sum(gains, zeros[:, None]) if gains else None
    zero = zeros[:1, None]
    # A model needs a state, so one without gets a state that stays at zero.
    still = parts[0]._replace(A=zero - float(continuous), Q=zero, C=zero, diffuse=(False,))
    parts = [part for part in parts if len(part.A)] or [still]
    cov = None
    if any(any(part.diffuse) and not all(part.diffuse) for part in parts):
        cov = block_diag(*(_first_cov(part, continuous) for part in parts))
    return FullSummand(
        block_diag(*(part.A for part in parts)),
        block_diag(*(part.Q for part in parts)),
        jnp.concatenate([part.C for part in parts], 1),
        variance,
        offset,
        Du,
        sum((part.diffuse for part in parts), ()),
        cov,
    )


def _first_cov(part: FullSummand, continuous: bool) -> Float[Array, "n n"]:
    if any(part.diffuse):
        return jnp.zeros_like(part.A)
    A, Q = part.A[..., None], part.Q[..., None]
    settled, stable = settle(Generator(A, Q, jnp.zeros_like(A[:, :1])), continuous)
    return jnp.where(stable.all(), settled.W[..., 0], jnp.nan)


def is_stationary(A: np.ndarray, continuous: bool) -> bool:
    """Whether every mode dies away, by more than rounding could account for."""
    modes, slack = np.linalg.eigvals(A.astype(float)), 8 * np.finfo(float).eps
    return bool((modes.real < -slack * abs(modes) if continuous else abs(modes) < 1 - slack).all())
