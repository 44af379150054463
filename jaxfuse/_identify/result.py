"""What a fit returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base.pickles import storable
from jaxfuse._identify.compiled import MAX_CURVATURE
from jaxfuse._identify.search.state import Status

MESSAGES = {
    Status.CONVERGED: "converged: no step nearby lowers the loss",
    Status.STEPS: "not converged: it reached max_steps. Raise that, or start again from params",
    Status.STALLED: "not converged: the loss should still fall, but no step lowered it. It may "
    "have no minimum, be rough, or need float64; or try other starts",
    Status.EDGE: "not converged: it stopped at the edge of the region where the model is valid. "
    "Declare that bound with Positive or Between",
    Status.INVALID: "not converged: the loss or its gradient is not finite at the start",
    Status.UNCHECKED: f"not known to have converged: that is checked for at most {MAX_CURVATURE} "
    "parameters",
}
SHOWN_PATHS = 5


class Fit(eqx.Module):
    """A fitted model. With `per_path=True`, every array has the axes of paths in front.

    Attributes:
        params: shaped like `init`, with plain arrays in the user's units.
        stderr: likewise. Infinite for a parameter that the data cannot identify. NaN for one on a
            bound, and for all if they were not computed.
        model: `build(params)`.
        log_likelihood: of the whole record, summed over the paths that share the model.
        loss: the value that was minimised.
        converged: whether this is a local minimum, by the gradient and the curvature there.
        steps: how many steps the optimiser took.
        names: one for each fitted number, in the order of `cov`.
        cov: the covariance of the estimates, or None if it was not computed.
    """

    params: Any
    stderr: Any
    model: Any
    log_likelihood: Float[Array, "..."]
    loss: Float[Array, "..."]
    converged: Bool[Array, "..."]
    steps: Int[Array, "..."]
    cov: Float[Array, "..."] | None
    stored_status: Int[Array, "..."]
    stored_columns: tuple[Any, Any, Any, Any]  # Value, error, unidentified, on a bound.
    names: tuple[str, ...] = eqx.field(static=True)
    by_likelihood: bool = eqx.field(static=True)

    @property
    def aic(self) -> Float[Array, "..."]:
        """2 k - 2 `log_likelihood`, for k fitted numbers. Diffuse states are not counted."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    @property
    def message(self) -> Any:
        """Why the fit stopped. A nested list for many fits."""
        return np.array([MESSAGES[s] for s in Status], object)[
            np.asarray(self.stored_status), ...
        ].tolist()

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The names of the parameters that the data cannot identify, in any of the fits."""
        return self._named(self.stored_columns[2])

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The names of the parameters whose optimum lies on a bound, in any of the fits."""
        return self._named(self.stored_columns[3])

    def _named(self, flags: Any) -> tuple[str, ...]:
        hit = np.asarray(flags).reshape(-1, len(self.names)).any(0)
        return tuple(name for name, flag in zip(self.names, np.ravel(hit), strict=True) if flag)

    def summary(self) -> str:
        """A table of the estimates, as text that also shows as a table at a prompt."""
        shape = self.converged.shape
        if not shape:
            return Table(self._table(()))
        places = list(np.ndindex(shape))
        parts = [f"path {list(at)}\n{self._table(at)}" for at in places[:SHOWN_PATHS]]
        count = f"{np.asarray(self.converged).sum()} of {len(places)} fits converged"
        more = f"; the first {SHOWN_PATHS} are shown" if len(places) > SHOWN_PATHS else ""
        return Table("\n\n".join([*parts, count + more]))

    def _table(self, at: tuple[int, ...]) -> str:
        def read(array: Any) -> Any:
            return np.asarray(array)[at]

        width = max(map(len, (*self.names, "parameter")))
        lines = [f"{'parameter':{width}}  {'estimate':>13}  {'std. error':>11}"]
        for name, value, error, lost, bound in zip(
            self.names, *map(read, self.stored_columns), strict=True
        ):
            note = "  not identified" if lost else "  on a bound" if bound else ""
            error = "-" if np.isnan(error) else f"{error:.4g}"
            lines.append(f"{name:{width}}  {value:13.6g}  {error:>11}{note}")
        totals = f"log-likelihood {read(self.log_likelihood):.4f}, AIC {read(self.aic):.4f}"
        loss = "" if self.by_likelihood else f", loss {read(self.loss):.8g}"
        lines += ["", f"{totals}{loss}, {read(self.steps)} steps"]
        lines.append(MESSAGES[Status(int(read(self.stored_status)))])
        if self.cov is None:
            lines.append("standard errors were not computed")
        return "\n".join(lines)


@storable
class Table(str):
    """Text that shows as it is at a prompt."""

    def __repr__(self) -> str:
        return str(self)
