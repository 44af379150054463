"""A linear model whose readings are not Gaussian."""

# Equinox lets a field or a property implement an `AbstractVar`.
# pyright: reportIncompatibleVariableOverride=false

from collections.abc import Sequence
from numbers import Real
from typing import Literal, TypeAlias, get_args

import equinox as eqx
import jax
import numpy as np

from jaxfuse._base import checks
from jaxfuse._model.approximate import ApproximateModel
from jaxfuse._model.model import ContinuousModel, DiscreteModel, Model, is_fitted_per_path
from jaxfuse._model.prior import Prior
from jaxfuse.families import Family, Gaussian
from jaxfuse.families._base import check_families

Approximation: TypeAlias = Literal["ep", "laplace"]


class GeneralisedModel(ApproximateModel):
    """A linear model of the state, with readings that are counts, have outliers or meet limits.

    Args:
        linear: a `ContinuousModel` or a `DiscreteModel`. Its output without noise is the *signal*.
            Its R must be zero on a channel that has a family.
        family: how a reading depends on its signal: one of `jf.families` for all the channels, or a
            list with one for each. Only `Gaussian()` may go with a total or an increment.
        approximation: `"ep"`, expectation propagation, matches the posterior's mean and variance.
            `"laplace"` takes its mode and the curvature there.
        max_rounds: the most rounds, each a pass of the smoother, that the loop may take.
        tolerance: it has converged when no reading would move it by this many standard deviations.
            The default is 1e-7, or 0.001 for EP with log-concave built-in families on a path of
            over 5,000 entries. A derivative always takes 1e-7 or less.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 0.0, prior="diffuse")
    >>> model = jf.GeneralisedModel(level, jf.families.Poisson())
    >>> round(float(jf.impute(model, jf.Record([30, None, 50])).mean[1, 0]), 1)
    40.0
    """

    linear: Model
    family: tuple[Family, ...]
    approximation: Approximation = eqx.field(static=True)
    max_rounds: int = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)

    def __init__(
        self,
        linear: Model,
        family: Family | Sequence[Family],
        approximation: Approximation = "ep",
        *,
        max_rounds: int = 300,
        tolerance: float | None = None,
    ) -> None:
        if not isinstance(linear, ContinuousModel | DiscreteModel):
            raise ValueError(
                "linear must be a ContinuousModel or a DiscreteModel, but is a "
                f"{type(linear).__name__}."
            )
        checks.require_word("approximation", approximation, get_args(Approximation))
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
            raise ValueError(f"tolerance must be a number between 0 and 1, but is {tolerance!r}.")
        self.linear, self.family = linear, check_families(family, linear.channels)
        self.approximation, self.tolerance = approximation, tolerance and float(tolerance)
        self.max_rounds = checks.require_count("max_rounds", max_rounds)
        noise = linear.noise.get("R", linear.noise.get("D"))
        if isinstance(noise, jax.Array) and checks.on_host(noise):
            noisy = np.moveaxis(np.asarray(noise) != 0, -2, 0).reshape(self.channels, -1).any(1)
            problem = (
                "has a family, which is all its noise. Set its row of R, or of D, to zero, and "
                "leave Noise() out of a ready-made model."
            )
            has_family = np.array([not isinstance(one, Gaussian) for one in self.family])
            checks.refuse("channel", noisy & has_family, problem)

    @property
    def continuous(self) -> bool:
        """Whether time is continuous."""
        return self.linear.continuous

    @property
    def states(self) -> int:
        """n, the number of states."""
        return self.linear.states

    @property
    def channels(self) -> int:
        """m, the number of channels."""
        return self.linear.channels

    @property
    def start(self) -> Prior:
        """The distribution of the state at the first row."""
        return self.linear.start

    @property
    def _fitted_per_path(self) -> bool:
        return is_fitted_per_path(self.linear)
