"""The linear Gaussian problem whose posterior stands in for that of another model."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import checks
from jaxfuse._base.faults import NONE, Cause, fault, fault_message, first_cause, nan_where_failed
from jaxfuse._estimate.parts import by_path
from jaxfuse._estimate.query import Query
from jaxfuse._estimate.rows import Arrays


class StandIn(NamedTuple):
    """Where a model's loop has settled. Its arrays have the derivatives of that fixed point."""

    query: Query
    correction: Float[Array, "*paths"]  # The model's log-likelihood, less that of `query`.
    converged: Bool[Array, "*paths"]
    rounds: Int[Array, "*paths"]
    weights: Float[Array, "*paths rows m"] | None

    def fault(self, found: Arrays) -> Int[Array, "*paths"]:
        """That of a result of `query`, or else the loop's."""
        return first_cause(by_path(found["fault"]), fault(Cause.UNSETTLED, ~self.converged))

    def log_likelihood(self, found: Arrays) -> Float[Array, "*paths"]:
        total = by_path(found["log_likelihood"])
        return nan_where_failed(total + self.correction.astype(total.dtype), self.fault(found))

    def outcome(self, found: Arrays) -> "Outcome":
        ok = self.fault(found) == NONE
        weights = self.weights
        if weights is not None:
            weights = jnp.where(by_path(found["fault"] == NONE)[..., None, None], weights, np.nan)
        return Outcome(ok, self.rounds, weights)


class Outcome(NamedTuple):
    """What a result says of the loop."""

    converged: Bool[Array, "*paths"]
    rounds: Int[Array, "*paths"]
    weights: Float[Array, "*paths rows m"] | None

    def warn(self, dtype: np.dtype) -> None:
        """Outside `jit`, tell the caller of a public function of the paths that did not settle."""
        if not checks.on_host(self.converged) or (converged := np.asarray(self.converged)).all():
            return
        place = f"path {np.argwhere(~converged)[0].tolist()}: " if converged.ndim else ""
        warnings.warn(
            f"{place}{fault_message(int(Cause.UNSETTLED), dtype)} The result has converged == "
            "False, the mean of the last round, and no error bars.",
            RuntimeWarning,
            stacklevel=3,
        )
