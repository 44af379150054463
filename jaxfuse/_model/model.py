"""Linear stochastic models in continuous and discrete time."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self, TypedDict, Unpack, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Complex, Float

from jaxfuse._base.linalg import root
from jaxfuse._base.loop import Index
from jaxfuse._base.memo import once_for_each
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice, Numbers, Tree
from jaxfuse._model.coefficients import (
    AXES,
    Coefficient,
    CoefficientLike,
    Shapes,
    check_coefficients,
    check_jumps,
    joint_covariance,
    value_at,
    widest_float,
)
from jaxfuse._model.prior import Prior, PriorLike, resolve_prior
from jaxfuse._model.transfer import Points, transfer


class ModelKeywords(TypedDict, total=False):
    """The keywords of a model's constructor."""

    Bu: CoefficientLike | None
    Du: CoefficientLike | None
    state_offset: CoefficientLike | None
    output_offset: CoefficientLike | None
    prior: PriorLike
    jumps: Numbers | None


class Model(eqx.Module):
    """What `ContinuousModel` and `DiscreteModel` share. Build one of those, and annotate with this.

    Attributes:
        A: the state's own dynamics. Like every coefficient, it is an array or a function of t,
            whichever was given. `B`, `C`, `D`, `Q`, `R` and `S` are always there too, and `Bu`,
            `Du`, `state_offset` and `output_offset` are None unless they were given.
        states: n, the number of states.
        channels: m, the number of channels.
        continuous: whether time is continuous.

    >>> import jaxfuse as jf
    >>> model: jf.Model = jf.DiscreteModel(0.5, [[1.0, 0.0]], 1.0, [[0.0, 2.0]])
    >>> model.states, model.continuous, model.R.tolist()
    (1, False, [[4.0]])
    """

    continuous: ClassVar[bool]

    A: Coefficient
    C: Coefficient
    Bu: Coefficient | None
    Du: Coefficient | None
    state_offset: Coefficient | None
    output_offset: Coefficient | None
    start: Prior
    noise: dict[str, Coefficient]  # Either B and D, or Q, R and perhaps S: whichever was given.
    jumps: Float[Array, "..."] | None
    _function_shapes: Shapes = eqx.field(static=True)
    _prior_word: Literal["stationary", "diffuse"] | None = eqx.field(static=True)
    # Each array's number of axes when it was given. `vmap` adds more, which are then no stacks.
    _ranks: tuple[tuple[str, int], ...] = eqx.field(static=True)
    _fitted_per_path: bool = eqx.field(static=True)

    def __init__(
        self,
        A: CoefficientLike,
        B: CoefficientLike,
        C: CoefficientLike,
        D: CoefficientLike,
        *,
        Bu: CoefficientLike | None = None,
        Du: CoefficientLike | None = None,
        state_offset: CoefficientLike | None = None,
        output_offset: CoefficientLike | None = None,
        prior: PriorLike = "stationary",
        jumps: Numbers | None = None,
    ) -> None:
        noise = B.parts if isinstance(B, Covariances) else {"B": B, "D": D}
        offsets = {"state_offset": state_offset, "output_offset": output_offset}
        given = {"A": A, "C": C, **noise, "Bu": Bu, "Du": Du, **offsets}
        checked, self._function_shapes = check_coefficients(given, self.continuous)
        self.jumps = check_jumps(jumps, bool(self._function_shapes))
        self.A, self.C = checked["A"], checked["C"]
        self.Bu, self.Du = checked.get("Bu"), checked.get("Du")
        self.state_offset = checked.get("state_offset")
        self.output_offset = checked.get("output_offset")
        self.noise = {name: checked[name] for name in noise if name in checked}
        self.start = resolve_prior(prior, self.states)
        self._prior_word = prior if isinstance(prior, str) else None
        self._ranks, self._fitted_per_path = _ranks_of(checked), False

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if "_ranks" not in state:  # A pickle of version 0.1.0.
            vars(self).update(_ranks=_ranks_of(self.coefficients), _fitted_per_path=False)

    @classmethod
    def from_covariances(
        cls,
        A: CoefficientLike,
        Q: CoefficientLike,
        C: CoefficientLike,
        R: CoefficientLike,
        S: CoefficientLike | None = None,
        **keywords: Unpack[ModelKeywords],
    ) -> Self:
        """The model with these covariances of its noises, in place of their factors B and D.

        Args:
            A: `(n, n)`, as for the class.
            Q: `(n, n)`, the covariance BB' of the state's noise.
            C: `(m, n)`, as for the class.
            R: `(m, m)`, the covariance DD' of the readings' noise.
            S: `(n, m)`, the covariance BD' between the two. The default is zero.
            **keywords: those of the class, such as `prior`.

        Returns:
            The model. Its `B` and `D` are a joint factor, which is made when they are read.
        """
        return cls(A, Covariances({"Q": Q, "R": R, "S": S}), C, None, **keywords)  # pyright: ignore[reportArgumentType]

    @property
    def prior(self) -> PriorLike:
        """The `prior` as it was given."""
        return self._prior_word or self.start

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """The coefficients that were given, by name."""
        names = ("A", "C", "Bu", "Du", "state_offset", "output_offset")
        given = vars(self)  # Every call checks these, and a module's attributes are slow to read.
        return {name: given[name] for name in names if given[name] is not None} | given["noise"]

    @property
    def states(self) -> int:
        """n, the number of states."""
        return _shape(self, "A")[-1]

    @property
    def channels(self) -> int:
        """m, the number of channels."""
        return _shape(self, "C")[-2]

    @property
    def B(self) -> Coefficient:
        """How the noise enters the state, `(n, p)`."""
        return cast(Coefficient, self._noise("B"))

    @property
    def D(self) -> Coefficient:
        """How the noise enters the channels, `(m, p)`."""
        return cast(Coefficient, self._noise("D"))

    @property
    def Q(self) -> Coefficient:
        """BB', `(n, n)`."""
        return cast(Coefficient, self._noise("Q"))

    @property
    def R(self) -> Coefficient:
        """DD', `(m, m)`."""
        return cast(Coefficient, self._noise("R"))

    @property
    def S(self) -> Coefficient:
        """BD', `(n, m)`."""
        return cast(Coefficient, self._noise("S"))

    def transfer(self, z: Points) -> Complex[Array, "..."]:
        """The transfer function of a constant model, from its p noises to its channels.

        Args:
            z: a point of the complex plane, or an array of them.

        Returns:
            W(z) = C (zI - A)⁻¹ B + D, shaped `(*z.shape, m, p)`.
        """
        return transfer(self, z)

    def _noise(self, name: str) -> "Array | _Noise":
        """One of B, D, Q, R and S, from those that were given."""
        if name in self.noise:
            return self.noise[name]
        factors = {"Q": "BB", "R": "DD", "S": "BD"}.get(name, "")
        needed = (factors if "B" in self.noise else "") if factors else self.noise
        if any(callable(self.noise[part]) for part in needed):
            return _Noise(self, name)
        if not factors:
            return jnp.split(self._factor(), [self.states], -2)["BD".index(name)]
        if needed:
            a, b = (self.noise[part] for part in factors)
            dtype = np.result_type(a.dtype, b.dtype)
            return jnp.matmul(a.astype(dtype), b.astype(dtype).mT, precision="highest")
        return jnp.zeros((self.states, self.channels), widest_float(self))

    def _factor(self) -> Float[Array, "... noises noises"]:
        joint = joint_covariance(jnp, self.Q, self.S, self.R)
        return jnp.moveaxis(root(jnp.moveaxis(joint, (-2, -1), (0, 1))), (0, 1), (-2, -1))


