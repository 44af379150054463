"""The paper's two-filter formula."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base import linalg as la
from jaxfuse._engine.scan import filters
from jaxfuse._engine.scan.filters import Side
from jaxfuse._engine.scan.kalman.backward import Information
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._estimate.filters import BackwardEstimate, ForwardEstimate
from jaxfuse._estimate.result import Estimate, for_each_path


class FusedEstimate(Estimate):
    """The two-filter estimate.

    With μ the prior mean at a row, and x₋ and x₊ the means of the two filters,

        mean - μ = forward_weight (x₋ - μ) + backward_weight (x₊ - μ).

    Attributes:
        forward_weight: `(..., N, n, n)`: Q Q₋⁻¹, where Q is `cov` and Q₋ the forward filter's.
        backward_weight: `(..., N, n, n)`: Q Q₊⁻¹, with the backward filter's Q₊.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> record = jf.Record([1.0, 3.0])
    >>> fused = jf.fuse(jf.forward_filter(level, record), jf.backward_filter(level, record))
    >>> fused.forward_weight[1].round(4).tolist()
    [[0.5]]
    """

    stored_weights: tuple[Float[Array, "..."], Float[Array, "..."]]

    @property
    def forward_weight(self) -> Float[Array, "... rows n n"]:
        """`(..., N, n, n)`: Q Q₋⁻¹."""
        return for_each_path(self.stored_weights[0], self.ok, 3)

    @property
    def backward_weight(self) -> Float[Array, "... rows n n"]:
        """`(..., N, n, n)`: Q Q₊⁻¹."""
        return for_each_path(self.stored_weights[1], self.ok, 3)


def fuse(forward: ForwardEstimate, backward: BackwardEstimate) -> FusedEstimate:
    """The paper's two-filter formula, for the filters of one model and record.

    It equals `smooth` at every row that no reading straddles. Inside the gap of a total it leaves
    out the rise across that gap, which `smooth` uses.

    Args:
        forward: what `forward_filter` returned.
        backward: what `backward_filter` returned, for the same model and record.

    Returns:
        A `FusedEstimate`, which also has the weight of each filter.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> record = jf.Record([1.0, 3.0])
    >>> both = jf.forward_filter(level, record), jf.backward_filter(level, record)
    >>> jf.fuse(*both).mean[:, 0].round(4).tolist()
    [2.0, 2.0]
    """
    if not isinstance(forward, ForwardEstimate) or not isinstance(backward, BackwardEstimate):
        raise ValueError(
            "fuse takes what forward_filter returns, then what backward_filter returns, but got "
            f"a {type(forward).__name__} and a {type(backward).__name__}."
        )
    same = forward.continuous == backward.continuous and forward.mean.shape == backward.mean.shape
    if same and checks.on_host(forward.times, backward.times):
        same = np.array_equal(forward.times, backward.times)
    if not same:
        raise ValueError(
            "forward and backward differ in their times, paths or states (their means are "
            f"{forward.mean.shape} and {backward.mean.shape}). Run both on one model and record."
        )
    ok = forward.ok & backward.ok
    if forward.method == backward.method:
        apart = ok & _differ(
            forward.log_likelihood, backward.log_likelihood, forward.mean.shape[-2]
        )
        if checks.on_host(apart) and apart.any():
            raise ValueError(
                "forward and backward have different log-likelihoods, so they come from different "
                "models or records. Run both on one model and record."
            )
        ok &= ~apart
    mean, cov, weights = _fuse(forward.past, backward.future, backward.prior_precision, ok)
    return FusedEstimate(
        forward.times, mean, cov, forward.log_likelihood, ok, weights, labels=forward.labels
    )


@jax.jit
def _differ(a: Float[Array, "..."], b: Float[Array, "..."], rows: int) -> Bool[Array, "..."]:
    allowed = max(la.epsilon(a), la.epsilon(b)) ** 0.4 * (jnp.abs(a) + rows)
    return jnp.abs(a - b.astype(a.dtype)) > allowed


@jax.jit
def _fuse(
    past: Side, future: Information, precision: Array, ok: Array
) -> tuple[Array, Array, tuple[Array, Array]]:
    def to_lanes(leaf: Array) -> Array:
        leaf = la.over_paths(leaf, ok.ndim, 3)
        paths = ok.shape if leaf[..., 0, 0, 0].size > 1 else (1,) * ok.ndim
        leaf = jnp.broadcast_to(leaf, paths + leaf.shape[-3:])
        return leaf.reshape(-1, *leaf.shape[-3:]).transpose(2, 3, 1, 0)

    def from_lanes(leaf: Array) -> Array:
        paths = ok.shape if leaf.shape[-1] == ok.size else ()
        return leaf.transpose(3, 2, 0, 1).reshape(*paths, leaf.shape[2], *leaf.shape[:2])

    def without_failed(leaf: Array) -> Array:
        """The NaN of a failed path must not reach what paths share, so a good path stands in."""
        flat = leaf.reshape(-1, *leaf.shape[-3:])
        good = jnp.where(ok.any(), flat[jnp.argmax(ok.ravel())], 0)
        return jnp.where(ok.reshape(-1, 1, 1, 1), flat, good[None]).reshape(leaf.shape)

    (mean, P), evidence = past
    evidence = evidence and evidence._replace(b=without_failed(evidence.b))
    past = Side(Belief(without_failed(mean), P), evidence)
    future = future._replace(g=without_failed(future.g))
    past, (N, g, E), precision = jax.tree.map(to_lanes, (past, future, precision))
    (mean, cov), share = filters.combine(past, Information(N, g[:, 0], E[:, 0]))
    weights = (
        la.eye_like(share) - share,
        share + la.matmul(jnp.where(jnp.isinf(cov), 0, cov), precision),
    )
    mean, cov, weights = jax.tree.map(from_lanes, (mean, cov, weights))
    return for_each_path(mean[..., 0], ok, 2), cov, weights
