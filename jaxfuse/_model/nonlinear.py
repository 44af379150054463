"""Models whose dynamics or readings are not linear in the state."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.types import Numbers
from jaxfuse._model.approximate import ApproximateModel
from jaxfuse._model.coefficients import as_pytree, widest_float
from jaxfuse._model.prior import Prior, resolve_prior
from jaxfuse.families._base import Family, check_families

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver

State: TypeAlias = Float[Array, " n"]
Inputs: TypeAlias = Float[Array, " k"]
Time: TypeAlias = Float[Array, ""]
Function: TypeAlias = Callable[[State, Inputs, Time], Numbers]

_FUNCTIONS = ("dynamics", "reading", "Q", "R")


class NonlinearModel(ApproximateModel):
    """A model whose dynamics and readings are any smooth functions of the state.

        x(k+1) = dynamics(x, u, t) + noise of covariance Q, or with `continuous=True`,
        dx     = dynamics(x, u, t) dt + noise of covariance Q dt
        y      = reading(x, u, t) + noise of covariance R

    Each function is written with `jax.numpy`, or is an Equinox module. It gets the state `(n,)`,
    the row's inputs `(k,)`, which are empty if the record has none, and the time, which is the
    row's number if the record has none.

    Args:
        dynamics: the next state or, in continuous time, its rate: `(n,)`.
        reading: the signal of each channel: `(m,)`. Every channel is a sample.
        Q: `(n, n)`, or a function of `(x, u, t)`. It may be singular or zero.
        R: `(m, m)`, or such a function. Leave it out if every channel has a family.
        prior: a `Prior` with a mean and a cov. A diffuse state's mean is where the search starts.
        continuous: whether time is continuous. diffrax then solves for each step between rows.
        angles: the numbers of the channels that are angles in radians, and so wrap at 2π.
        family: one of `jaxfuse.families`, or one for each channel, in place of Gaussian noise.
        solver: an adaptive solver of diffrax's, such as `Kvaerno5()` for stiff dynamics.
        max_rounds: how many Gauss-Newton steps the smoother may take.

    Attributes:
        states: n, the number of states.
        channels: m, the number of channels, or None if R is not a matrix.

    >>> import jax.numpy as jnp, jaxfuse as jf
    >>> still, cube = lambda x, u, t: x, lambda x, u, t: x**3
    >>> model = jf.NonlinearModel(still, cube, Q=0.0, R=1e-4, prior=jf.Prior(1.0, 1.0))
    >>> round(float(jf.smooth(model, jf.Record([8.0, 8.0])).mean[0, 0]), 3)
    2.0
    """

    dynamics: Function
    reading: Function
    Q: Float[Array, "*_batch n n"] | Function
    R: Float[Array, "*_batch m m"] | Function | None
    start: Prior
    family: tuple[Family, ...] | None
    solver: "AbstractAdaptiveSolver | None"
    continuous: bool = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    max_rounds: int = eqx.field(static=True)

    def __init__(
        self,
        dynamics: Function,
        reading: Function,
        Q: Numbers | Function,
        R: Numbers | Function | None = None,
        *,
        prior: Prior,
        continuous: bool = False,
        angles: int | Sequence[int] | np.ndarray = (),
        family: Family | Sequence[Family] | None = None,
        solver: "AbstractAdaptiveSolver | None" = None,
        max_rounds: int = 500,
    ) -> None:
        for name, function in (("dynamics", dynamics), ("reading", reading)):
            if not callable(function):
                raise ValueError(
                    f"{name} must be a function of (x, u, t), but is a {type(function).__name__}."
                )
        if R is None and family is None:
            raise ValueError("R is missing. Give the covariance of the readings, or a family.")
        checks.require_flag("continuous", continuous)
        if solver is not None and not continuous:
            raise ValueError("solver would be ignored in discrete time. Pass continuous=True.")
        self.dynamics, self.reading = as_pytree(dynamics), as_pytree(reading)
        self.Q, self.R = _covariance("Q", Q), None if R is None else _covariance("R", R)
        self.start, self.continuous, self.solver = _start(prior), bool(continuous), solver
        if not callable(self.Q) and len(self.Q) != self.states:
            raise ValueError(
                f"Q has shape {self.Q.shape}, but the prior's mean has {self.states} states. Give "
                "it the shape (states, states)."
            )
        listed = np.atleast_1d(angles)
        if listed.ndim > 1 or (listed.size and (listed.dtype.kind not in "iu" or listed.min() < 0)):
            raise ValueError(f"angles must list channels by number, from 0, but is {angles!r}.")
        self.angles = tuple(listed.tolist())
        self.family = None if family is None else check_families(family, self.channels)
        self.max_rounds = checks.require_count("max_rounds", max_rounds)

    @property
    def prior(self) -> Prior:
        """The distribution of the state at the first row."""
        return self.start

    @property
    def states(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        """n, the number of states."""
        assert self.start.mean is not None
        return self.start.mean.shape[-1]

    @property
    def channels(self) -> int | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        """m, the number of channels. None if R is not a matrix, since `reading` then decides."""
        return None if self.R is None or callable(self.R) else self.R.shape[-1]

    @property
    def _fitted_per_path(self) -> bool:
        return bool(batch_of(self))


def _covariance(name: str, given: Numbers | Function) -> Float[Array, "size size"] | Function:
    if callable(given):
        return as_pytree(given)
    cov = checks.numbers(name, given)
    cov = cov.reshape(1, 1) if cov.ndim == 0 else cov
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or cov.size == 0:
        raise ValueError(
            f"{name} has shape {cov.shape}. Give a square matrix, such as np.diag(variances), or a "
            "function of (x, u, t) that returns one."
        )
    checks.require_finite(name, cov)
    checks.require_covariance(name, cov, "Pass a matrix of the form L @ L.T.")
    return checks.to_jax(cov)


def _start(prior: Prior) -> Prior:
    if not isinstance(prior, Prior) or prior.mean is None:
        raise ValueError(
            "prior must be a Prior with a mean, since a nonlinear model is first linearised there. "
            "For unknown states, give a guess and mark them: Prior(guess, cov, diffuse=[...])."
        )
    n = len(prior.mean)
    resolve_prior(prior, n, "its mean")
    if prior.cov is not None:
        return prior
    if not all(prior.diffuse or (False,)):
        raise ValueError("prior needs a cov, since a nonlinear model has no stationary default.")
    return Prior(prior.mean, np.zeros((n, n), prior.mean.dtype), prior.diffuse)


def value_of(model: NonlinearModel, name: str, x: State, u: Inputs, t: Time) -> Array:
    """One of the model's four functions at a row, or the matrix that was given in its place."""
    function, rank = getattr(model, name), 2 if name in ("Q", "R") else 1
    try:
        value = jnp.asarray(function(x, u, t) if callable(function) else function)
    except (TypeError, ValueError, IndexError) as error:
        inputs = f"u {u.shape}" if u.size else "u is empty, since the record has no inputs"
        raise ValueError(
            f"{name} must be a function of (x, u, t) that JAX can trace: write it with jax.numpy, "
            f"and with jnp.where in place of `if`. Here x has shape {x.shape}, and {inputs}. It "
            f"raised: {error}"
        ) from error
    value = value.reshape(value.shape or (1,) * rank)
    size = len(x) if name in ("dynamics", "Q") else len(value)
    if value.shape != (size,) * rank or value.dtype.kind == "c":
        axes = ", ".join([f"{size} states" if name in ("dynamics", "Q") else "channels"] * rank)
        raise ValueError(
            f"{name}(x, u, t) is {value.dtype} of shape {value.shape}. Return real numbers in the "
            f"shape ({axes})."
        )
    return value.astype(x.dtype)


