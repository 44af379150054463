"""Results."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base.checks import on_host
from jaxfuse._base.faults import messages_in
from jaxfuse._base.linalg import over_paths, safe_sqrt


class Estimate(eqx.Module):
    """The distribution of the state at each row, in the model's own coordinates.

    Attributes:
        times: `(..., N)`: the record's times, those of `at`, or row numbers in discrete time.
        mean: `(..., N, n)`.
        log_likelihood: `(...)`, of all the readings.
        ok: `(...)`. False, with NaN in that path's numbers, where traced input was bad.
    """

    times: Any
    mean: Float[Array, "..."]
    stored_cov: Float[Array, "..."] | None  # Has no axes for paths when they all share it.
    log_likelihood: Float[Array, "..."]
    ok: Bool[Array, "..."]
    labels: Any = eqx.field(static=True, default=None, kw_only=True)

    @property
    def cov(self) -> Float[Array, "... rows n n"]:
        """`(..., N, n, n)`. Paths that share their gaps share one copy until this is read."""
        return for_each_path(_covariances(self), self.ok, 3)

    @property
    def std(self) -> Float[Array, "... rows n"]:
        """`(..., N, n)`."""
        return for_each_path(safe_sqrt(jnp.diagonal(_covariances(self), 0, -2, -1)), self.ok, 2)

    @property
    def message(self) -> str | list[str]:
        """Why `ok` is False, in the words of the error that it would be outside `jit`.

        It is "ok" where nothing failed, and a nested list for many paths.
        """
        return messages_in(self.log_likelihood, self.ok)

    def to_pandas(self, names: Any = None) -> Any:
        """A DataFrame with the columns `NAME` and `NAME_std` for each state.

        `names` defaults to x0, x1, ... The index is that of `Record.from_pandas`, or else `times`.
        Each axis of paths adds a level in front.
        """
        from jaxfuse._record.tables import make_table

        parts = {"": self.mean} | ({} if self.stored_cov is None else {"_std": self.std})
        names = column_names(names, "x", self.mean.shape[-1])
        return make_table([(name, parts) for name in names], self.times, self.labels)


def _covariances(estimate: Estimate) -> Float[Array, "... rows n n"]:
    if (cov := estimate.stored_cov) is None:
        raise ValueError("This estimate has no covariances. Smooth with covariance=True.")
    return cov


def for_each_path(array: Float[Array, "..."], ok: Bool[Array, "..."], rank: int) -> Array:
    """Broadcast over the paths an array whose last `rank` axes are its own; NaN where not `ok`."""
    if array.shape[: array.ndim - rank] == ok.shape and on_host(ok) and np.asarray(ok).all():
        return array
    return jnp.where(over_paths(ok, ok.ndim + rank, 0), over_paths(array, ok.ndim, rank), jnp.nan)


def column_names(names: Any, letter: str, count: int) -> list[Any]:
    """Check a `names` argument. The default is x0, x1, ... for the letter x."""
    if names is None:
        return [f"{letter}{j}" for j in range(count)]
    listed = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if len(listed) != count:
        raise ValueError(f"names is {names!r}. Give a list of {count}.")
    return listed
