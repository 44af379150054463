"""The log-likelihood's gradient in a constant model's matrices, for loops that run on the host."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.compiling import compiled
from jaxfuse._base.faults import is_traced
from jaxfuse._estimate.smooth import log_likelihood
from jaxfuse._model.model import ContinuousModel, DiscreteModel, Model
from jaxfuse._model.prior import Prior
from jaxfuse._record.record import Record, require_record

Result = TypeVar("Result")
Block: TypeAlias = np.ndarray | Array


class Matrices(NamedTuple):
    """A constant model in two blocks, or the slopes of a function of one.

    Attributes:
        gains: [[A, state_offset, Bu], [C, output_offset, Du]], which multiplies (x, 1, u).
        noise: [[Q, S], [S', R]].
        mean, cov: the prior.
    """

    gains: Block
    noise: Block
    mean: Block
    cov: Block

    def coefficients(self, correlated: bool = True) -> dict[str, Block]:
        """The arguments of `from_covariances`. S is left out unless the noises are `correlated`."""
        n, gains, noise = len(self.mean), self.gains, self.noise
        parts = {"A": gains[:n, :n], "C": gains[n:, :n], "Q": noise[:n, :n], "R": noise[n:, n:]}
        parts |= {"state_offset": gains[:n, n], "output_offset": gains[n:, n]}
        if gains.shape[1] > n + 1:
            parts |= {"Bu": gains[:n, n + 1 :], "Du": gains[n:, n + 1 :]}
        return parts | ({"S": noise[:n, n:]} if correlated else {})


class Flavour(NamedTuple):
    """What `Matrices` leave unsaid about their model."""

    continuous: bool
    correlated: bool
    diffuse: tuple[bool, ...] | None = None

    def model(self, matrices: Matrices) -> Model:
        cls = ContinuousModel if self.continuous else DiscreteModel
        prior = Prior(matrices.mean, matrices.cov, self.diffuse)
        return cls.from_covariances(**matrices.coefficients(self.correlated), prior=prior)


def likelihood_slopes(
    flavour: Flavour, matrices: Matrices, record: Record
) -> tuple[Float[Array, ""], Matrices]:
    """The log-likelihood of all the paths, and its slopes. Those in a covariance are symmetric."""
    value, slopes = jax.value_and_grad(lambda at: log_likelihood(flavour.model(at), record).sum())(
        matrices
    )
    noise, cov = ((slope + slope.T) / 2 for slope in (slopes.noise, slopes.cov))
    return value, slopes._replace(noise=noise, cov=cov)


def on_the_host(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, compiled, with its results as NumPy arrays."""
    return lambda *arguments: jax.tree.map(np.asarray, compiled(function)(*arguments))


def require_concrete(record: Record, caller: str) -> None:
    require_record(record)
    if is_traced(record) or not checks.on_host(record.values):
        raise ValueError(
            f"record is traced, or spread over devices, but {caller} loops on the host. Call it "
            "outside jit, vmap and grad. For a traced fit, use fit."
        )


def exact_values(record: Record) -> np.ndarray:
    """The readings in float64, with NaN at the gaps."""
    low = 0 if record.low is None else np.asarray(record.low, float)
    return np.where(np.asarray(record.observed), np.asarray(record.values, float) + low, np.nan)
