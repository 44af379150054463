"""What the curvature of a loss says: how finely it can be measured, and standard errors."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.search.backend import Backend
from jaxfuse._fit.search.state import Evaluate, Flags, Minimum, Scalar, Square, Status, Vector


class Precision(NamedTuple):
    """What a dtype can resolve. Losses are in nats, and steps in standard errors."""

    tight: float  # The search goes on while it expects to gain more than this,
    loose: float  # and has converged if it can go no further and expects less than this.
    forward: float  # The step for one-sided differences of gradients,
    central: float  # and for central ones.
    idle: float  # A parameter that changes the loss by less than this has no effect.
    singular: tuple[float, float]  # The range of the cut for eigenvalues of a unit diagonal.


def precision_of(dtype: DTypeLike) -> Precision:
    if dtype == np.float64:
        return Precision(1e-12, 1e-6, 1e-5, 1e-4, 1e-12, (1e-9, 1e-5))
    return Precision(1e-6, 5e-3, 5e-2, 3e-1, 1e-5, (1e-4, 2e-3))


LONGEST_DIFFERENCE = 0.04  # In a logarithm. A central difference over it is off by about 0.1%.


def symmetrised(rows: Square, steps: Vector) -> Square:
    """A Hessian whose row i came from a step of `steps[i]` standard errors.

    Each cross term was measured twice. Rounding spoils the longer step less, so it weighs more.
    """
    weight = steps[:, None] ** 2 + float(np.finfo(rows.dtype).tiny) ** 0.5
    return (weight * rows + (weight * rows).T) / (weight + weight.T)


def eigensystem(
    on: Backend, hessian: Square, scale: Vector, active: Flags
) -> tuple[Vector, Square]:
    """Of the scaled Hessian, with the identity in place of the entries that are not active."""
    scaled = scale[:, None] * hessian * scale[None]
    both = active[:, None] & active[None] & on.xp.isfinite(scaled)
    return on.eigh(on.xp.where(both, scaled, on.xp.eye(len(scale), dtype=scale.dtype)))


class Uncertainty(NamedTuple):
    stderr: Vector
    cov: Square
    unidentified: Flags
    root: Square  # `root @ root.T` is the inverse Hessian in the free vector.


def uncertainty_at(
    on: Backend,
    evaluate: Evaluate,
    end: Minimum,
    jacobian: Square,
    bounded: np.ndarray,
    grain: Scalar,
) -> Uncertainty:
    """Standard errors, from central differences of the exact gradient.

    That takes the loss as it is already compiled. `jacobian` is that of the user's parameters in
    the free vector, and `grain` the rounding in a standardised innovation.
    """
    xp, (free, _, gradient) = on.xp, end.point
    precision, eps = precision_of(free.dtype), float(np.finfo(free.dtype).eps)
    share = xp.maximum(precision.central, grain ** (1 / 3))
    longest = xp.minimum(share, LONGEST_DIFFERENCE)
    steps = xp.where(bounded, xp.minimum(share * end.scale, longest), share * end.scale)
    steps = xp.maximum(steps, 4 * eps * abs(free))
    seen = on.map(evaluate, free[None] + xp.concatenate([xp.diag(steps), xp.diag(-steps)]))
    # Where one side is invalid, the centre stands in for it.
    valid = (xp.isfinite(seen.value) & xp.isfinite(seen.gradient).all(1))[:, None]
    ahead, behind = xp.split(xp.where(valid, seen.gradient, gradient[None]), 2)
    high, low = xp.split(xp.where(valid, seen.free, free[None]), 2)
    unit = xp.where(bounded, 1, end.scale)  # Working in these steps keeps the user's units out.
    rows = (ahead - behind) * unit[None] / (xp.diagonal(high - low) / unit)[:, None]
    rows = xp.where(end.on_bound[:, None], 0, rows)
    hessian = symmetrised(rows, steps / unit * xp.sqrt(abs(xp.diagonal(rows))))
    hessian = xp.where(end.on_bound[None], rows, hessian)

    flat = end.flat | (abs(xp.diagonal(hessian)) <= xp.where(bounded, precision.loose, 0))
    flat &= ~end.on_bound
    root, null = _inverted(on, hessian, rows, gradient * unit, ~flat & ~end.on_bound, end.on_bound)
    free_root = unit[:, None] * root
    root, null = on.matmul(jacobian, free_root), on.matmul(jacobian * unit[None], null)
    stderr = _row_lengths(on, root)
    lost = flat | (_row_lengths(on, null) > stderr)
    settled = (end.status == int(Status.CONVERGED)) | (end.status == int(Status.EDGE))
    sound = end.point.valid & xp.isfinite(hessian).all()
    unidentified, known = lost & settled & sound, sound & ~lost & ~end.on_bound
    stderr = xp.where(unidentified, xp.inf, xp.where(known, stderr, xp.nan))
    cov = xp.where(known[:, None] & known[None], on.matmul(root, root.T), xp.nan)
    return Uncertainty(
        stderr, xp.where(xp.diag(unidentified), xp.inf, cov), unidentified, free_root
    )


def _inverted(
    on: Backend, hessian: Square, rows: Square, gradient: Vector, inside: Flags, on_bound: Flags
) -> tuple[Square, Float[HostOrDevice, "size null"]]:
    """A root of the inverse Hessian on its range, and the directions along which it is singular.

    Those are as long as if their curvature were the least that can be told from zero.
    """
    xp, precision = on.xp, precision_of(hessian.dtype)
    scale = xp.where(inside, 1 / xp.sqrt(abs(xp.diagonal(hessian))), 0)
    values, vectors = eigensystem(on, hessian, scale, inside)
    # Beside a curved ridge, the curvature along it is not zero but of the order of the gradient.
    # The differences add an error of their own, which shows in how far they are from symmetric.
    error = xp.linalg.norm(scale[:, None] * (rows - hessian) * scale[None])
    cut = xp.clip(10 * (xp.linalg.norm(scale * gradient) + error), *precision.singular)
    columns = scale[:, None] * vectors / xp.sqrt(xp.maximum(values, cut))[None]
    root, null = (xp.where(keep[None], columns, 0) for keep in (values > cut, values <= cut))
    # A ridge may end on a bound. The sign of it is that other parameters can stand in for the one
    # on the bound, and that no gradient presses it there.
    pull = on.matmul(root.T, hessian)
    shared = (pull**2).sum(0)
    ridge = on_bound & (gradient**2 < (precision.tight * precision.loose) ** 0.5 * shared)
    along = xp.eye(len(scale), dtype=scale.dtype) - on.matmul(root, pull)
    along = xp.where(ridge[None], along / xp.sqrt(shared * cut)[None], 0)
    return root, xp.concatenate([null, along], 1)


def _row_lengths(on: Backend, rows: Float[HostOrDevice, "size columns"]) -> Vector:
    """Without squaring the user's units."""
    largest = abs(rows).max(1)
    return largest * on.xp.linalg.norm(rows / on.xp.where(largest > 0, largest, 1)[:, None], axis=1)
