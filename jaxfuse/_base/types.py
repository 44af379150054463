"""Names for the kinds of value that jaxfuse takes. pandas is named here without being imported."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array

Tree = TypeVar("Tree")  # A pytree of arrays, which a function returns in the same form.


class SupportsArray(Protocol):
    """What NumPy can convert: an array of NumPy or JAX, or a Series or DataFrame."""

    def __array__(self) -> np.ndarray: ...


class SupportsToTimestamp(Protocol):
    """A pandas `Period`."""

    def to_timestamp(self) -> object: ...


class ForeignTable(Protocol):
    """A table or a labelled array of polars, Arrow or xarray."""

    def to_pandas(self) -> object: ...


# What a user may pass for an array. None in a list is a missing entry.
Numbers: TypeAlias = float | SupportsArray | Sequence["Numbers | None"]
Flags: TypeAlias = bool | SupportsArray | Sequence["Flags"]
# The same where dates and durations are understood too, as objects or as ISO text.
Instant: TypeAlias = str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
TimesOrDates: TypeAlias = Numbers | Instant | SupportsToTimestamp | Sequence["TimesOrDates"]
# A length of time, such as "15min".
TimeSpan: TypeAlias = str | datetime.timedelta | np.timedelta64
# Which of many paths: a number, or one for each axis of paths.
PathIndex: TypeAlias = int | np.integer | tuple[int | np.integer, ...]

# An array once it has been checked: NumPy where it is concrete, and JAX where it is traced.
HostOrDevice: TypeAlias = np.ndarray | Array

Kind: TypeAlias = Literal["total", "increment", "sample"]
# One kind for all channels, or one for each. Type checkers see a list of words as `list[str]`.
Kinds: TypeAlias = Kind | Sequence[Kind] | list[str] | tuple[str, ...]
# The same for a table, whose columns may have names of any type.
KindsByColumn: TypeAlias = Kinds | Mapping[Any, str]
Argument = TypeVar("Argument")
# An argument that goes with a table: an array or a column's name, or one of these for each channel.
ByColumn: TypeAlias = Argument | str | Sequence[Argument | str] | Mapping[Any, Argument | str]
Hold: TypeAlias = Literal["zero", "linear"]
Method: TypeAlias = Literal["exact", "balanced"]
