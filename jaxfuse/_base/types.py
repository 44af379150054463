"""Names for the kinds of value that jaxfuse takes. pandas is named here without being imported."""

from collections.abc import Sequence
from typing import Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array

Tree = TypeVar("Tree")  # A pytree of arrays, which a function returns in the same form.


class SupportsArray(Protocol):
    """What NumPy can convert: an array of NumPy or JAX, or a Series or DataFrame."""

    def __array__(self) -> np.ndarray: ...


# What a user may pass for an array. None in a list is a missing entry.
Numbers: TypeAlias = float | SupportsArray | Sequence["Numbers | None"]
Flags: TypeAlias = bool | SupportsArray | Sequence["Flags"]

# An array once it has been checked: NumPy where it is concrete, and JAX where it is traced.
HostOrDevice: TypeAlias = np.ndarray | Array

Kind: TypeAlias = Literal["total", "increment", "sample"]
Hold: TypeAlias = Literal["zero", "linear"]
Method: TypeAlias = Literal["exact", "balanced"]
