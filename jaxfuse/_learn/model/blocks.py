"""The small processes of which every residual is a sum, and the jaxfuse model of such a sum.

Time counts the filler's steps. Each block has unit variance and a fixed time scale, so that only
its loadings on the columns have to be learned, and no search can end in a poor optimum.
"""

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._model.model import ContinuousModel
from jaxfuse._model.prior import Prior

Form: TypeAlias = Literal["decay", "smooth", "cycle"]

FASTEST = 0.3  # This time scale stands for the white noise that columns share.
LADDER = 1.5 * 4.0 ** np.arange(9)  # Mixtures of neighbours imitate the time scales between.
# For each harmonic of the shortest period, in how many periods it forgets its size and phase.
_FADES = [(1, 5, 30), (1, 3, 20), (1, 5, 30), (1, 5, 30), *[(2, 20)] * 8]
_LATER_HARMONICS = 3  # Of each longer period.


@storable
class Process(NamedTuple):
    """An Ornstein-Uhlenbeck process ("decay"), a Matérn 3/2 one ("smooth"), or a damped cycle."""

    form: Form
    timescale: float
    period: float = 0.0

    @property
    def size(self) -> int:
        return 1 if self.form == "decay" else 2

    @property
    def A(self) -> np.ndarray:
        """The drift in coordinates whose stationary covariance is I. The first state is read."""
        rate = 1 / self.timescale
        if self.form == "decay":
            return np.array([[-rate]])
        if self.form == "smooth":
            return np.array([[0, rate], [-rate, -2 * rate]])
        turn = 2 * np.pi / self.period
        return np.array([[-rate, turn], [-turn, -rate]])

    def spectrum(self, frequencies: np.ndarray, summed: bool) -> np.ndarray:
        """The spectrum of its values at whole steps or, if `summed`, of its integrals over them."""
        n, (F, G, twice) = self.size, _integrals(self)
        # The autocovariance is `variance` at lag 0, and the corner of F^(k-1) `lagged` at lag k.
        variance, lagged = (2 * twice[0, 0], G @ G) if summed else (1.0, F)
        z = np.exp(-1j * frequencies)
        if n == 1:
            tail = lagged[0, 0] / (1 - z * F[0, 0])
        else:
            determinant = (1 - z * F[0, 0]) * (1 - z * F[1, 1]) - z**2 * F[0, 1] * F[1, 0]
            tail = ((1 - z * F[1, 1]) * lagged[0, 0] + z * F[0, 1] * lagged[1, 0]) / determinant
        return np.maximum(variance + 2 * (z * tail).real, 1e-12)


@functools.lru_cache(256)
def _integrals(block: Process) -> list[np.ndarray]:
    """The transition F over one step, its integral G, and the integral of that."""
    from scipy.linalg import expm

    n = block.size
    chain = np.eye(3 * n, k=n)
    chain[:n, :n] = block.A
    return np.split(expm(chain)[:n], 3, 1)


@storable
class Factor(NamedTuple):
    """One copy of a block, and how much of it each column of its group gets."""

    block: Process
    loadings: np.ndarray


@storable
class Cluster(NamedTuple):
    """Columns that are modelled together. `noise` is the variance of each one's own white noise."""

    places: tuple[int, ...]
    factors: tuple[Factor, ...]
    noise: np.ndarray

    @property
    def states(self) -> int:
        return sum(factor.block.size for factor in self.factors)

    @property
    def variances(self) -> np.ndarray:
        return self.noise + sum(factor.loadings**2 for factor in self.factors)


def blocks_for(steps: int, periods: Sequence[float]) -> list[Process]:
    """The blocks that a record of so many steps can support. `periods` rise, and count steps."""
    blocks = [Process("decay", FASTEST)]
    blocks += [Process("decay", float(scale)) for scale in LADDER if scale <= max(steps / 2, 2)]
    blocks += [Process("smooth", float(scale)) for scale in LADDER[:4] if scale <= steps / 12]
    for rank, period in enumerate(periods):
        fades = _FADES if rank == 0 else [(5,)] * _LATER_HARMONICS
        for harmonic, scales in enumerate(fades, 1):
            if period / harmonic >= 2:
                kept = [s for s in scales if s * period <= steps / 2 or s == scales[0]]
                blocks += [Process("cycle", s * period, period / harmonic) for s in kept]
    return blocks


def model_of(clusters: Sequence[Cluster], columns: Sequence[int]) -> ContinuousModel:
    """The model whose channels are `columns`. With no blocks, it has a state that nothing reads."""
    size = max(sum(cluster.states for cluster in clusters), 1)
    A, C, noise = -np.eye(size), np.zeros((len(columns), size)), np.zeros(len(columns))
    first = 0
    for cluster in clusters:
        rows = [list(columns).index(place) for place in cluster.places]
        noise[rows] = cluster.noise
        for block, loadings in cluster.factors:
            A[first : first + block.size, first : first + block.size] = block.A
            C[rows, first] = loadings
            first += block.size
    with jax.enable_x64(True):
        prior = Prior(np.zeros(size), np.eye(size))
        return ContinuousModel.from_covariances(A, -(A + A.T), C, np.diag(noise), prior=prior)
