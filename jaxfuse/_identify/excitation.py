"""How well the inputs excite each frequency, and what is unknown of the response where they do not.

A model of a given order ties the frequencies together, so its band stays narrow even where nothing
was seen. The check is a model error model, in Ljung's words: a short impulse response fitted to the
residuals, with the parameters of one more state. Its variance at each frequency follows from the
inputs alone, and is without bound unless they are persistently exciting of that order.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfuse._identify.even import cells_of
from jaxfuse._identify.scaled import Runs

WEAK = 10  # A frequency is weakly excited if white noise would give it this many times the power.
RIDGE = 1e-12  # The least power along any direction, so that the variances stay finite.
MOST_CELLS = 100_000


class Excitation(NamedTuple):
    """The covariance of the lagged inputs."""

    products: Float[np.ndarray, "k lags k lags"]

    @classmethod
    def of(cls, runs: Runs, order: int) -> "Excitation":
        cells = cells_of(runs, 1.0, MOST_CELLS)
        lags = min(2 * order + 2, cells.age.max() // 2 + 1)
        past = cells.inputs[np.flatnonzero(cells.age >= lags - 1)[:, None] - np.arange(lags)]
        past = (past - past.mean(0)).swapaxes(1, 2)
        return cls(np.tensordot(past, past, (0, 0)) / len(past))

    def alone(self, j: int) -> "Excitation":
        return Excitation(self.products[j : j + 1, :, j : j + 1])

    def shortfall(self, frequencies: Float[np.ndarray, " F"]) -> Float[np.ndarray, "F k"]:
        """The variance from one reading of unit noise, beyond what a weak excitation leaves."""
        k, lags = self.products.shape[:2]
        powers, axes = np.linalg.eigh(self.products.reshape(k * lags, -1))
        waves = np.exp(1j * np.outer(frequencies, np.arange(lags)))
        shares = np.abs(np.einsum("fl,kla->fka", waves, axes.reshape(k, lags, -1))) ** 2
        return np.maximum(shares @ (1 / np.maximum(powers, RIDGE)) - WEAK * lags, 0)
