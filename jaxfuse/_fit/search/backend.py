"""Let one text of the search run in two ways: in NumPy on the host, or traced by JAX.

On the host nothing but the loss has to be compiled, so a first fit starts sooner. Traced, the whole
search can sit inside `jit`, `vmap` or `shard_map`.
"""

from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxfuse._base.types import HostOrDevice, Tree
from jaxfuse._estimate.per_path import each


class Backend:
    """Arrays and control flow in NumPy and Python."""

    xp: ModuleType = np

    def cond(self, test: HostOrDevice, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
        return yes() if test else no()

    def select(self, test: HostOrDevice, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
        """`cond` for branches that are cheaper to run than to compile apart."""
        return yes() if test else no()

    def switch(self, index: HostOrDevice, branches: Sequence[Callable[[], Tree]]) -> Tree:
        return branches[int(index)]()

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

    def switch(self, index: HostOrDevice, branches: Sequence[Callable[[], Tree]]) -> Tree:
        return lax.switch(index, branches)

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