@storable
class _Noise(eqx.Module):
    """B, D, Q, R or S as a function of t, made from those that were given."""

    model: Model
    name: str = eqx.field(static=True)

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        return getattr(frozen(self.model, jnp.asarray(t, widest_float(self)), None), self.name)


def _shape(model: Model, name: str) -> tuple[int, ...]:
    coefficient = getattr(model, name)
    return dict(model._function_shapes)[name] if callable(coefficient) else coefficient.shape


def _ranks_of(coefficients: dict[str, Coefficient]) -> tuple[tuple[str, int], ...]:
    return tuple(sorted((name, x.ndim) for name, x in coefficients.items() if eqx.is_array(x)))


class Dimensions(NamedTuple):
    """What a record has to match."""

    states: int
    channels: int
    inputs: int
    stacks: dict[str, tuple[int, ...]]  # The shape of each coefficient that has one entry a row.
    batch: tuple[int, ...]  # The axes that `vmap` has put in front of every array, if it has.
    functions: bool  # Whether any coefficient is a function of t.


@once_for_each
def dimensions_of(model: Model) -> Dimensions:
    given = model.coefficients
    shapes = {name: x.shape for name, x in given.items() if not callable(x)}
    batches = {shapes.get(name, ())[:-rank] for name, rank in model._ranks}
    return Dimensions(
        model.states,
        model.channels,
        next((_shape(model, name)[-1] for name in ("Bu", "Du") if name in given), 0),
        {name: shape for name, shape in shapes.items() if len(shape) > len(AXES[name])},
        batches.pop() if len(batches) == 1 else (),
        len(shapes) < len(given),
    )


def as_fitted_per_path(model: Model) -> Model:
    """A batch of models, marked as having one for each path, and not one for each row."""
    model = copy.copy(model)
    object.__setattr__(model, "_fitted_per_path", True)
    return model


