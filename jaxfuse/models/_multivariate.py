"""Models of several channels, in discrete time."""

from typing import ClassVar, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxfuse._base import checks
from jaxfuse._base.arrays import namespace
from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.parameters import Correlations, Positive, correlation_matrix
from jaxfuse.models._blocks import Summand
from jaxfuse.models._part import BY_RECORD, Guess, Parameter
from jaxfuse.models._scales import Scales
from jaxfuse.models._structure import Component

REGULARISER = 1e-3  # Added to standardised variances, so that twin channels still give a start.
LEAST_NOISE = 0.05  # The share of a channel's variance that its own noise starts with, at least.


class _Autoregressive(Component):
    time: ClassVar[Literal["continuous", "discrete", "either"]] = "discrete"
    width: ClassVar[Literal["one", "many", "either"]] = "many"
    signed: ClassVar[tuple[str, ...]] = ("ar", "correlation", "loadings")
    cure: ClassVar[str] = (
        "Give an ar whose companion matrix has every eigenvalue inside the unit circle, and fit "
        "the differences of readings that wander without limit."
    )

    order: int = eqx.field(static=True)


class VAR(_Autoregressive):
    """A vector autoregression about zero: y(k) = ar[0] y(k-1) + ... + ar[p-1] y(k-p) + e(k).

    It has as many channels as the record, and a fit keeps it stationary. `Constant()` adds means.

    Args:
        p: the number of lags.
        ar: `(p, m, m)`, the coefficients of each lag.
        sigma: `(m,)`, the standard deviations of e.
        correlation: `(m (m - 1) / 2,)`, the correlations of e: those below the diagonal, by rows.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> var = models.VAR(1, ar=[[[0.5, 0.1], [0.0, 0.3]]], sigma=[1.0, 2.0], correlation=[0.25])
    >>> var().Q.tolist()
    [[1.0, 0.5], [0.5, 4.0]]
    """

    def __init__(
        self,
        p: int = 1,
        *,
        ar: Parameter = None,
        sigma: Parameter = None,
        correlation: Parameter = None,
        name: str = "var",
    ) -> None:
        self.order = checks.require_count("p", p)
        sizes = {
            "ar": (p, BY_RECORD, BY_RECORD),
            "sigma": (BY_RECORD,),
            "correlation": (BY_RECORD,),
        }
        self.declare(name, sizes, ar=ar, sigma=sigma, correlation=correlation)

    def guess(self, scales: Scales) -> Guess:
        if len(scales.effect) < 2:
            raise ValueError("VAR needs at least two channels. For one, use ARMA(p).")
        panels, std = _standardised(scales)
        ar, cov = _yule_walker(panels, self.order)
        sigma = np.sqrt(np.diagonal(cov))
        below = (cov / np.outer(sigma, sigma))[np.tril_indices(len(cov), -1)]
        return {
            "ar": ar * std[:, None] / std,
            "sigma": Positive(sigma * scales.std),
            "correlation": Correlations(below),
        }

    def block(self, ar: HostOrDevice, sigma: HostOrDevice, correlation: HostOrDevice) -> Summand:
        m = len(sigma)
        if ar.shape[1:] != (m, m) or 2 * len(correlation) != m * (m - 1):
            raise ValueError(
                f"{self.name} has a sigma for {m} channels, so ar must have shape "
                f"{(self.order, m, m)} and correlation {(m * (m - 1) // 2,)}, but they have "
                f"{ar.shape} and {correlation.shape}."
            )
        xp = namespace(sigma, correlation)
        Q = correlation_matrix(xp, correlation) * xp.outer(sigma, sigma)
        Q = xp.pad(Q, (0, m * (self.order - 1)))
        return Summand(_companion(ar), C=np.eye(m, len(Q)), Q=Q)


