"""Linear stochastic models in continuous and discrete time."""

import copy
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfuse._base import checks
from jaxfuse._base.linalg import root
from jaxfuse._base.pickles import storable
from jaxfuse._model.coefficients import (
    AXES,
    Coefficient,
    Shapes,
    check_coefficients,
    check_jumps,
    joint_covariance,
    value_at,
    widest_float,
)
from jaxfuse._model.prior import Prior, resolve_prior
from jaxfuse._model.transfer import transfer

Kind = TypeVar("Kind", bound=Any)


class Model(eqx.Module):
    """What `ContinuousModel` and `DiscreteModel` share. Build one of those."""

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
    _prior_word: str | None = eqx.field(static=True)

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any,
        *,
        Bu: Any = None,
        Du: Any = None,
        state_offset: Any = None,
        output_offset: Any = None,
        prior: Any = "stationary",
        jumps: Any = None,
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
        concrete = not self._function_shapes and checks.on_host(*checked.values())
        if concrete and checks.is_vouched(self.start):
            checks.vouch_for(self)

    @classmethod
    def from_covariances(
        cls: type[Kind], A: Any, Q: Any, C: Any, R: Any, S: Any = None, **keywords: Any
    ) -> Kind:
        """The model with Q = BB', R = DD' and S = BD'. The keywords are those of the class."""
        return cls(A, Covariances({"Q": Q, "R": R, "S": S}), C, None, **keywords)

    @property
    def prior(self) -> Prior | str:
        return self._prior_word or self.start

    @property
    def coefficients(self) -> dict[str, Any]:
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
        return self._noise("B")

    @property
    def D(self) -> Coefficient:
        return self._noise("D")

    @property
    def Q(self) -> Coefficient:
        return self._noise("Q")

    @property
    def R(self) -> Coefficient:
        return self._noise("R")

    @property
    def S(self) -> Coefficient:
        return self._noise("S")

    def transfer(self, z: Any) -> Complex[Array, "..."]:
        """W(z) = C (zI - A)⁻¹ B + D of a constant model, shaped `(*z.shape, m, p)`."""
        return transfer(self, z)

    def _noise(self, name: str) -> Coefficient:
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

    def __call__(self, t: Any) -> Float[Array, "..."]:
        return getattr(frozen(self.model, jnp.asarray(t, widest_float(self)), None), self.name)


def _shape(model: Model, name: str) -> tuple[int, ...]:
    coefficient = getattr(model, name)
    return dict(model._function_shapes)[name] if callable(coefficient) else coefficient.shape


def input_count(model: Model) -> int:
    """k, the number of inputs."""
    given = model.coefficients
    return next((_shape(model, name)[-1] for name in ("Bu", "Du") if name in given), 0)


def has_functions(model: Model) -> bool:
    return any(map(callable, model.coefficients.values()))


def stacks_of(model: Model) -> dict[str, Any]:
    """The coefficients that have one entry a row."""
    arrays = {name: x for name, x in model.coefficients.items() if not callable(x)}
    return {name: x for name, x in arrays.items() if x.ndim > len(AXES[name])}


def with_dtype(model: Kind, dtype: Any) -> Kind:
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, model)


def frozen(model: Model, t: Any, entry: Any) -> Model:
    """The model with its functions read at t, and its stacks at `entry` unless that is None."""
    model = copy.copy(with_dtype(model, t.dtype))
    values: dict[str, Any] = {
        name: value_at(name, x, t, entry) for name, x in model.coefficients.items()
    }
    values["noise"] = {name: values.pop(name) for name in model.noise}
    for name, value in values.items():
        object.__setattr__(model, name, value)
    return model


class Covariances:
    """Carries the arguments of `from_covariances` through the constructor."""

    def __init__(self, parts: dict[str, Any]) -> None:
        self.parts = parts


class ContinuousModel(Model):
    """A model in continuous time.

        dx = (A x + Bu u + state_offset) dt + B dw
        dy = (C x + Du u + output_offset) dt + D dw

    Each coefficient is a constant, a stack with one entry a row, or a function of t written with
    `jax.numpy`. Entry k of a stack holds from row k to row k + 1, and for a sample at row k.
    `jumps` lists the times at which a function is not smooth. `prior` is the state at the first
    row: `"stationary"`, `"diffuse"` or a `Prior`.

    >>> import jaxfuse as jf
    >>> model = jf.ContinuousModel([[-1.0]], [[2.0, 0.0]], [[1.0]], [[0.0, 0.5]])
    >>> model.Q.tolist(), model.R.tolist()
    ([[4.0]], [[0.25]])
    """

    continuous: ClassVar[bool] = True


class DiscreteModel(Model):
    """A model in discrete time.

        x(k+1) = A x(k) + Bu u(k) + state_offset + B w(k)
        y(k)   = C x(k) + Du u(k) + output_offset + D w(k)

    Each coefficient is a constant or a stack with one entry a row. `prior` is the state at the
    first row: `"stationary"`, `"diffuse"` or a `Prior`.

    >>> import jaxfuse as jf
    >>> jf.DiscreteModel.from_covariances([[1.0]], [[0.1]], [[1.0]], [[2.0]], prior="diffuse").prior
    'diffuse'
    """

    continuous: ClassVar[bool] = False


def require_model(model: Any) -> None:
    if not isinstance(model, ContinuousModel | DiscreteModel):
        advice = " Its .mirrored() is one." if hasattr(model, "mirrored") else ""
        raise ValueError(
            "model must be a ContinuousModel or a DiscreteModel, but is a "
            f"{type(model).__name__}.{advice}"
        )