def _blank_row(model: NonlinearModel, inputs: int, dtype: DTypeLike) -> tuple[State, Inputs, Time]:
    return jnp.zeros(model.states, dtype), jnp.zeros(inputs, dtype), jnp.zeros((), dtype)


def channels_of(model: NonlinearModel, inputs: int) -> int:
    """m, for a record with so many inputs. This checks `reading` against R."""

    def signal_and_noise(one: NonlinearModel) -> list[Array]:
        row = _blank_row(one, inputs, widest_float(one))
        return [value_of(one, name, *row) for name in ("reading", "R")[: 1 + (one.R is not None)]]

    for _ in batch_of(model):
        signal_and_noise = eqx.filter_vmap(signal_and_noise)
    m, *noises = (x.shape[-1] for x in eqx.filter_eval_shape(signal_and_noise, model))
    if noises and noises != [m]:
        raise ValueError(
            f"reading has {m} channels, but R has {noises[0]}. Give R the shape ({m}, {m})."
        )
    return m


def batch_of(model: NonlinearModel) -> tuple[int, ...]:
    """The axes that `vmap` has put in front of every array, if it has."""
    assert model.start.mean is not None
    return model.start.mean.shape[:-1]


def with_open_closures(model: NonlinearModel, inputs: int, dtype: DTypeLike) -> NonlinearModel:
    """The model with all that its functions close over as leaves, for `vmap` and derivatives."""
    row, names = (
        _blank_row(model, inputs, dtype),
        [x for x in _FUNCTIONS if callable(vars(model)[x])],
    )

    def opened(name: str) -> Function:
        return eqx.filter_closure_convert(lambda x, u, t: value_of(model, name, x, u, t), *row)

    return eqx.tree_at(lambda m: [getattr(m, x) for x in names], model, list(map(opened, names)))