def is_fitted_per_path(model: Model) -> bool:
    return model._fitted_per_path


def input_count(model: Model) -> int:
    """k, the number of inputs."""
    return dimensions_of(model).inputs


def has_functions(model: Model) -> bool:
    return dimensions_of(model).functions


def stacks_of(model: Model) -> dict[str, Coefficient]:
    """The coefficients that have one entry a row."""
    return {name: model.coefficients[name] for name in dimensions_of(model).stacks}


def with_dtype(model: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, model)


def frozen(model: Model, t: Float[Array, ""], entry: Index | None) -> Model:
    """The model with its functions read at t, and its stacks at `entry` unless that is None."""
    model = with_dtype(model, t.dtype)
    given = model.coefficients
    return with_coefficients(model, {name: value_at(name, given[name], t, entry) for name in given})


def with_coefficients(model: Model, changes: Mapping[str, HostOrDevice]) -> Model:
    """The model with some of the coefficients that it was given replaced, and not checked."""
    model = copy.copy(model)
    values: dict[str, object] = {**model.coefficients, **changes}
    values["noise"] = {name: values.pop(name) for name in model.noise}
    for name, value in values.items():
        object.__setattr__(model, name, value)
    return model


class Covariances:
    """Carries the arguments of `from_covariances` through the constructor."""

    def __init__(self, parts: dict[str, CoefficientLike | None]) -> None:
        self.parts = parts


class ContinuousModel(Model):
    """A model in continuous time.

        dx = (A x + Bu u + state_offset) dt + B dw
        dy = (C x + Du u + output_offset) dt + D dw

    Each coefficient is a constant, a stack with one entry a row, or a function of t written with
    `jax.numpy`. Entry k of a stack holds from row k to row k + 1, and for a sample at row k.

    Args:
        A: `(n, n)`, for n states. A number stands for a 1 × 1 matrix, here and below.
        B: `(n, p)`, for p independent noises of unit variance.
        C: `(m, n)`, for m channels.
        D: `(m, p)`. To give covariances in place of B and D, use `from_covariances`.
        Bu: `(n, k)`, for the k inputs of a record.
        Du: `(m, k)`.
        state_offset: `(n,)`.
        output_offset: `(m,)`.
        prior: the state at the first row: `"stationary"`, `"diffuse"` or a `Prior`.
        jumps: the times at which a function of t is not smooth.

    >>> import jaxfuse as jf
    >>> model = jf.ContinuousModel([[-1.0]], [[2.0, 0.0]], [[1.0]], [[0.0, 0.5]])
    >>> model.Q.tolist(), model.R.tolist()
    ([[4.0]], [[0.25]])
    """

    continuous: ClassVar[bool] = True
    if TYPE_CHECKING:  # Otherwise a type checker invents a dataclass's constructor.
        __init__ = Model.__init__


class DiscreteModel(Model):
    """A model in discrete time.

        x(k+1) = A x(k) + Bu u(k) + state_offset + B w(k)
        y(k)   = C x(k) + Du u(k) + output_offset + D w(k)

    Each coefficient is a constant or a stack with one entry a row.

    Args:
        A: `(n, n)`, for n states. A number stands for a 1 × 1 matrix, here and below.
        B: `(n, p)`, for p independent noises of unit variance.
        C: `(m, n)`, for m channels.
        D: `(m, p)`. To give covariances in place of B and D, use `from_covariances`.
        Bu: `(n, k)`, for the k inputs of a record.
        Du: `(m, k)`.
        state_offset: `(n,)`.
        output_offset: `(m,)`.
        prior: the state at the first row: `"stationary"`, `"diffuse"` or a `Prior`.
        jumps: only for a `ContinuousModel`.

    >>> import jaxfuse as jf
    >>> jf.DiscreteModel.from_covariances([[1.0]], [[0.1]], [[1.0]], [[2.0]], prior="diffuse").prior
    'diffuse'
    """

    continuous: ClassVar[bool] = False
    if TYPE_CHECKING:
        __init__ = Model.__init__


def require_model(model: object) -> None:
    if hasattr(model, "family"):
        raise ValueError(
            f"This function takes only linear Gaussian models, but model is a "
            f"{type(model).__name__}. smooth, impute, log_likelihood, forward_filter, sample, "
            "simulate, fit, diagnose and forecast take it."
        )
    if not isinstance(model, ContinuousModel | DiscreteModel):
        advice = " Its .mirrored() is one." if hasattr(model, "mirrored") else ""
        raise ValueError(
            "model must be a ContinuousModel or a DiscreteModel, but is a "
            f"{type(model).__name__}.{advice}"
        )
