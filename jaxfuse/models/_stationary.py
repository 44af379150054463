"""Processes in continuous time that settle about zero."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxfuse._identify.parameters import Positive
from jaxfuse.models._component import Block, Component
from jaxfuse.models._scales import Scales


class _Matern(Component):
    order: ClassVar[int]

    def guess(self, scales: Scales) -> dict[str, Any]:
        return {"std": Positive(scales.std), "timescale": Positive(scales.memory)}

    def block(self, std: Any, timescale: Any) -> Block:
        # State k is derivative k in units of the rate, so that all have about the same size.
        n = self.order
        rate = math.sqrt(2 * n - 1) / timescale
        A = np.eye(n, k=1)
        A[-1] -= [math.comb(n, k) for k in range(n)]
        gain = std * jnp.sqrt(rate * 2 ** (2 * n - 1) / math.comb(2 * n - 2, n - 1))
        return Block(rate * jnp.asarray(A, rate.dtype), [0.0] * (n - 1) + [gain], np.eye(n)[0])


class OrnsteinUhlenbeck(_Matern):
    """Covariance `std`² exp(-|t| / `timescale`), about zero."""

    order: ClassVar[int] = 1

    def __init__(self, *, std: Any = None, timescale: Any = None, name: Any = "ou") -> None:
        self.declare(name, std=std, timescale=timescale)


class Matern32(_Matern):
    """Covariance `std`² (1 + r) exp(-r), with r = √3 |t| / `timescale`."""

    order: ClassVar[int] = 2

    def __init__(self, *, std: Any = None, timescale: Any = None, name: Any = "matern32") -> None:
        self.declare(name, std=std, timescale=timescale)


class Matern52(_Matern):
    """Covariance `std`² (1 + r + r²/3) exp(-r), with r = √5 |t| / `timescale`."""

    order: ClassVar[int] = 3

    def __init__(self, *, std: Any = None, timescale: Any = None, name: Any = "matern52") -> None:
        self.declare(name, std=std, timescale=timescale)


class Oscillator(Component):
    """x'' + 2 `damping` ω x' + ω² x = white noise, with ω = 2π / `period`. x has this `std`."""

    def __init__(
        self, *, std: Any = None, period: Any = None, damping: Any = None, name: Any = "oscillator"
    ) -> None:
        self.declare(name, std=std, period=period, damping=damping)

    def guess(self, scales: Scales) -> dict[str, Any]:
        starts = {"std": scales.std, "period": scales.period, "damping": 0.3}
        return {key: Positive(value) for key, value in starts.items()}

    def block(self, std: Any, period: Any, damping: Any) -> Block:
        rate = 2 * math.pi / period
        A = [[0.0, rate], [-rate, -2 * damping * rate]]
        return Block(A, [0.0, 2 * std * jnp.sqrt(damping * rate)], [1.0, 0.0])


class PaperExample(Component):
    """The particle of Georgiou and Lindquist, seen through noise:

        dx₁ = x₂ dt,  dx₂ = -(`restoring` x₁ + `friction` x₂) dt + `sigma` dw,
        dy = x₁ dt + `noise` dv.

    In the paper they are 0.3, 0.7, 1 and 1.
    """

    def __init__(
        self,
        *,
        restoring: Any = None,
        friction: Any = None,
        sigma: Any = None,
        noise: Any = None,
        name: Any = "particle",
    ) -> None:
        self.declare(name, restoring=restoring, friction=friction, sigma=sigma, noise=noise)

    def guess(self, scales: Scales) -> dict[str, Any]:
        rate = 2 * math.pi / scales.period
        variance = max(scales.std**2 - scales.jitter**2, scales.std**2 / 100)
        starts = {"restoring": rate**2, "friction": rate, "sigma": np.sqrt(2 * variance * rate**3)}
        return {key: Positive(value) for key, value in starts.items()} | {
            "noise": Positive(scales.noise)
        }

    def block(self, restoring: Any, friction: Any, sigma: Any, noise: Any) -> Block:
        return Block([[0.0, 1.0], [-restoring, -friction]], [0.0, sigma], [1.0, 0.0], noise**2)
