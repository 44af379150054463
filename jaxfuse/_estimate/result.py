"""What the smoother and the filters return."""

from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base.checks import on_host
from jaxfuse._base.compiling import computed
from jaxfuse._base.faults import messages_in
from jaxfuse._base.linalg import over_paths, safe_sqrt
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.parts import EstimateParts

if TYPE_CHECKING:
    import pandas as pd

    from jaxfuse._record.labels import Labels

Names: TypeAlias = Iterable[Hashable] | Hashable  # Of columns. One alone needs no list.


class Estimate(eqx.Module):
    """The distribution of the state at each row, in the model's own coordinates.

    Attributes:
        times: `(..., N)`: the record's times, those of `at`, or row numbers in discrete time.
        mean: `(..., N, n)`.
        cov: `(..., N, n, n)`.
        std: `(..., N, n)`, the roots of its diagonal.
        log_likelihood: `(...)`, of all the readings.
        ok: `(...)`. False, with NaN in that path's numbers, where traced input was bad.
        message: what was bad, in words.

    >>> import jax, jaxfuse as jf
    >>> def smoothed(a):
    ...     return jf.smooth(jf.DiscreteModel.from_covariances(a, 1.0, 1.0, 1.0), jf.Record([1.0]))
    >>> estimate = jax.jit(smoothed)(2.0)
    >>> bool(estimate.ok), estimate.message[:42]
    (False, 'prior is stationary, but A is not stable (')
    """

    times: HostOrDevice
    mean: Float[Array, "..."]
    stored_cov: Float[Array, "..."] | None  # Has no axes for paths when they all share it.
    log_likelihood: Float[Array, "..."]
    ok: Bool[Array, "..."]
    labels: "Labels | None" = eqx.field(static=True, default=None, kw_only=True)

    @property
    def cov(self) -> Float[Array, "... rows n n"]:
        """`(..., N, n, n)`. Paths that share their gaps share one copy until this is read."""
        return for_each_path(_covariances(self), self.ok, 3)

    @property
    def std(self) -> Float[Array, "... rows n"]:
        """`(..., N, n)`."""
        return for_each_path(computed(_roots_of_diagonal, _covariances(self)), self.ok, 2)

    @property
    def message(self) -> str | list[str]:
        """Why `ok` is False, in the words of the error that it would be outside `jit`.

        It is "ok" where nothing failed, and a nested list for many paths.
        """
        return messages_in(self.log_likelihood, self.ok)

    def to_pandas(self, names: Names | None = None) -> "pd.DataFrame":
        """A DataFrame with the columns `NAME` and `NAME_std` for each state.

        Args:
            names: one for each state. The default is x0, x1, ...

        Returns:
            A table with the index of `Record.from_pandas`, or else `times`. Each axis of paths adds
            a level in front.
        """
        from jaxfuse._record.tables import make_table

        parts = {"": self.mean} | ({} if self.stored_cov is None else {"_std": self.std})
        names = column_names(names, "x", self.mean.shape[-1])
        return make_table([(name, parts) for name in names], self.times, self.labels)


class ApproximateEstimate(Estimate):
    """What `smooth` gives for a `GeneralisedModel` or a `NonlinearModel`.

    Attributes:
        converged: `(...)`. Where it is False so is `ok`, and `mean` is that of the last round.
        rounds: `(...)`, how many rounds of the loop that took.
        weights: `(..., N, m)`, for the record's rows: 1 for a reading that counts in full, near 0
            for one that was discounted as an outlier, and NaN at a gap. None without a family.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 0.0, prior="diffuse")
    >>> robust = jf.GeneralisedModel(level, jf.families.StudentT(df=4.0, scale=1.0))
    >>> jf.smooth(robust, jf.Record([5.0, 5.0, 90.0, 5.0])).weights[:, 0].round(1).tolist()
    [1.0, 1.0, 0.0, 1.0]
    """

    converged: Bool[Array, "..."]
    rounds: Int[Array, "..."]
    weights: Float[Array, "..."] | None


def estimate_of(times: HostOrDevice, parts: EstimateParts, labels: "Labels | None") -> Estimate:
    """`Estimate(times, *parts)`, without Equinox's checks, which take longer than 200 rows."""
    estimate, names = object.__new__(Estimate), ("mean", "stored_cov", "log_likelihood", "ok")
    vars(estimate).update(zip(names, parts, strict=True), times=times, labels=labels)
    return estimate


def _covariances(estimate: Estimate) -> Float[Array, "... rows n n"]:
    if (cov := estimate.stored_cov) is None:
        raise ValueError("This estimate has no covariances. Smooth with covariance=True.")
    return cov


def _roots_of_diagonal(xp: ModuleType, cov: Array) -> Array:
    return safe_sqrt(xp.diagonal(cov, 0, -2, -1))


def for_each_path(array: Float[Array, "..."], ok: Bool[Array, "..."], rank: int) -> Array:
    """Broadcast over the paths an array whose last `rank` axes are its own; NaN where not `ok`."""
    if array.shape[: array.ndim - rank] == ok.shape and _all_ok(ok):
        return array

    def broadcast(xp: ModuleType, array: Array, ok: Array) -> Array:
        return xp.where(over_paths(ok, ok.ndim + rank, 0), over_paths(array, ok.ndim, rank), np.nan)

    return computed(broadcast, array, ok)


def _all_ok(ok: Bool[Array, "..."]) -> bool:
    """False while it is traced. One path is asked the short way, which a short record notices."""
    if ok.ndim == 0:
        return not isinstance(ok, Tracer) and bool(np.asarray(ok))
    return on_host(ok) and bool(np.asarray(ok).all())


def column_names(names: Names | None, letter: str, count: int) -> list[Hashable]:
    """Check a `names` argument. The default is x0, x1, ... for the letter x."""
    if names is None:
        return [f"{letter}{j}" for j in range(count)]
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if len(listed) != count:
        raise ValueError(f"names is {names!r}. Give a list of {count}.")
    return listed
