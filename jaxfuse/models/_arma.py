"""Autoregressive moving averages, in continuous and in discrete time."""

from typing import ClassVar, Literal

import equinox as eqx
import numpy as np

from jaxfuse._base import checks
from jaxfuse._base.arrays import namespace
from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.parameters import Positive, Stable
from jaxfuse.models._blocks import Summand
from jaxfuse.models._part import Guess, Parameter
from jaxfuse.models._scales import Scales
from jaxfuse.models._structure import Component


class _Rational(Component):
    """A ratio of two polynomials, with p coefficients `ar` and q coefficients `ma`."""

    default_name: ClassVar[str]
    orders: tuple[int, int] = eqx.field(static=True)

    def __init__(
        self,
        p: int,
        q: int = 0,
        *,
        ar: Parameter = None,
        ma: Parameter = None,
        sigma: Parameter = None,
        name: str | None = None,
    ) -> None:
        self.orders = p, q = checks.require_count("p", p, 0), checks.require_count("q", q, 0)
        if self.continuous and q >= checks.require_count("p", p):
            raise ValueError(f"q must be less than p, but is {q}. For white noise, add Noise().")
        name = self.default_name if name is None else name
        self.declare(name, {"ar": (p,), "ma": (q,)}, ar=ar, ma=ma, sigma=sigma)


class CARMA(_Rational):
    """a(d/dt) x = `sigma` b(d/dt) (white noise), with q < p.

    a(s) = sᵖ + ar₁ sᵖ⁻¹ + ... + arₚ and b(s) = 1 + ma₁ s + ... + ma_q s^q.

    Args:
        p: the degree of a.
        q: the degree of b.
        ar: `(p,)`, the coefficients of a.
        ma: `(q,)`, the coefficients of b.
        sigma: the strength of the noise.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.CARMA(2, ar=[3.0, 2.0], sigma=1.0)().A.tolist()
    [[0.0, 1.0], [-2.0, -3.0]]
    """

    signed: ClassVar[tuple[str, ...]] = ("ma",)
    default_name: ClassVar[str] = "carma"
    cure: ClassVar[str] = (
        "Give an ar with every root of sᵖ + ar₁ sᵖ⁻¹ + ... in the left half plane, or leave it "
        "out to have it fitted. For what wanders without limit, add Level or Trend."
    )

    def guess(self, scales: Scales) -> Guess:
        p, q = self.orders
        rates = np.geomspace(1 / scales.memory, max(1 / scales.step, p / scales.memory), p)
        ar = np.poly(-rates)[1:]
        ma = np.atleast_1d(np.poly(-2 * rates[p - q :]))[::-1]
        sigma = scales.std * np.sqrt(2 / rates[0]) * ar[-1]
        starts = {"ar": ar, "ma": ma[1:] / ma[0], "sigma": sigma}
        return {key: Positive(starts[key]) for key, _ in self.shapes}

    def block(
        self, ar: HostOrDevice, sigma: HostOrDevice, ma: HostOrDevice | None = None
    ) -> Summand:
        p, q = self.orders
        A = namespace(ar).vstack([np.eye(p - 1, p, 1, ar.dtype), -ar[::-1]])
        C = [1.0, *(() if ma is None else ma), *[0.0] * (p - q - 1)]
        return Summand(A, [0.0] * (p - 1) + [sigma], C)


class ARMA(_Rational):
    """y(k) = ar₁ y(k-1) + ... + e(k) + ma₁ e(k-1) + ..., in discrete time, about zero.

    A fit keeps it stationary and invertible.

    Args:
        p: the number of lags of y.
        q: the number of lags of e.
        ar: `(p,)`, their coefficients for y.
        ma: `(q,)`, their coefficients for e.
        sigma: the standard deviation of e.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.ARMA(1, ar=[0.5], sigma=1.0)().A.tolist()
    [[0.5]]
    """

    time: ClassVar[Literal["continuous", "discrete", "either"]] = "discrete"
    signed: ClassVar[tuple[str, ...]] = ("ar", "ma")
    default_name: ClassVar[str] = "arma"
    cure: ClassVar[str] = (
        "Give an ar with every root of 1 - ar₁ z - ar₂ z² - ... outside the unit circle, or leave "
        "it out to have it fitted. For readings that wander without limit, add Level or "
        "Trend, or model their differences."
    )

    def guess(self, scales: Scales) -> Guess:
        p, q = self.orders
        starts = {"ar": Stable(np.zeros(p), -1), "ma": Stable(np.zeros(q), 1)}
        return {key: starts.get(key) or Positive(scales.std) for key, _ in self.shapes}

    def block(
        self, sigma: HostOrDevice, ar: HostOrDevice | None = None, ma: HostOrDevice | None = None
    ) -> Summand:
        p, q = self.orders
        n = max(p, q + 1)
        A = np.eye(n, k=1, dtype=sigma.dtype)
        if ar is not None:
            A = A + namespace(ar).pad(ar[:, None], [(0, n - p), (0, n - 1)])
        weights = [1.0, *(() if ma is None else ma), *[0.0] * (n - q - 1)]
        return Summand(A, sigma * namespace(ma).asarray(weights, sigma.dtype), np.eye(n)[0])
