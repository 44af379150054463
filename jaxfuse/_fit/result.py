"""What a fit returns."""

import dataclasses
import textwrap
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfuse._base.compiling import computed
from jaxfuse._base.faults import is_traced
from jaxfuse._base.memo import once_for_each
from jaxfuse._base.pickles import storable
from jaxfuse._estimate.fitted import Fitted, Neighbours
from jaxfuse._fit.neighbourhood import Neighbourhood, from_covariance
from jaxfuse._fit.objective import Build, is_function
from jaxfuse._fit.search.state import Status
from jaxfuse._fit.solve import MAX_CURVATURE
from jaxfuse._model.approximate import AnyModel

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
    Status.UNBOUNDED: "not converged: the likelihood has no maximum, since a parameter that is on "
    "a bound runs to infinity. Use the simpler model at that limit, such as Poisson for "
    "NegativeBinomial",
}
SHOWN_PATHS = 5  # `summary` prints the tables of this many.


@dataclasses.dataclass
class Context:
    """What a fit remembers beside its fields.

    It is no part of the pytree, so that fits of one form stack, and leaf files keep their shape.
    """

    neighbourhood: Neighbourhood | None = None
    neighbours: list[Neighbours] | None = None  # In its place, after a pickle.
    inputs: dict[str, str] = dataclasses.field(default_factory=dict)  # Their names, by parameter.
    doubt: str = ""  # Why the fit may be wrong though it converged.


@once_for_each
def context_of(_: "Fit") -> Context:
    return Context()


class Fit(Fitted):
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
    model: AnyModel
    log_likelihood: Float[Array, "..."]
    loss: Float[Array, "..."]
    converged: Bool[Array, "..."]
    steps: Int[Array, "..."]
    cov: Float[Array, "..."] | None
    stored_status: Int[Array, "..."]
    stored_columns: tuple[Array, Array, Array, Array]  # Value, error, unidentified, on a bound.
    names: tuple[str, ...] = eqx.field(static=True)
    by_likelihood: bool = eqx.field(static=True)

    def __getstate__(self) -> dict[str, object]:
        """`build` may be a lambda, or unknown to the reader, so its models are stored instead."""
        context = context_of(self)
        near = context.neighbourhood
        neighbours = context.neighbours if near is None else near.stored(self.model)
        return {**vars(self), "_context": (neighbours, context.inputs, context.doubt)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if (stored := vars(self).pop("_context", None)) is not None:
            vars(context_of(self)).update(vars(Context(None, *stored)))

    def with_build(self, build: Build) -> "Fit":
        """The same fit, able again to carry the uncertainty of its parameters into a forecast.

        A fit forgets its `build` when it passes through `jit`, `jax.tree.map` or a leaf file. One
        that an earlier release pickled never knew it.

        Args:
            build: the function or the ready-made model that was fitted.

        Returns:
            A copy, for `forecast`, `impute` and `smooth`.
        """
        if self.cov is None:
            raise ValueError("This fit has no standard errors. Fit again, with stderr=True.")
        near = from_covariance(build, self.params, self.stored_columns[0], self.cov)
        if not near.gives(self.model):
            raise ValueError("build does not give this fit's model. Pass the one that was fitted.")
        again = jax.tree.map(lambda leaf: leaf, self)
        vars(context_of(again)).update(vars(context_of(self)), neighbourhood=near)
        return again

    def _neighbours(self) -> Iterable[Neighbours]:
        context, status = context_of(self), self.stored_status
        near, failed = context.neighbourhood, False
        if not is_traced(status):
            failed = not np.isin(status, (Status.CONVERGED, Status.EMPTY)).all()
        if failed:
            warnings.warn("This fit has not converged: see its message.", stacklevel=5)
        if self.cov is None:
            why = "has no standard errors. Fit again with stderr=True"
        elif near is not None and near.gives(self.model):
            return near.neighbours(any(map(is_function, jax.tree.leaves(self.model, is_function))))
        elif context.neighbours is not None:
            return context.neighbours
        else:
            why = "no longer has the build that gave its model. Pass fit.with_build(build)"
        warnings.warn(
            f"The parameters are taken as known, so the bands are too narrow: this fit {why}, or "
            "pass fit.model to say that you mean that.",
            stacklevel=5,
        )
        return ()

    @property
    def aic(self) -> Float[Array, "..."]:
        """2 k - 2 `log_likelihood`, for k fitted numbers. Diffuse states are not counted."""
        return computed(lambda _, value: 2 * len(self.names) - 2 * value, self.log_likelihood)

    @property
    def message(self) -> str | list:
        """Why the fit stopped. A nested list for many fits."""
        texts = np.array([STATUS_TEXTS[s] for s in Status], object)
        found, doubt = texts[np.asarray(self.stored_status), ...].tolist(), context_of(self).doubt
        return f"{found}. {doubt}" if doubt and isinstance(found, str) else found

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
            paths before that of the names. The coefficients of a `Regression` on named columns have
            those names in a further column, `input`.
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
        table = pd.DataFrame(columns | {"converged": converged}, index)
        if inputs := context_of(self).inputs:
            table["input"] = [inputs.get(name, "") for name in index.get_level_values(-1)]
        return table

    def summary(self) -> str:
        """The estimates, for reading.

        Returns:
            A table with a line for each parameter, and why the fit stopped.
        """
        shape, doubt = self.converged.shape, context_of(self).doubt
        doubt = doubt and "\n" + textwrap.fill(doubt, 80)
        if not shape:
            return Table(self._table(()) + doubt)
        places = list(np.ndindex(shape))
        parts = [f"path {list(at)}\n{self._table(at)}" for at in places[:SHOWN_PATHS]]
        count = f"{np.asarray(self.converged).sum()} of {len(places)} fits converged"
        more = f"; the first {SHOWN_PATHS} are shown" if len(places) > SHOWN_PATHS else ""
        return Table("\n\n".join([*parts, count + more + doubt]))

    def _table(self, at: tuple[int, ...]) -> str:
        def read(array: Array) -> np.ndarray:
            return np.asarray(array)[at]

        inputs = context_of(self).inputs
        names = [f"{name} {inputs[name]}" if name in inputs else name for name in self.names]
        width = max(map(len, (*names, "parameter")))
        lines = [f"{'parameter':{width}}  {'estimate':>13}  {'std. error':>11}"]
        for name, value, error, lost, bound in zip(
            names, *map(read, self.stored_columns), strict=True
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
