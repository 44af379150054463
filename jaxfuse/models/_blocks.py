"""Join the matrices of the parts into those of one model.

A matrix stays in NumPy unless it depends on a traced parameter, so little or nothing is compiled.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from scipy import linalg

from jaxfuse._base.arrays import namespace
from jaxfuse._base.types import HostOrDevice, Numbers
from jaxfuse._engine.rows.transition import Generator, discretise, settle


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

    A: Float[HostOrDevice, "n n"]
    Q: Float[HostOrDevice, "n n"]
    C: Float[HostOrDevice, "_channels n"]
    variance: Float[HostOrDevice, " _channels"]
    offset: Float[HostOrDevice, " _channels"]
    Du: Float[HostOrDevice, "_channels _inputs"] | None
    diffuse: tuple[bool, ...]
    cov: Float[HostOrDevice, "n n"] | None = None  # Of the prior, where that is not stationary.


def in_full(block: Summand, dtype: DTypeLike) -> FullSummand:
    def array(given: Numbers, rank: int) -> HostOrDevice:
        return namespace(*jax.tree.leaves(given)).array(given, dtype, ndmin=rank)

    A, B = array(block.A, 1), array(block.B, 1)
    n, B = len(A), B[:, None] if B.ndim == 1 else B
    Q = _square(B) if block.Q is None else array(block.Q, 2)
    Du = None if block.Du is None else array(block.Du, 2)
    rows = (array(block.C, 2), array(block.variance, 1), array(block.offset, 1))
    return FullSummand(A.reshape(n, n), Q, *rows, Du, block.diffuse or (False,) * n)


def _square(B: Float[HostOrDevice, "n p"]) -> Float[HostOrDevice, "n n"]:
    return B @ B.T if isinstance(B, np.ndarray) else jnp.matmul(B, B.T, precision="highest")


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
    zeros = np.zeros(max(counts), parts[0].A.dtype)
    variance = sum((part.variance for part in parts), zeros)
    offset = sum((part.offset for part in parts), zeros)
    Du = sum(gains, zeros[:, None]) if gains else None
    zero = zeros[:1, None]
    # A model needs a state, so one without gets a state that stays at zero.
    still = parts[0]._replace(A=zero - float(continuous), Q=zero, C=zero, diffuse=(False,))
    parts = [part for part in parts if len(part.A)] or [still]
    cov = None
    if any(any(part.diffuse) and not all(part.diffuse) for part in parts):
        cov = _block_diagonal([_first_cov(part, continuous) for part in parts])
    readers = [part.C for part in parts]
    return FullSummand(
        _block_diagonal([part.A for part in parts]),
        _block_diagonal([part.Q for part in parts]),
        namespace(*readers).concatenate(readers, 1),
        variance,
        offset,
        Du,
        sum((part.diffuse for part in parts), ()),
        cov,
    )


def _block_diagonal(blocks: list[HostOrDevice]) -> Float[HostOrDevice, "n n"]:
    size, first, rows = sum(map(len, blocks)), 0, []
    for block in blocks:
        before, first = first, first + len(block)
        rows.append(namespace(block).pad(block, [(0, 0), (before, size - first)]))
    return namespace(*rows).concatenate(rows)


def _first_cov(part: FullSummand, continuous: bool) -> Float[HostOrDevice, "n n"]:
    """Zero for a part with diffuse states. Else its stationary covariance, or NaN."""
    A, Q = part.A, part.Q
    if any(part.diffuse):
        return np.zeros(A.shape, A.dtype)
    if namespace(A, Q) is jnp or not continuous:
        return _settled(jnp.asarray(A), jnp.asarray(Q), continuous)
    if not (np.isfinite([A, Q]).all() and is_stationary(np.asarray(A), continuous)):
        return np.full(A.shape, np.nan, A.dtype)
    # A companion form's states differ in size by many powers of ten, until they are balanced.
    balanced, (sizes, _) = linalg.matrix_balance(A.astype(float), permute=False, separate=True)
    scales = np.outer(sizes, sizes)
    P = linalg.solve_sylvester(balanced, balanced.T, -Q / scales) * scales
    return ((P + P.T) / 2).astype(A.dtype)


@partial(jax.jit, static_argnums=2)
def _settled(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], continuous: bool
) -> Float[Array, "n n"]:
    A, Q = A[..., None], Q[..., None]
    settled, stable = settle(Generator(A, Q, jnp.zeros_like(A[:, :1])), continuous)
    return jnp.where(stable.all(), settled.W[..., 0], jnp.nan)


@jax.jit
def discretised(
    A: Float[HostOrDevice, "n n"], Q: Float[HostOrDevice, "n n"], step: float
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The transition over one step, and the covariance of the noise that it gathers."""
    A, Q = jnp.asarray(A)[..., None], jnp.asarray(Q)[..., None]
    generator = Generator(A, Q, jnp.zeros_like(A[:, :1]))
    exact = discretise(generator, jnp.full(1, step, A.dtype), False)
    return exact.F[..., 0], exact.W[..., 0]


def is_stationary(A: np.ndarray, continuous: bool) -> bool:
    """Whether every mode dies away, by more than rounding could account for."""
    modes, slack = np.linalg.eigvals(A.astype(float)), 8 * np.finfo(float).eps
    return bool((modes.real < -slack * abs(modes) if continuous else abs(modes) < 1 - slack).all())
