"""Processes in continuous time that settle about zero."""

import math
from typing import ClassVar

import numpy as np

from jaxfuse._base.arrays import namespace
from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.parameters import Positive
from jaxfuse.models._blocks import Summand
from jaxfuse.models._part import Guess, Parameter
from jaxfuse.models._scales import Scales
from jaxfuse.models._structure import Component


class _Matern(Component):
    """The Matérn process of smoothness `order` - 1/2."""

    order: ClassVar[int]

    def guess(self, scales: Scales) -> Guess:
        return {"std": Positive(scales.std), "timescale": Positive(scales.memory)}

    def block(self, std: HostOrDevice, timescale: HostOrDevice) -> Summand:
        # State k is derivative k in units of the rate, so that all have about the same size.
        n = self.order
        rate = math.sqrt(2 * n - 1) / timescale
        A = np.eye(n, k=1)
        A[-1] -= [math.comb(n, k) for k in range(n)]
        gain = std * namespace(rate).sqrt(rate * 2 ** (2 * n - 1) / math.comb(2 * n - 2, n - 1))
        return Summand(rate * A.astype(rate.dtype), [0.0] * (n - 1) + [gain], np.eye(n)[0])


class OrnsteinUhlenbeck(_Matern):
    """Covariance `std`² exp(-|t| / `timescale`), about zero.

    Args:
        std: its standard deviation.
        timescale: the time over which it forgets.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.OrnsteinUhlenbeck(std=1.0, timescale=2.0)().A.tolist()
    [[-0.5]]
    """

    order: ClassVar[int] = 1

    def __init__(
        self, *, std: Parameter = None, timescale: Parameter = None, name: str = "ou"
    ) -> None:
        self.declare(name, std=std, timescale=timescale)


class Matern32(_Matern):
    """Covariance `std`² (1 + r) exp(-r), with r = √3 |t| / `timescale`.

    Args:
        std: its standard deviation.
        timescale: the time over which it forgets.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Matern32(std=1.0, timescale=2.0)().states
    2
    """

    order: ClassVar[int] = 2

    def __init__(
        self, *, std: Parameter = None, timescale: Parameter = None, name: str = "matern32"
    ) -> None:
        self.declare(name, std=std, timescale=timescale)


class Matern52(_Matern):
    """Covariance `std`² (1 + r + r²/3) exp(-r), with r = √5 |t| / `timescale`.

    Args:
        std: its standard deviation.
        timescale: the time over which it forgets.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Matern52(std=1.0, timescale=2.0)().states
    3
    """

    order: ClassVar[int] = 3

    def __init__(
        self, *, std: Parameter = None, timescale: Parameter = None, name: str = "matern52"
    ) -> None:
        self.declare(name, std=std, timescale=timescale)


class Oscillator(Component):
    """x'' + 2 `damping` ω x' + ω² x = white noise, with ω = 2π / `period`.

    Args:
        std: the standard deviation of x.
        period: that of the oscillation without damping.
        damping: the damping ratio. Below 1 it rings.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Oscillator(std=1.0, period=24.0, damping=0.1)().states
    2
    """

    def __init__(
        self,
        *,
        std: Parameter = None,
        period: Parameter = None,
        damping: Parameter = None,
        name: str = "oscillator",
    ) -> None:
        self.declare(name, std=std, period=period, damping=damping)

    def guess(self, scales: Scales) -> Guess:
        starts = {"std": scales.std, "period": scales.period, "damping": 0.3}
        return {key: Positive(value) for key, value in starts.items()}

    def block(self, std: HostOrDevice, period: HostOrDevice, damping: HostOrDevice) -> Summand:
        rate = 2 * math.pi / period
        A = [[0.0, rate], [-rate, -2 * damping * rate]]
        gain = 2 * std * namespace(damping, rate).sqrt(damping * rate)
        return Summand(A, [0.0, gain], [1.0, 0.0])


class PaperExample(Component):
    """The particle of Georgiou and Lindquist, seen through noise:

        dx₁ = x₂ dt,  dx₂ = -(`restoring` x₁ + `friction` x₂) dt + `sigma` dw,
        dy = x₁ dt + `noise` dv.

    Args:
        restoring: the pull back to zero, 0.3 in the paper.
        friction: the drag on the velocity, 0.7 in the paper.
        sigma: the strength of the random force, 1 in the paper.
        noise: the strength of the noise on the channel, 1 in the paper.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.PaperExample(restoring=0.25, friction=0.5, sigma=1.0, noise=1.0)().A.tolist()
    [[0.0, 1.0], [-0.25, -0.5]]
    """

    def __init__(
        self,
        *,
        restoring: Parameter = None,
        friction: Parameter = None,
        sigma: Parameter = None,
        noise: Parameter = None,
        name: str = "particle",
    ) -> None:
        self.declare(name, restoring=restoring, friction=friction, sigma=sigma, noise=noise)

    def guess(self, scales: Scales) -> Guess:
        rate = 2 * math.pi / scales.period
        variance = max(scales.std**2 - scales.jitter**2, scales.std**2 / 100)
        starts = {"restoring": rate**2, "friction": rate, "sigma": np.sqrt(2 * variance * rate**3)}
        return {key: Positive(value) for key, value in starts.items()} | {
            "noise": Positive(scales.noise)
        }

    def block(
        self,
        restoring: HostOrDevice,
        friction: HostOrDevice,
        sigma: HostOrDevice,
        noise: HostOrDevice,
    ) -> Summand:
        return Summand([[0.0, 1.0], [-restoring, -friction]], [0.0, sigma], [1.0, 0.0], noise**2)
