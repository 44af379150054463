"""What a fit returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfuse._base.compiling import computed
from jaxfuse._base.pickles import storable
from jaxfuse._fit.search.state import Status
from jaxfuse._fit.solve import MAX_CURVATURE
from jaxfuse._model.model import Model

if TYPE_CHECKING:
    import pandas as pd

STATUS_TEXTS = {
    Status.CONVERGED: "converged: no step nearby lowers the loss",
    Status.STEPS: "not converged: it reached max_steps. Raise that, or start again from params",
    Status.STALLED: "not converged: the loss should still fall, but no step lowered it. It may "
    "have no minimum, be rough, or need float64; or try other starts",
    Status.EDGE: "not converged: it stopped at the edge of the region where the model is valid. "
    "Declare that bound with Positive or Between",
    Status.INVALID: "not converged: the loss or its gradient is not finite at the start",
    Status.UNCHECKED: f"not known to have converged: that is checked for at most {MAX_CURVATURE} "
    "parameters",
    Status.EMPTY: "not fitted: this path has no readings or too few to pin down its diffuse states",
    Status.EXACT: "not converged: the readings are all equal, or otherwise follow the model "
    "exactly, so the likelihood has no maximum. The noise was left a little above rounding",
    Status.COARSE: "not converged: the readings lie too far from zero for float32 to resolve their "
    "changes. Subtract a constant level from them, or use float64",
}
SHOWN_PATHS = 5  # `summary` prints the tables of this many.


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

    >>> import jaxfuse as jf
    >>> def noise(p):
    ...     return jf.DiscreteModel.from_covariances(0.0, 0.0, 1.0, p["R"])
    >>> result = jf.fit(noise, {"R": jf.Positive(1.0)}, jf.Record([1.0, -3.0, float("nan")]))
    >>> result.names, result.message
    (('R',), 'converged: no step nearby lowers the loss')
    >>> result.to_pandas()["estimate"].round(2).to_dict()
    {'R': 5.0}
    """

    params: PyTree
    stderr: PyTree
    model: Model
    log_likelihood: Float[Array, "..."]
    loss: Float[Array, "..."]
    converged: Bool[Array, "..."]
    steps: Int[Array, "..."]
    cov: Float[Array, "..."] | None
    stored_status: Int[Array, "..."]
    stored_columns: tuple[Array, Array, Array, Array]  # Value, error, unidentified, on a bound.
    names: tuple[str, ...] = eqx.field(static=True)
    by_likelihood: bool = eqx.field(static=True)

    @property
    def aic(self) -> Float[Array, "..."]:
        """2 k - 2 `log_likelihood`, for k fitted numbers. Diffuse states are not counted."""
        return computed(lambda _, value: 2 * len(self.names) - 2 * value, self.log_likelihood)

    @property
    def message(self) -> str | list:
        """Why the fit stopped. A nested list for many fits."""
        return np.array([STATUS_TEXTS[s] for s in Status], object)[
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

    def _named(self, flags: Array) -> tuple[str, ...]:
        hit = np.asarray(flags).reshape(-1, len(self.names)).any(0)
        return tuple(name for name, flag in zip(self.names, np.ravel(hit), strict=True) if flag)

    def to_pandas(self) -> "pd.DataFrame":
        """The estimates as a table.

        Returns:
            A row for each of `names`, with the columns `estimate`, `stderr`, `unidentified`,
            `on_bound` and `converged`. With `per_path=True`, the index has a level for each axis of
            paths before that of the names.
        """
        import pandas as pd

        paths = self.converged.shape
        index = pd.Index(self.names, name="parameter")
        if paths:
            levels = ["path"] if len(paths) == 1 else [f"path{k}" for k in range(len(paths))]
            index = pd.MultiIndex.from_product(
                [*map(range, paths), index], names=[*levels, "parameter"]
            )
        titles = ("estimate", "stderr", "unidentified", "on_bound")
        columns = {
            k: np.asarray(x).ravel() for k, x in zip(titles, self.stored_columns, strict=True)
        }
        converged = np.repeat(np.asarray(self.converged).ravel(), len(self.names))
        return pd.DataFrame(columns | {"converged": converged}, index)

    def summary(self) -> str:
        """The estimates, for reading.

        Returns:
            A table with a line for each parameter, and why the fit stopped.
        """
        shape = self.converged.shape
        if not shape:
            return Table(self._table(()))
        places = list(np.ndindex(shape))
        parts = [f"path {list(at)}\n{self._table(at)}" for at in places[:SHOWN_PATHS]]
        count = f"{np.asarray(self.converged).sum()} of {len(places)} fits converged"
        more = f"; the first {SHOWN_PATHS} are shown" if len(places) > SHOWN_PATHS else ""
        return Table("\n\n".join([*parts, count + more]))

    def _table(self, at: tuple[int, ...]) -> str:
        def read(array: Array) -> np.ndarray:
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
        lines.append(STATUS_TEXTS[Status(int(read(self.stored_status)))])
        if self.cov is None:
            lines.append("standard errors were not computed")
        return "\n".join(lines)


@storable
class Table(str):
    """Text that shows as it is at a prompt."""

    def __repr__(self) -> str:
        return str(self)
