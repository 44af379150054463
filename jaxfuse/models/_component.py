"""What ready-made models share: names, starts, sums, and reading each part back."""

import copy
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced
from jaxfuse._base.linalg import safe_sqrt
from jaxfuse._base.pickles import storable
from jaxfuse._estimate.result import Estimate
from jaxfuse._identify.fit import fit
from jaxfuse._identify.parameters import is_constrained
from jaxfuse._identify.result import Fit
from jaxfuse._model.model import ContinuousModel, DiscreteModel, Model
from jaxfuse._model.prior import Prior
from jaxfuse._record.record import require_record
from jaxfuse.models._scales import Scales, scales_of


class Block(NamedTuple):
    """One part's share of a model with one channel. B and C are vectors, or B is a matrix."""

    A: Any = ()
    B: Any = ()
    C: Any = ()
    R: Any = 0.0
    offset: Any = 0.0
    diffuse: bool = False


class Signal(eqx.Module):
    """One part's share of the signal: `mean` and `std`, both `(..., N)`."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]


class Structure(eqx.Module):
    """A model of one channel whose parameters are still open.

    Call it with `{part: {parameter: value}}` to get the model, so it serves as `build` in `fit`.
    """

    @property
    @abstractmethod
    def parts(self) -> tuple["Component", ...]:
        """The components, in the order of their states."""

    @property
    def continuous(self) -> bool:
        return "discrete" not in {part.time for part in self.parts}

    def __add__(self, other: Any) -> "Sum":
        if not isinstance(other, Structure):
            raise ValueError(
                f"Only ready-made models add with +, such as Level() + Noise(), but got {other!r}."
            )
        return Sum(self.parts + other.parts)

    def __call__(self, params: Any = None) -> Model:
        blocks = self._blocks({} if params is None else params)
        R, offset = sum(b.R for b in blocks), sum(b.offset for b in blocks)
        blocks = [block for block in blocks if block.C.size]
        if not blocks:  # A model needs a state, so it gets one that stays at zero.
            zero = jnp.zeros_like(R).reshape(1, 1)
            blocks = [Block(zero - float(self.continuous), zero, zero[0])]
        B = block_diag(*(block.B for block in blocks))
        return (ContinuousModel if self.continuous else DiscreteModel).from_covariances(
            block_diag(*(block.A for block in blocks)),
            jnp.matmul(B, B.T, precision="highest"),
            jnp.concatenate([block.C for block in blocks])[None],
            R,
            output_offset=offset,
            prior=Prior(diffuse=[block.diffuse for block in blocks for _ in range(len(block.C))]),
        )

    def _blocks(self, params: Any) -> list[Block]:
        names = [part.name for part in self.parts]
        if not isinstance(params, dict) or set(params) - set(names):
            raise ValueError(f"params must be a dict with keys among {names}, but is {params!r}.")
        values = [part.values(params.get(part.name, {})) for part in self.parts]
        given = [x.dtype for x in jax.tree.leaves(params) if eqx.is_inexact_array(x)]
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*given or [float]))
        pairs = zip(self.parts, values, strict=True)
        cast = lambda own: {name: jnp.asarray(x, dtype) for name, x in own.items()}  # noqa: E731
        return [_as_arrays(part.block(**cast(own)), dtype) for part, own in pairs]

    def start(self, record: Any) -> dict[str, dict[str, Any]]:
        """An `init` for `fit`, from the sizes and time scales of a concrete record."""
        self._check(record)
        scales, init = scales_of(record), {}
        share = np.sqrt(max(sum(part.random for part in self.parts), 1))
        scales = scales._replace(std=scales.std / share, jitter=scales.jitter / share)
        for part in self.parts:
            given = dict(part.given)
            guess = {name: given.get(name, x) for name, x in part.guess(scales).items()}
            own = {k: x for k, x in guess.items() if k not in given or is_constrained(x)}
            init |= {part.name: own} if own else {}
            if "timescale" in own or "period" in own:  # Twins would start on a saddle.
                scales = scales._replace(memory=scales.memory / 4, period=scales.period / 2)
        return init

    def _check(self, record: Any) -> None:
        require_record(record)
        if record.values.shape[-1] != 1:
            raise ValueError(
                f"values has shape {record.values.shape}, but a ready-made model has one channel. "
                "For many paths, pass values[..., None]; for many channels, write a build function."
            )
        if self.continuous and (record.clock is None or record.kind is None):
            raise ValueError(
                "record needs times and a kind, since this model is in continuous time: "
                "Record(values, times, kind='sample'). Row numbers will do as times."
            )

    def fit(self, record: Any, **options: Any) -> Fit:
        """`fit(self, self.start(record), record, **options)`."""
        return fit(self, self.start(record), record, **options)

    def components(self, params: Any, estimate: Any) -> dict[str, Signal]:
        """Each part's share of the signal, by name, from an estimate under `self(params)`."""
        blocks = self._blocks(params)
        states = max(sum(len(block.C) for block in blocks), 1)
        if not isinstance(estimate, Estimate) or estimate.mean.shape[-1] != states:
            raise ValueError(
                f"estimate must be what smooth returns for this model, which has {states} states."
            )
        first, signals, cov = 0, {}, estimate.cov
        for part, block in zip(self.parts, blocks, strict=True):
            C = block.C.astype(cov.dtype).reshape((1,) * (estimate.mean.ndim - 1) + (-1,))
            own = slice(first, first := first + len(block.C))
            mean = (estimate.mean[..., own] * C).sum(-1) + block.offset.astype(cov.dtype)
            weights = C[..., :, None] * C[..., None, :]
            variance = jnp.where(weights == 0, 0, cov[..., own, own] * weights).sum((-2, -1))
            if part.in_signal:
                signals[part.name] = Signal(mean, safe_sqrt(variance))
        return signals


