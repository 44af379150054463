"""What `impute` returns."""

from numbers import Real
from statistics import NormalDist
from types import ModuleType
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.compiling import compiled, computed
from jaxfuse._base.faults import messages_in
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.approximate.readings import Group, by_group
from jaxfuse._estimate.result import Names, column_names, for_each_path

if TYPE_CHECKING:
    import pandas as pd

    from jaxfuse._record.labels import Labels


class Imputed(eqx.Module):
    """The channels at each row, in their own kind and without reading error.

    Attributes:
        times: the record's times, or those of `at`.
        mean: `(..., N, m)`. Where float32 is too coarse for a large total, this is in NumPy's
            float64. Under `jit` it cannot be, and `std` then covers the rounding.
        std: `(..., N, m)`, the standard deviation of `mean`.
        rate: `(..., N, m)`: C x + Du u + output_offset. For a total or an increment that is its
            rate at that instant, and for a sample it equals `mean`.
        rate_std: `(..., N, m)`, the standard deviation of `rate`.
        ok: as in `Estimate`.
        message: as in `Estimate`.

    >>> import jaxfuse as jf
    >>> flow = jf.ContinuousModel.from_covariances(0.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> meter = jf.Record([float("nan"), 10.0, float("nan"), 14.0], [0, 1, 2, 3], kind="total")
    >>> jf.impute(flow, meter).rate[:, 0].round(3).tolist()
    [2.0, 2.0, 2.0, 2.0]
    """

    times: HostOrDevice
    mean: Float[Array | np.ndarray, "..."]
    rate: Float[Array, "..."]
    stored_variances: tuple[Float[Array, "..."], Float[Array, "..."]]
    ok: Bool[Array, "..."]
    remainder: Float[Array, "..."] | None = None  # What float32 drops from `mean`.
    labels: "Labels | None" = eqx.field(static=True, default=None, kw_only=True)
    kind: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def std(self) -> Float[Array, "... rows m"]:
        """`(..., N, m)`."""
        variance = for_each_path(self.stored_variances[0], self.ok, 2)
        if self.remainder is None:
            return computed(_root, variance)
        return computed(_root_with_rounding, variance, self.remainder)

    @property
    def rate_std(self) -> Float[Array, "... rows m"]:
        """`(..., N, m)`."""
        return for_each_path(computed(_root, self.stored_variances[1]), self.ok, 2)

    @property
    def message(self) -> str | list[str]:
        """As in `Estimate`."""
        return messages_in(self.rate, self.ok)

    def to_pandas(self, names: Names | None = None) -> "pd.DataFrame":
        """A DataFrame with the columns `NAME` and `NAME_std` for each channel.

        Totals and increments also get `NAME_rate` and `NAME_rate_std`.

        Args:
            names: one for each channel. The default is the record's columns, or else y0, y1, ...

        Returns:
            A table with the index of `Record.from_pandas`, or else `times`. Each axis of paths adds
            a level in front.
        """
        from jaxfuse._record.tables import make_table

        names = self.labels.columns if names is None and self.labels is not None else names
        names = column_names(names, "y", self.mean.shape[-1])
        own = self._columns()
        both = own | {"_rate": self.rate, "_rate_std": self.rate_std}
        parts = [own if kind == "sample" else both for kind in self.kind or ["sample"] * len(names)]
        return make_table(list(zip(names, parts, strict=True)), self.times, self.labels)

    def _columns(self) -> dict[str, HostOrDevice]:
        return {"": self.mean, "_std": self.std}


class ApproximateImputed(Imputed):
    """What `impute` gives for a `GeneralisedModel` or a `NonlinearModel`.

    On a channel with a family, `mean` and `std` are those of the expected reading, such as the mean
    count. `rate` and `rate_std` are those of the signal.

    Attributes:
        low: `(..., N, m)`, the lower edge of the 95% band. It keeps within the readings' range.
        high: its upper edge. `to_pandas` gives both, as `NAME_low` and `NAME_high`.
        converged: as in `ApproximateEstimate`.
        rounds: as in `ApproximateEstimate`.
        weights: as in `ApproximateEstimate`.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(0.9, 1.0, 1.0, 0.0)
    >>> counts = jf.impute(jf.GeneralisedModel(level, jf.families.Poisson()), jf.Record([0, None]))
    >>> bool((counts.low > 0).all())
    True
    """

    converged: Bool[Array, "..."] = eqx.field(kw_only=True)
    rounds: Int[Array, "..."] = eqx.field(kw_only=True)
    weights: Float[Array, "..."] | None = eqx.field(kw_only=True)
    groups: tuple[Group, ...] = eqx.field(kw_only=True)  # The families, at the rows of `mean`.

    def band(self, level: float = 0.95) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The band on the scale of the readings.

        Args:
            level: the probability inside it.

        Returns:
            Its lower and upper edges, each `(..., N, m)`.
        """
        own, signal = (self.mean, self.std), (self.rate, self.rate_std)
        return compiled(_band)(
            self.groups, own, signal, np.asarray(reach_of(level), self.rate.dtype)
        )

    @property
    def low(self) -> Float[Array, "... rows m"]:
        """`(..., N, m)`."""
        return self.band()[0]

    @property
    def high(self) -> Float[Array, "... rows m"]:
        """`(..., N, m)`."""
        return self.band()[1]

    def _columns(self) -> dict[str, HostOrDevice]:
        return super()._columns() | dict(zip(("_low", "_high"), self.band(), strict=True))


def reach_of(level: float) -> float:
    """How many standard deviations a normal band of this probability reaches each way."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a probability such as 0.95, but is {level!r}.")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def _band(
    groups: tuple[Group, ...],
    own: tuple[HostOrDevice, Array],
    signal: tuple[Array, Array],
    reach: HostOrDevice,
) -> tuple[Array, Array]:
    first, second = (
        by_group(
            lambda family, s: family.mean(s), groups, own[0] + z * own[1], signal[0] + z * signal[1]
        )
        for z in (-reach, reach)
    )
    return jnp.minimum(first, second), jnp.maximum(first, second)


def _root(_xp: ModuleType, variance: Array) -> Array:
    return la.safe_sqrt(variance)


def _root_with_rounding(xp: ModuleType, variance: Array, remainder: Array) -> Array:
    return la.safe_sqrt(variance + xp.where(variance > 0, remainder**2, 0))
