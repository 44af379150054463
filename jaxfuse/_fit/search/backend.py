"""Let one text of the search run in two ways: in NumPy on the host, or traced by JAX.

On the host nothing but the loss has to be compiled, so a first fit starts sooner. Traced, the whole
search can sit inside `jit`, `vmap` or `shard_map`.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxfuse._base.types import HostOrDevice, Tree
from jaxfuse._estimate.per_path import each

Fields = TypeVar("Fields", bound=NamedTuple)


class Backend:
    """Arrays and control flow in NumPy and Python."""

    xp: ModuleType = np

    def cond(self, test: HostOrDevice, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
        return yes() if test else no()

    def select(self, test: HostOrDevice, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
        """`cond` for branches that are cheaper to run than to compile apart."""
        return yes() if test else no()

    def first_of(
        self, *cases: tuple[HostOrDevice, Callable[[], Tree]], otherwise: Callable[[], Tree]
    ) -> Tree:
        """`if`, `elif` and `else`, from pairs of a test and a branch."""
        if not cases:
            return otherwise()
        return self.select(*cases[0], lambda: self.first_of(*cases[1:], otherwise=otherwise))

    def switch(
        self, index: HostOrDevice, branches: Sequence[Callable[..., Tree]], *operands: object
    ) -> Tree:
        return branches[int(index)](*operands)

    def replace(self, state: Fields, **changes: HostOrDevice | float) -> Fields:
        """`state` with new values, in the shapes and dtypes of the old, as a traced loop needs."""
        cast = {}
        for name, new in changes.items():
            old = getattr(state, name)
            new = self.xp.asarray(new, old.dtype)
            cast[name] = new if new.shape == old.shape else self.xp.full(old.shape, new)
        return state._replace(**cast)

    def while_loop(
        self, goes_on: Callable[[Tree], HostOrDevice], turn: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        while goes_on(state):
            state = turn(state)
        return state

    def map(self, function: Callable[[HostOrDevice], Tree], items: HostOrDevice) -> Tree:
        return stacked([function(item) for item in items])

    def matmul(self, a: HostOrDevice, b: HostOrDevice) -> HostOrDevice:
        return a @ b

    def eigh(self, matrix: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice]:
        return np.linalg.eigh(matrix)


class TracedBackend(Backend):
    """The same in `jax.numpy` and `lax`."""

    xp: ModuleType = jnp

    def cond(self, test: HostOrDevice, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
        return lax.cond(test, yes, no)

    def select(self, test: HostOrDevice, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
        return jax.tree.map(lambda a, b: jnp.where(test, a, b), yes(), no())

    def switch(
        self, index: HostOrDevice, branches: Sequence[Callable[..., Tree]], *operands: object
    ) -> Tree:
        return lax.switch(index, branches, *operands)

    def while_loop(
        self, goes_on: Callable[[Tree], HostOrDevice], turn: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        return lax.while_loop(goes_on, turn, state)

    def map(self, function: Callable[[HostOrDevice], Tree], items: HostOrDevice) -> Tree:
        return each(function, items)

    def matmul(self, a: HostOrDevice, b: HostOrDevice) -> HostOrDevice:
        return jnp.matmul(a, b, precision="highest")

    def eigh(self, matrix: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice]:
        # Batched LAPACK calls can deadlock.
        return sequential_vmap(lambda one: tuple(jnp.linalg.eigh(one)))(matrix)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Pytrees of one form as one, whose NumPy arrays have a new first axis."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


HOST, TRACED = Backend(), TracedBackend()