def _as_arrays(block: Block, dtype: Any) -> Block:
    A, B, C, R, offset = (jnp.asarray(part, dtype) for part in block[:5])
    return Block(A, B[:, None] if B.ndim == 1 else B, C, R, offset, block.diffuse)


class Component(Structure):
    """One named part. A parameter given as a number is held there, and one given as `Positive(x)`
    or `Between(x, low, high)` starts there."""

    time: ClassVar[str] = "continuous"  # Or "discrete", or "either".
    random: ClassVar[bool] = True  # Whether it takes a share of the record's variance.
    in_signal: ClassVar[bool] = True
    signed: ClassVar[tuple[str, ...]] = ()  # The parameters that may be negative.

    name: str = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    given: tuple[tuple[str, Any], ...]

    def declare(self, name: Any, sizes: dict[str, int] | None = None, **given: Any) -> None:
        """Set the fields. `sizes` has the lengths of the parameters that are vectors."""
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a word, but is {name!r}.")
        shapes = {key: (sizes[key],) if sizes and key in sizes else () for key in given}
        self.name = name
        self.shapes = tuple((key, shape) for key, shape in shapes.items() if shape != (0,))
        self.given = tuple(
            (key, self._checked(key, x, shapes[key])) for key, x in given.items() if x is not None
        )

    def _checked(self, key: str, given: Any, shape: tuple[int, ...]) -> Any:
        label = f"{self.name}'s {key}"
        value = checks.numbers(label, given.value if is_constrained(given) else given)
        if value.shape != shape:
            raise ValueError(f"{label} must have shape {shape}, but has {value.shape}.")
        checks.require_finite(label, value)
        if key in ("timescale", "period"):
            checks.refuse(label, value <= 0, "must be above zero.")
        elif key not in self.signed:
            checks.refuse(label, value < 0, "must not be negative.")
        if key not in self.signed and is_traced(value):  # So that a search backs off.
            value = jnp.where(value < 0, jnp.nan, value)
        return given if is_constrained(given) else value

    @property
    def parts(self) -> tuple["Component", ...]:
        return (self,)

    def values(self, own: Any) -> dict[str, Any]:
        """Every parameter: from `own`, or else as it was given."""
        shapes = dict(self.shapes)
        held = {key: x for key, x in self.given if key in shapes}
        if not isinstance(own, dict) or set(held | own) != set(shapes):
            raise ValueError(
                f"params['{self.name}'] must be a dict of {list(shapes)}, less any that were given "
                f"to {type(self).__name__}, but is {own!r}."
            )
        plain = {key: x.value if is_constrained(x) else x for key, x in (held | own).items()}
        return {key: self._checked(key, x, shapes[key]) for key, x in plain.items()}

    @abstractmethod
    def guess(self, scales: Scales) -> dict[str, Any]:
        """A start for every parameter."""

    @abstractmethod
    def block(self, *_: Any, **values: Any) -> Block:
        """The matrices, for these values of the parameters."""


@storable
class Sum(Structure):
    """Independent components whose signals add. A name that repeats gets a number."""

    members: tuple[Component, ...]

    def __init__(self, parts: tuple[Component, ...]) -> None:
        if {"continuous", "discrete"} <= {part.time for part in parts}:
            raise ValueError(
                "ARMA is in discrete time, so it adds only to ARMA, Constant and Noise. In "
                "continuous time, use CARMA."
            )
        members: dict[str, Component] = {}
        for part in parts:
            name, number = part.name, 1
            while name in members:
                number += 1
                name = f"{part.name}{number}"
            members[name] = copy.copy(part)
            object.__setattr__(members[name], "name", name)
        self.members = tuple(members.values())

    @property
    def parts(self) -> tuple[Component, ...]:
        return self.members
