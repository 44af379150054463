"""A model's coefficients, arranged for the engine.

The engine's state is s = (x, z), with one accumulator z for each total or increment. A reading of
one is then a plain sample of its accumulator.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, Cause, earliest, fault
from jaxfuse._base.linalg import Matrix
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.rows.transition import Generator
from jaxfuse._model.coefficients import joint_covariance


class Coefficients(NamedTuple):
    """The model's own matrices, shaped `(a, b, rows, lanes)`. G and `feed` multiply (1, u)."""

    A: Matrix
    Q: Matrix
    G: Matrix
    C: Matrix
    R: Matrix
    feed: Matrix
    S: Matrix | None


class Sensor(NamedTuple):
    """Readings are H s + feed u + noise of covariance V. S is its covariance with the step's."""

    H: Matrix
    V: Matrix
    feed: Matrix
    S: Matrix | None


def coefficients_of(given: Mapping[str, Array | None], inputs: int) -> Coefficients:
    """From a `Problem`'s arrays of those names, each `(rows, a, b, lanes)`."""
    turned = {
        name: jnp.moveaxis(x, 0, 2)
        for name in Coefficients._fields
        if (x := given.get(name)) is not None
    }
    for name, like in (("G", turned["A"]), ("feed", turned["C"])):
        if name not in turned:
            turned[name] = jnp.zeros((len(like), 1 + inputs, 1, 1), like.dtype)
    return Coefficients(S=turned.pop("S", None), **turned)


def screened(given: Coefficients, layout: Layout) -> tuple[Coefficients, Int[Array, ""]]:
    """Finite, symmetric coefficients, and the fault if those given were not valid."""
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(given)]).all()
    c = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), given)
    valid = la.is_covariance(_joint(c)).all()
    code = earliest(
        fault(Cause.COEFFICIENT, ~finite),
        fault(Cause.NOISE, ~valid),
        _sample_noise_fault(c, layout),
    )
    # An invalid covariance could overflow, and NaN would then reach the gradients of other paths.
    Q, R = (jnp.where(valid, la.symmetrise(x), la.eye_like(x)) for x in (c.Q, c.R))
    return c._replace(Q=Q, R=R, S=None if c.S is None else jnp.where(valid, c.S, 0)), code


def _joint(c: Coefficients) -> Matrix:
    S = jnp.zeros_like(la.transpose(c.C)[:, :, :1]) if c.S is None else c.S
    blocks = (jnp.moveaxis(block, (0, 1), (-2, -1)) for block in (c.Q, S, c.R))
    return jnp.moveaxis(joint_covariance(jnp, *blocks), (-2, -1), (0, 1))


def _sample_noise_fault(c: Coefficients, layout: Layout) -> Int[Array, ""]:
    is_sample = np.concatenate([np.zeros(layout.states, bool), layout.is_kind("sample")])
    if not layout.continuous or not is_sample.any() or (c.S is None and not layout.summed):
        return jnp.int32(NONE)
    joint = _joint(c)
    scales = jnp.sqrt(jnp.abs(la.diagonal(joint)))
    correlated = ~la.cancelled(jnp.abs(joint), la.outer(scales, scales))
    across = la.lift(is_sample[:, None] != is_sample[None], joint)
    return fault(Cause.SAMPLE_NOISE, (correlated & across).any())


def generator_of(c: Coefficients, layout: Layout) -> Generator:
    """The dynamics of (x, z)."""
    if not layout.summed:
        return Generator(c.A, c.Q, c.G)
    summed = np.array(layout.summed)
    C = c.C[summed]
    S = jnp.zeros_like(la.transpose(C)[:, :, :1, :1]) if c.S is None else c.S[:, summed]
    A = jnp.pad(la.join([c.A, C], 0), [(0, 0), (0, len(summed)), (0, 0), (0, 0)])
    lower = la.join([la.transpose(S), c.R[summed][:, summed]], 1)
    Q = la.join([la.join([c.Q, S], 1), lower], 0)
    return Generator(A, Q, la.join([c.G, c.feed[summed]], 0))


def sensor_of(c: Coefficients, layout: Layout) -> Sensor:
    """How readings see (x, z)."""
    if not layout.summed:
        return Sensor(c.C, c.R, c.feed, None if layout.continuous else c.S)
    is_sample = layout.is_kind("sample")
    own = np.zeros((len(is_sample), len(layout.summed)))
    for channel in set(layout.summed):
        own[channel, layout.summed.index(channel)] = 1
    sampled = la.lift(is_sample, c.C)
    return Sensor(
        H=la.join([jnp.where(sampled, c.C, 0), la.lift(own, c.C)], 1),
        V=jnp.where(sampled & la.transpose(sampled), c.R, 0),
        feed=jnp.where(sampled, c.feed, 0),
        S=None,
    )
