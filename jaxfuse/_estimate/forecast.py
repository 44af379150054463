"""What will be read after the record ends."""

from collections.abc import Hashable, Sequence
from numbers import Real
from statistics import NormalDist
from types import ModuleType
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base.arrays import to_device
from jaxfuse._base.compiling import compiled
from jaxfuse._base.linalg import safe_sqrt
from jaxfuse._base.types import HostOrDevice, Numbers, PathIndex
from jaxfuse._estimate.approximate.kinds import options_of
from jaxfuse._estimate.approximate.predictive import with_families
from jaxfuse._estimate.approximate.readings import at_rows, groups_of
from jaxfuse._estimate.arguments import At
from jaxfuse._estimate.fitted import Fitted, library_for, slopes_of
from jaxfuse._estimate.future import future_of
from jaxfuse._estimate.future_inputs import InputsLike
from jaxfuse._estimate.future_readings import error_variance, moments_ahead, refuse_stacks
from jaxfuse._estimate.result import Names, column_names
from jaxfuse._model.approximate import AnyModel
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

LEAST_FREEDOM = 3  # A variance that is less sure than this is beyond what its slope can tell.


class Forecast(eqx.Module):
    """What would be read at each time ahead, with the reading's noise.

    Attributes:
        times: `(..., steps)`, in the record's time, or row numbers.
        mean: `(..., steps, m)`. A total gives the meter's reading, and an increment the amount
            since the time before.
        std: likewise, the standard deviation of the forecast's error.
        low: likewise, the lower edge of the band.
        high: likewise, its upper edge.
        level: the probability that a reading falls inside the band.
        ok: `(...)`, as in `Estimate`.
        record: the readings so far.

    >>> import jaxfuse as jf
    >>> walk = jf.DiscreteModel.from_covariances(1.0, 1.0, 1.0, 0.0, prior="diffuse")
    >>> jf.forecast(walk, jf.Record([3.0, 5.0]), steps=1).to_pandas("x").round(2)
            x  x_std  x_low  x_high
    time...
    2     5.0    1.0   3.04    6.96
    """

    times: HostOrDevice
    mean: Float[HostOrDevice, "..."]
    std: Float[Array, "..."]
    low: Float[HostOrDevice, "..."]
    high: Float[HostOrDevice, "..."]
    ok: Bool[Array, "..."]
    record: Record = eqx.field(repr=False)
    level: float = eqx.field(static=True)

    def to_pandas(self, names: Names | None = None) -> "pd.DataFrame":
        """A DataFrame with `NAME`, `NAME_std`, `NAME_low` and `NAME_high` for each channel.

        Args:
            names: one for each channel. The default is the record's columns, or else y0, y1, ...

        Returns:
            A table whose index continues that of `Record.from_pandas`, or else holds `times`. Each
            axis of paths adds a level in front.
        """
        from jaxfuse._record.tables import make_table

        labels = self.record.labels
        names = labels.columns if names is None and labels is not None else names
        parts = {"": self.mean, "_std": self.std, "_low": self.low, "_high": self.high}
        names = column_names(names, "y", self.mean.shape[-1])
        return make_table([(name, parts) for name in names], self.times, labels)

    def plot(
        self,
        *,
        ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
        path: PathIndex | None = None,
        columns: Hashable | Sequence[Hashable] | None = None,
        history: int | None = None,
    ) -> "Axes | np.ndarray":
        """Draw the last readings, and the forecast with its band: a panel for each channel.

        Args:
            ax: one Axes for each panel. None makes a pyplot figure.
            path: which path to draw, where there are several: a number, or a tuple of them.
            columns: which channels to draw, by number or by name. None draws all.
            history: how many of the record's rows to show. The default is five times as many as
                the forecast has, and at least 60.

        Returns:
            The Axes, or an array of them if there are several panels.
        """
        from jaxfuse.plot.forecast import draw

        band = (self.mean, self.low, self.high)
        return draw(self.record, self.times, band, self.level, ax, path, columns, history)


