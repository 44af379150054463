"""One named part of a ready-made model, and the checks on its parameters."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, Literal, TypeAlias

import equinox as eqx
import jax.numpy as jnp

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced
from jaxfuse._base.types import HostOrDevice, Numbers
from jaxfuse._fit.parameters import Constrained
from jaxfuse.models._blocks import FullSummand, Summand, discretised
from jaxfuse.models._scales import Scales

# A number holds a parameter there, `Positive` or `Between` starts it there, and None leaves its
# start to the data.
Parameter: TypeAlias = Numbers | Constrained | None
Guess: TypeAlias = Mapping[str, Parameter]
Shape: TypeAlias = tuple[int, ...]

BY_RECORD = -1  # In a shape: the number of channels or of inputs, which is not known beforehand.


class Part(eqx.Module):
    """A part. It declares its parameters in `__init__`, and has the methods `guess` and `block`."""

    time: ClassVar[Literal["continuous", "discrete", "either"]] = "continuous"
    width: ClassVar[Literal["one", "many", "either"]] = "one"  # How many channels it describes.
    random: ClassVar[bool] = True  # Whether it takes a share of the record's variance.
    in_signal: ClassVar[bool] = True
    takes_inputs: ClassVar[bool] = False
    signed: ClassVar[tuple[str, ...]] = ()  # The parameters that may be negative.
    rivals: ClassVar[tuple[str, ...]] = ()  # Strengths of which either can do the other's work.
    switches: ClassVar[tuple[str, ...]] = ()  # Keys that hold None, and act by being present.
    cure: ClassVar[str] = (  # What to do if it is not stationary.
        "Give it parameters that damp it. For what wanders without limit use Level or Trend, and "
        "for a cycle that never dies away use Seasonal."
    )

    block: ClassVar[
        Callable[..., Summand]
    ]  # A method, from the parameters by name to the matrices.

    name: str = eqx.field(static=True)
    shapes: tuple[tuple[str, Shape], ...] = eqx.field(static=True)
    given: tuple[tuple[str, HostOrDevice | Constrained | None], ...]

    def declare(self, name: str, sizes: dict[str, Shape] | None = None, **given: Parameter) -> None:
        """Set the fields. `sizes` has the shapes of the parameters that are not single numbers."""
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a word, but is {name!r}.")
        shapes = {key: (sizes or {}).get(key, ()) for key in given}
        self.name = name
        self.shapes = tuple((key, shape) for key, shape in shapes.items() if shape != (0,))
        stated = {key: x for key, x in given.items() if x is not None}
        checked = {key: self._checked(key, x, shapes[key], True) for key, x in stated.items()}
        self.given = tuple(
            (key, x if isinstance(x, Constrained) else checked[key]) for key, x in stated.items()
        )

    def _checked(self, key: str, given: Parameter, shape: Shape, wide: bool) -> HostOrDevice:
        """The value. In a `wide` model, a part that suits any channels may have one for each."""
        label = f"{self.name}'s {key}"
        value = checks.numbers(label, given.value if isinstance(given, Constrained) else given)  # pyright: ignore[reportArgumentType]
        if wide and self.width == "either" and value.ndim > len(shape):
            shape = (BY_RECORD, *shape)
        if value.ndim != len(shape) or any(
            size not in (found, BY_RECORD) for size, found in zip(shape, value.shape, strict=True)
        ):
            wanted = str(shape).replace(str(BY_RECORD), "any")
            raise ValueError(f"{label} must have shape {wanted}, but has {value.shape}.")
        checks.require_finite(label, value)
        if key in ("timescale", "period"):
            checks.refuse(label, value <= 0, "must be above zero.")
        elif key not in self.signed:
            checks.refuse(label, value < 0, "must not be negative.")
        if key not in self.signed and is_traced(value):  # So that a search backs off.
            value = jnp.where(value < 0, jnp.nan, value)
        return value

    def values(self, own: Guess, wide: bool = False) -> dict[str, HostOrDevice | None]:
        """Every parameter: from `own`, or else as it was given."""
        shapes = dict(self.shapes)
        held = {key: x for key, x in self.given if key in shapes or key in self.switches}
        if not isinstance(own, dict) or set(held | own) - set(self.switches) != set(shapes):
            raise ValueError(
                f"params['{self.name}'] must be a dict of {list(shapes)}, less any that were given "
                f"to {type(self).__name__}, but is {own!r}."
            )
        return {
            key: self._checked(key, x, shapes[key], wide) if key in shapes else None
            for key, x in (held | own).items()
        }

    @abstractmethod
    def guess(self, scales: Scales) -> Guess:
        """A start for every parameter."""

    def transition(self, own: FullSummand, step: float) -> tuple[HostOrDevice, HostOrDevice]:
        """The A and Q in discrete time that match `own`, in continuous time, at rows so far apart.

        A part that has them in closed form gives that, and so has less to compile.
        """
        return discretised(own.A, own.Q, step)


def has_many_channels(parts: tuple[Part, ...]) -> bool:
    return any(part.width == "many" for part in parts)