class DynamicFactor(_Autoregressive):
    """A few hidden factors f that drive many channels, about zero.

        y(k) = loadings f(k) + sigma e(k),    f(k) = ar[0] f(k-1) + ... + w(k)

    e and w are independent standard normal noises. It has as many channels as the record. Add
    `Constant()` for means. Several factors can be rotated without changing the likelihood, so the
    fit then reports `loadings` and `ar` as not identified; the signal is identified all the same.

    Args:
        factors: their number r.
        order: the number of lags in their autoregression.
        loadings: `(m, r)`.
        ar: `(order, r, r)`, the coefficients of each lag.
        sigma: `(m,)`, the standard deviation of each channel's own noise.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> factor = models.DynamicFactor(1, loadings=[[1.0], [2.0]], ar=[[[0.9]]], sigma=[0.5, 0.5])
    >>> factor().states, factor().channels
    (1, 2)
    """

    factors: int = eqx.field(static=True)

    def __init__(
        self,
        factors: int = 1,
        order: int = 1,
        *,
        loadings: Parameter = None,
        ar: Parameter = None,
        sigma: Parameter = None,
        name: str = "factor",
    ) -> None:
        self.factors = r = checks.require_count("factors", factors)
        self.order = checks.require_count("order", order)
        sizes = {"loadings": (BY_RECORD, r), "ar": (self.order, r, r), "sigma": (BY_RECORD,)}
        self.declare(name, sizes, loadings=loadings, ar=ar, sigma=sigma)

    def guess(self, scales: Scales) -> Guess:
        """From the principal components, scaled so that their innovations are standard."""
        if len(scales.effect) <= self.factors:
            raise ValueError(
                f"factors must be fewer than the record's {len(scales.effect)} channels, but is "
                f"{self.factors}. Lower it, or use VAR."
            )
        panels, _ = _standardised(scales)
        pooled = np.concatenate(panels)
        cov = pooled.T @ pooled / len(pooled)
        values, vectors = np.linalg.eigh(cov)
        values, vectors = values[::-1][: self.factors], vectors[:, ::-1][:, : self.factors]
        vectors = vectors * np.where(vectors.sum(0) < 0, -1, 1)
        ar, shocks = _yule_walker([panel @ vectors for panel in panels], self.order)
        root = np.linalg.cholesky(shocks)
        own = np.maximum(np.diagonal(cov) - vectors**2 @ values, LEAST_NOISE)
        return {
            "loadings": scales.std[:, None] * (vectors @ root),
            "ar": np.linalg.inv(root) @ ar @ root,
            "sigma": Positive(scales.std * np.sqrt(own)),
        }

    def block(self, loadings: HostOrDevice, ar: HostOrDevice, sigma: HostOrDevice) -> Summand:
        A, r = _companion(ar), self.factors
        C = namespace(loadings).pad(loadings, [(0, 0), (0, len(A) - r)])
        return Summand(A, np.eye(len(A), r), C, variance=sigma**2)


def _companion(ar: Float[HostOrDevice, "p m m"]) -> Float[HostOrDevice, "n n"]:
    """The transition of the state (y(k), y(k-1), ...)."""
    p, m, _ = ar.shape
    xp = namespace(ar)
    return xp.concatenate([xp.concatenate(ar, 1), np.eye((p - 1) * m, p * m, dtype=ar.dtype)])


def _standardised(scales: Scales) -> tuple[list[np.ndarray], np.ndarray]:
    """Each path as `(rows, m)`, centred, scaled and with its gaps interpolated, and the scales."""
    panels = []
    for path in scales.traces:
        rows = np.unique(np.concatenate([trace.times for trace in path]))
        rows = np.arange(rows[0], rows[-1] + np.diff(rows).min() / 2, np.diff(rows).min())
        columns = [
            np.interp(rows, trace.times, trace.signal - mean) if len(trace.times) else 0 * rows
            for trace, mean in zip(path, scales.mean, strict=True)
        ]
        panels.append(np.stack(columns, 1))
    std = np.sqrt(np.mean(np.concatenate(panels) ** 2, 0))
    std = np.where(std > 0, std, scales.std)
    return [panel / std for panel in panels], std


def _yule_walker(panels: list[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients `(order, m, m)` and the covariance of the shocks. They are always stable."""
    m = panels[0].shape[1]
    lagged = np.concatenate(
        [
            np.hstack([np.pad(panel, [(lag, order - lag), (0, 0)]) for lag in range(order + 1)])
            for panel in panels
        ]
    )
    cov = lagged.T @ lagged / sum(map(len, panels)) + REGULARISER * np.eye(lagged.shape[1])
    weights = np.linalg.solve(cov[m:, m:], cov[m:, :m]).T
    return weights.reshape(m, order, m).swapaxes(0, 1), cov[:m, :m] - weights @ cov[m:, :m]
