"""Tell whether a model fits, from its standardised innovations."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import checks
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.filters import forward_filter
from jaxfuse._identify.resolution import rounded_away
from jaxfuse._identify.result import Table
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A fault of the innovations counts only if it is both large and beyond chance.
SIZE_RATIO = 1.25  # Large, for their root mean square over the predicted one, or its inverse.
EXCESS_KURTOSIS = 3.0  # Large, for their tails: those of a Laplace distribution.
NOTICEABLE = 0.25  # Large, for their mean or an autocorrelation.


def doubts(errors: np.ndarray, correlations: np.ndarray) -> str:
    """How standardised innovations differ from white noise, or "" if they do not.

    The text completes "the innovations ...". `errors` are the finite innovations of one channel,
    and `correlations` their autocorrelations. A p-value alone would condemn every long record, for
    faults too small to move an error bar. So a fault must be large, and also 3.5 to 8 of its
    standard errors from zero: most for the kurtosis, whose estimate has a long tail.
    """
    count, found = len(errors), []
    if count < 2:
        return ""
    size, limit = np.sqrt(np.mean(errors**2)), max(SIZE_RATIO, np.exp(3.5 / np.sqrt(2 * count)))
    if not 1 / limit < size < limit:
        found.append(f"are {size:.2g} times their predicted size (wrong scale)")
    noticeable = max(NOTICEABLE, 4 / np.sqrt(count))
    if abs(mean := np.mean(errors)) > noticeable * size:
        found.append(f"are biased (mean {mean:.2g})")
    kurtosis = np.mean((errors / size) ** 4) if size else 3
    if kurtosis - 3 > max(EXCESS_KURTOSIS, 8 * np.sqrt(24 / count)):
        found.append(f"come in bursts (not normal: kurtosis {kurtosis:.0f}, against 3)")
    if abs(worst := max(np.nan_to_num(correlations), key=abs)) > noticeable:
        found.append(f"are correlated ({worst:.2f})")
    return " and ".join(found)


@storable
class Test(eqx.Module):
    """A `statistic` and its `p_value`, both `(..., m)`. A small p-value rejects the model."""

    __test__ = False

    statistic: Float[Array, "..."]
    p_value: Float[Array, "..."]


class Diagnostics(eqx.Module):
    """Checks of each channel of each path. They are NaN where there are too few innovations.

    Attributes:
        times: of the rows.
        innovations: `(..., N, m)`, standardised: independent and standard normal if the model is
            right. NaN at gaps, and at readings that only set a baseline or a diffuse state.
        count: `(..., m)`, the number of those innovations.
        mean: `(..., m)`, their mean.
        std: `(..., m)`, their standard deviation.
        autocorrelation: `(..., lags, m)`, from lag 1. Lags count innovations, and skip the gaps.
        ljung_box: the test that these are all zero.
        normality: the Jarque-Bera test.
        ok: `(...)`, as in `Estimate`.

    >>> import jaxfuse as jf
    >>> noise = jf.DiscreteModel.from_covariances(0.0, 0.5, 1.0, 0.5)
    >>> checks = jf.diagnose(noise, jf.Record([1.0, -3.0, float("nan")]), lags=1)
    >>> checks.count.tolist(), checks.mean.round(4).tolist()
    ([2], [-1.0])
    """

    times: HostOrDevice
    innovations: Float[Array, "..."]
    count: Int[Array, "..."]
    mean: Float[Array, "..."]
    std: Float[Array, "..."]
    autocorrelation: Float[Array, "..."]
    ljung_box: Test
    normality: Test
    ok: Bool[Array, "..."]

    def summary(self) -> str:
        """The checks, for reading.

        Returns:
            A table with a line for each channel of each path. A note names each fault of the
            innovations that is both large and beyond chance.
        """
        lines = [f"{'channel':10}{'count':>8}{'mean':>9}{'std':>9}  Ljung-Box p  normality p"]
        columns = (self.count, self.mean, self.std, self.ljung_box.p_value, self.normality.p_value)
        columns = [np.asarray(column) for column in columns]
        innovations, correlations = np.asarray(self.innovations), np.asarray(self.autocorrelation)
        for at in np.ndindex(self.count.shape):
            count, mean, std, white, normal = (column[at] for column in columns)
            column = (*at[:-1], slice(None), at[-1])
            errors = innovations[column]
            note = doubts(errors[np.isfinite(errors)], correlations[column])
            note = "too few readings" if np.isnan(white) else note and f"innovations {note}"
            note = note if np.asarray(self.ok)[at[:-1]] else "bad input: run it outside jit"
            numbers = f"{count:8d}{mean:9.3f}{std:9.3f}{white:13.3g}{normal:13.3g}"
            lines.append(f"{','.join(map(str, at)):10}{numbers}  {note}".rstrip())
        return Table("\n".join(lines))

    def plot(self, *, channel: int = 0, path: int | tuple[int, ...] | None = None) -> "Figure":
        """Draw one channel's innovations, their autocorrelation, histogram and quantiles.

        Args:
            channel: its number.
            path: needed when there are many: an index, or a tuple of them.

        Returns:
            A matplotlib figure.
        """
        from jaxfuse.plot.diagnostics import draw

        at = checks.one_path(path, self.count.shape[:-1])
        at = (*at, ..., *checks.one_path(channel, self.count.shape[-1:], "channel"))
        times = np.broadcast_to(np.asarray(self.times)[..., None], self.innovations.shape)
        parts = (self.innovations, self.autocorrelation, self.ljung_box.p_value)
        return draw(times[at], *(np.asarray(x)[at] for x in (*parts, self.normality.p_value)))


def diagnose(model: Model, record: Record, *, lags: int = 10, fitted: int = 0) -> Diagnostics:
    """Test whether the record's one-step prediction errors are white and normal.

    Args:
        model: a `ContinuousModel` or a `DiscreteModel`.
        record: a `Record`, of one path or many.
        lags: how many autocorrelations the Ljung-Box test takes.
        fitted: degrees of freedom to take from that test, such as p + q for a fitted ARMA model.

    Returns:
        The `Diagnostics` of each channel of each path.

    >>> import jax, jaxfuse as jf
    >>> model = jf.DiscreteModel.from_covariances(0.9, 1.0, 1.0, 0.1)
    >>> _, record = jf.simulate(model, 200, jax.random.key(0))
    >>> white = jf.DiscreteModel.from_covariances(0.0, 1.0, 1.0, 0.1)
    >>> bool(jf.diagnose(white, record).ljung_box.p_value[0] < 1e-6)
    True
    """
    lags = checks.require_count("lags", lags)
    if checks.require_count("fitted", fitted, 0) >= lags:
        raise ValueError(f"fitted must be a whole number below lags ({lags}), but is {fitted!r}.")
    forward = forward_filter(model, record)
    coarse = rounded_away(record, forward.mean.dtype)
    innovations = forward.standardised_innovations
    statistics = _statistics(innovations, lags, int(fitted))
    return Diagnostics(forward.times, innovations, *statistics, ok=forward.ok & ~coarse)


class _Statistics(NamedTuple):
    """The fields of `Diagnostics` that are computed from the innovations, in its order."""

    readings: Int[Array, "..."]
    mean: Float[Array, "..."]
    std: Float[Array, "..."]
    autocorrelation: Float[Array, "..."]
    ljung_box: Test
    normality: Test


@eqx.filter_jit
def _statistics(innovations: Float[Array, "..."], lags: int, fitted: int) -> _Statistics:
    # Innovations are independent whatever lies between them, so closing the gaps is exact.
    gaps = jnp.isnan(innovations)
    order = jnp.argsort(gaps, axis=-2, stable=True)
    packed, gaps = (jnp.take_along_axis(x, order, -2) for x in (innovations, gaps))
    count = jnp.sum(~gaps, -2)
    n = count.astype(packed.dtype)
    mean = jnp.where(gaps, 0, packed).sum(-2) / n
    centred = jnp.where(gaps, 0, packed - mean[..., None, :])
    second, third, fourth = ((centred**power).sum(-2) / n for power in (2, 3, 4))
    padded = jnp.pad(centred, [(0, 0)] * (centred.ndim - 2) + [(0, lags), (0, 0)])

    def at_lag(lag: Array) -> tuple[Array, Array]:
        later = jax.lax.dynamic_slice_in_dim(padded, lag, centred.shape[-2], -2)
        pairs = n - lag.astype(n.dtype)
        correlation = jnp.where(pairs > 0, (centred * later).sum(-2) / (n * second), jnp.nan)
        return correlation, correlation**2 / pairs

    correlations, terms = jax.lax.map(at_lag, jnp.arange(1, lags + 1))
    ljung_box = _chi_squared(n * (n + 2) * terms.sum(0), lags - fitted)
    shape = third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4
    normality = _chi_squared(jnp.where(count > 3, n / 6 * shape, jnp.nan), 2)
    correlations = jnp.moveaxis(correlations, 0, -2)
    return _Statistics(count, mean, jnp.sqrt(second), correlations, ljung_box, normality)


def _chi_squared(statistic: Float[Array, "..."], freedom: int) -> Test:
    return Test(statistic, gammaincc(jnp.full_like(statistic, freedom / 2), statistic / 2))
