"""Tell whether a model fits, from its standardised innovations."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import checks
from jaxfuse._base.arrays import to_device
from jaxfuse._base.compiling import compiled, computed, suits_numpy
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.approximate.kinds import options_of
from jaxfuse._estimate.approximate.predictive import quantile_residuals
from jaxfuse._estimate.filters import FamilyForwardEstimate, forward_filter
from jaxfuse._fit.resolution import rounded_away
from jaxfuse._fit.result import Fit, Table
from jaxfuse._fit.search.backend import HOST, TRACED, Backend
from jaxfuse._model.approximate import AnyModel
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


def diagnose(
    model: AnyModel | Fit, record: Record, *, lags: int = 10, fitted: int = 0
) -> Diagnostics:
    """Test whether the record's one-step prediction errors are white and normal.

    Args:
        model: as for `smooth`. A reading with a family is judged by its rank among draws from its
            prediction, as a normal score.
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
    model = model.model if isinstance(model, Fit) else model
    forward = forward_filter(model, record)
    coarse = rounded_away(record, forward.mean.dtype)
    innovations = forward.standardised_innovations
    if isinstance(forward, FamilyForwardEstimate):
        innovations = compiled(quantile_residuals)(
            getattr(model, "family", ()),
            forward.signal,
            record.values,
            innovations,
            options_of(model, record).batch,
        )
    if suits_numpy(innovations):
        with np.errstate(all="ignore"):
            statistics = _statistics(HOST, np.asarray(innovations), lags, int(fitted))
    else:
        statistics = _compiled_statistics(TRACED, innovations, lags, int(fitted))
    ok = computed(lambda _, ok, coarse: ok & ~coarse, forward.ok, coarse)
    return Diagnostics(forward.times, innovations, *statistics, ok=ok)


class _Statistics(NamedTuple):
    """The fields of `Diagnostics` that are computed from the innovations, in its order."""

    readings: Int[Array, "..."]
    mean: Float[Array, "..."]
    std: Float[Array, "..."]
    autocorrelation: Float[Array, "..."]
    ljung_box: Test
    normality: Test


def _statistics(
    on: Backend, innovations: Float[HostOrDevice, "*paths rows m"], lags: int, fitted: int
) -> _Statistics:
    xp, rows = on.xp, innovations.shape[-2]
    # With the rows last, NumPy sums in pairs, which keeps the digits of float32.
    innovations = innovations.mT.copy()
    # Innovations are independent whatever lies between them, so closing the gaps is exact.
    gaps = xp.isnan(innovations)
    order = xp.argsort(gaps, axis=-1, stable=True)
    packed, gaps = (xp.take_along_axis(x, order, -1) for x in (innovations, gaps))
    count = xp.sum(~gaps, -1)
    n = count.astype(packed.dtype)
    mean = xp.where(gaps, 0, packed).sum(-1) / n
    centred = xp.where(gaps, 0, packed - mean[..., None])
    squares = centred * centred
    second, third, fourth = (x.sum(-1) / n for x in (squares, squares * centred, squares * squares))
    padded = xp.pad(centred, [(0, 0)] * (centred.ndim - 1) + [(0, lags)])

    def at_lag(lag: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice]:
        later = xp.roll(padded, -lag, -1)[..., :rows]
        pairs = n - lag.astype(n.dtype)
        correlation = xp.where(pairs > 0, (centred * later).sum(-1) / (n * second), xp.nan)
        return correlation, correlation**2 / pairs

    correlations, terms = on.map(at_lag, xp.arange(1, lags + 1))
    ljung_box = _chi_squared(on, n * (n + 2) * terms.sum(0), lags - fitted)
    shape = third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4
    normality = _chi_squared(on, xp.where(count > 3, n / 6 * shape, xp.nan), 2)
    moments = to_device((count, mean, xp.sqrt(second), xp.moveaxis(correlations, 0, -2)))
    return _Statistics(*moments, ljung_box, normality)


_compiled_statistics = eqx.filter_jit(_statistics)


def _chi_squared(on: Backend, statistic: Float[HostOrDevice, "*paths m"], freedom: int) -> Test:
    special = scipy.special if on is HOST else jax.scipy.special
    p_value = special.gammaincc(on.xp.full_like(statistic, freedom / 2), statistic / 2)
    return Test(checks.to_jax(statistic), checks.to_jax(p_value))