def forecast(
    fit: Fitted | AnyModel,
    record: Record,
    steps: int | None = None,
    *,
    at: At | None = None,
    inputs: InputsLike | None = None,
    error: Numbers | None = None,
    level: float = 0.95,
) -> Forecast:
    """Predict the readings that follow a record, with a band that they should fall in.

    Args:
        fit: a `Fit`, or a model. The band of a fit includes the uncertainty of its parameters,
            and a model's parameters are taken as known.
        record: a `Record`, of one path or many. It need not be the one that was fitted.
        steps: how many rows to forecast after the last, on the record's own calendar or step.
        at: in place of `steps`, rising times or dates after the last reading. They may be those of
            blank rows at the record's end, which is how to give a model with stacks its future.
        inputs: their future values, which a model with inputs needs: `(..., steps, k)`. With a
            record from a table, a table is matched by its dates and the names of its columns.
            Without `steps` or `at`, each of its rows after the record gets a forecast.
        error: the standard deviation of each future reading's own error. The default is the
            median of the record's `error`, for each channel.
        level: the probability inside the band.

    Returns:
        A `Forecast`, with `mean`, `std`, `low` and `high`, each `(..., steps, m)`.

    >>> import jaxfuse as jf
    >>> heated = jf.DiscreteModel.from_covariances(0.5, 1.0, 1.0, 0.0, Bu=1.0, prior="diffuse")
    >>> record = jf.Record([4.0, 2.0], inputs=[0.0, 0.0])
    >>> jf.forecast(heated, record, inputs=[8.0, 8.0]).mean[:, 0].round(3).tolist()
    [1.0, 8.5]
    """
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a probability such as 0.95, but is {level!r}.")
    model = fit.model if isinstance(fit, Fitted) else fit
    if hasattr(model, "parts"):
        raise ValueError("A ready-made model has no parameters yet. Pass structure.fit(record).")
    batch = options_of(model, record).batch
    future = future_of(record, model.continuous, steps, at, inputs)
    if future.record.values.shape != record.values.shape:
        refuse_stacks(model, future.record, batch)
    mean, variance, ok = moments_ahead(model, future, batch)
    xp = library_for(mean, variance)
    own = error_variance(xp, error, record, variance.shape).astype(variance.dtype)
    of_mean = of_variance = xp.zeros_like(variance)
    if isinstance(fit, Fitted):
        noise = xp.where(variance + own > 0, variance + own, 1)
        slopes = slopes_of(
            fit, lambda near: moments_ahead(near, future, batch)[:2], (mean, variance)
        )
        for in_mean, in_variance in slopes:
            of_mean = of_mean + in_mean.astype(variance.dtype) ** 2
            of_variance = of_variance + (in_variance / noise) ** 2
    std = safe_sqrt(xp.asarray(variance + own + of_mean))
    half = std * _student_quantile(xp, (1 + float(level)) / 2, of_variance / 2)
    band = (mean, mean - half, mean + half)
    if family := getattr(model, "family", None):  # So far, those channels have their signal.
        groups = groups_of(xp, family, future.record.values.shape, std.dtype, batch)
        groups = at_rows(groups, lambda x: x[..., future.rows, :])
        normal = tuple(xp.asarray(x, std.dtype) for x in (mean, std, *band[1:]))
        signal = normal[0], xp.asarray(variance + of_mean)
        mean, std, *edges = compiled(with_families)(groups, signal, float(level), normal)
        band = (mean, *edges)
    mean, low, high = band if mean.dtype != std.dtype else to_device(band)
    return Forecast(future.times, mean, to_device(std), low, high, ok, record, float(level))


def _student_quantile(xp: ModuleType, probability: float, inverse: HostOrDevice) -> HostOrDevice:
    """Of Student's t with 1 / `inverse` degrees of freedom, by Fisher's expansion.

    A variance whose estimate has the relative error e is worth 2 / e² degrees of freedom
    (Satterthwaite). With known parameters, this is the normal quantile.
    """
    z, h = NormalDist().inv_cdf(probability), xp.minimum(inverse, 1 / LEAST_FREEDOM)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + h * (terms[0] + h * (terms[1] + h * (terms[2] + h * terms[3])))
