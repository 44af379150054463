"""What hidden stretches taught about a column: which fills to mix, and how wide its band is."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxfuse._base.pickles import storable

LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])  # The quantiles are measured at these.


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


_NORMAL = np.array([normal_quantile(level) for level in LEVELS])


@storable
class Calibration(NamedTuple):
    """A share or a power that is absent from the end of its tuple is zero."""

    # Of the straight line, that about the profile, similar days, and the network of columns.
    shares: tuple[float, ...] = (0.0, 0.0)
    roughness: float = 1.0  # The usual squared change of the residual from reading to reading.
    powers: tuple[float, ...] = (0.0, 0.0, 0.0)
    quantiles: tuple[float, ...] = tuple(_NORMAL.tolist())
    rest_std: float | None = None  # Of a reading while the column rests, in warped units.
    network: tuple[float, ...] = ()  # The weight of each column at each lag, if that has a share.
    capped: bool = False  # Whether the model's fill stays under the line about the profile.

    def quantile(self, level: float) -> float:
        """How many adjusted standard deviations hold the share `level` of the errors."""
        normal = normal_quantile(level)
        if normal > _NORMAL[-1]:
            return self.quantiles[-1] * normal / _NORMAL[-1]
        return float(np.interp(normal, [0, *_NORMAL], [0, *self.quantiles]))

    def std_factor(self) -> float:
        """A standard deviation is the 95% band over 1.96, so it too holds as often as it says."""
        return self.quantile(0.95) / 1.96

    def widening(self, clues: np.ndarray) -> np.ndarray:
        return np.exp(clues[:, : len(self.powers)] @ np.array(self.powers))
