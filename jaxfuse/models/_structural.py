"""The parts of a structural time series: noise, a mean, and what wanders without limit."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxfuse._base import checks
from jaxfuse._identify.parameters import Positive, is_constrained
from jaxfuse.models._component import Block, Component
from jaxfuse.models._scales import Scales


class Noise(Component):
    """White noise on the channel: D = `sigma`.

    For samples that is each one's standard deviation. For totals and increments it is that of the
    noise gathered in one unit of time.
    """

    time: ClassVar[str] = "either"
    in_signal: ClassVar[bool] = False

    def __init__(self, *, sigma: Any = None, name: Any = "noise") -> None:
        self.declare(name, sigma=sigma)

    def guess(self, scales: Scales) -> dict[str, Any]:
        return {"sigma": Positive(scales.noise)}

    def block(self, sigma: Any) -> Block:
        return Block(R=sigma**2)


class Constant(Component):
    """A fixed `mean`, for models whose other parts settle about zero."""

    time: ClassVar[str] = "either"
    random: ClassVar[bool] = False
    signed: ClassVar[tuple[str, ...]] = ("mean",)

    def __init__(self, *, mean: Any = None, name: Any = "constant") -> None:
        self.declare(name, mean=mean)

    def guess(self, scales: Scales) -> dict[str, Any]:
        return {"mean": scales.mean if abs(scales.mean) > scales.std / 100 else scales.std / 100}

    def block(self, mean: Any) -> Block:
        return Block(offset=mean)


class Level(Component):
    """A random walk from an unknown start: dx = `sigma` dw."""

    def __init__(self, *, sigma: Any = None, name: Any = "level") -> None:
        self.declare(name, sigma=sigma)

    def guess(self, scales: Scales) -> dict[str, Any]:
        return {"sigma": _wander(scales)}

    def block(self, sigma: Any) -> Block:
        return Block([[0.0]], [sigma], [1.0], diffuse=True)


class Trend(Component):
    """A level whose slope is a random walk of strength `sigma`. Both start unknown.

    The level also wanders by itself, with strength `level_sigma`: the local linear trend. Hold that
    at zero for a cubic spline.
    """

    def __init__(self, *, sigma: Any = None, level_sigma: Any = None, name: Any = "trend") -> None:
        self.declare(name, sigma=sigma, level_sigma=level_sigma)

    def guess(self, scales: Scales) -> dict[str, Any]:
        slope = scales.std / (4 * scales.memory) ** 1.5
        return {"sigma": Positive(slope), "level_sigma": _wander(scales)}

    def block(self, sigma: Any, level_sigma: Any) -> Block:
        B = [[level_sigma, 0.0], [0.0, sigma]]
        return Block([[0.0, 1.0], [0.0, 0.0]], B, [1.0, 0.0], diffuse=True)


class Seasonal(Component):
    """A cycle of this `period`: a sum of `harmonics` sinusoids of unknown amplitude and phase.

    The coefficients of each wander as random walks of strength `sigma`; zero keeps the shape fixed.
    On an even grid, keep `harmonics` below half the number of rows in a period.
    """

    harmonics: int = eqx.field(static=True)

    def __init__(
        self, period: Any, harmonics: Any = 1, *, sigma: Any = None, name: Any = "seasonal"
    ) -> None:
        self.harmonics = checks.require_count("harmonics", harmonics)
        self.declare(name, period=period, sigma=sigma)

    def guess(self, scales: Scales) -> dict[str, Any]:
        period = dict(self.given).get("period", scales.period)
        period = period.value if is_constrained(period) else period
        sigma = scales.std / np.sqrt(100 * period * self.harmonics)
        return {"period": Positive(period), "sigma": Positive(sigma)}

    def block(self, period: Any, sigma: Any) -> Block:
        turns = np.kron(np.diag(np.arange(1, self.harmonics + 1)), [[0.0, 1.0], [-1.0, 0.0]])
        A = jnp.asarray(2 * math.pi * turns, period.dtype) / period
        B = sigma * jnp.eye(len(A), dtype=A.dtype)
        return Block(A, B, [1.0, 0.0] * self.harmonics, diffuse=True)


def _wander(scales: Scales) -> Positive:
    return Positive(scales.std / math.sqrt(4 * scales.memory))
