"""The models near a fit, through which the uncertainty of its parameters reaches an estimate."""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfuse._base import checks
from jaxfuse._base.compiling import compiled
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.fitted import Neighbours
from jaxfuse._fit.objective import Build, Objective
from jaxfuse._fit.search.backend import HOST, TRACED
from jaxfuse._fit.space import Space
from jaxfuse._model.approximate import AnyModel

STEPS = {"float64": 0.01, "float32": 0.1}  # Of the differences, in standard errors.
LONGEST = 0.1  # The most that the logarithm of a bounded parameter moves in one of them.
MOST_STORED = 2**26  # Bytes of neighbours in a pickle.


class Neighbourhood(NamedTuple):
    """The end of a search. Every array has the axes of paths in front, if each has a model."""

    objective: Objective
    free: HostOrDevice
    root: HostOrDevice  # `root @ root.T` is the covariance of `free`, where that is identified.

    def neighbours(self, together: bool = False) -> Iterator[Neighbours]:
        """Models that hold functions share their compiled code if they are built `together`."""
        xp = cast(ModuleType, np if checks.on_host(self.free, self.root) else jnp)
        free, root = xp.asarray(self.free), xp.asarray(self.root)
        directions = xp.moveaxis(xp.where(xp.isfinite(root), root, 0), -1, 0)
        bounded = xp.broadcast_to(self.objective.space.bounded, directions.shape)
        usual, reach = STEPS[free.dtype.name], xp.where(bounded, abs(directions), 0).max(-1)
        steps = LONGEST / xp.maximum(reach, LONGEST / usual)
        moves = directions * steps[..., None]
        both = xp.asarray(self._values(xp.stack([free[None] + moves, free[None] - moves], 1)))
        batch = self.objective.batch_of(both) if together or self.objective.per_path else None

        def model_at(*place: int) -> AnyModel | None:
            if batch is None:
                return self._model(both[place])
            return jax.tree.map(lambda x: x[place] if eqx.is_array(x) else x, batch)

        for k, step in enumerate(steps):
            if xp is jnp or moves[k].any():
                yield Neighbours(model_at(k, 0), model_at(k, 1), step)

    def gives(self, model: AnyModel) -> bool:
        """Whether `build` still gives this model. A lambda made in a loop often does not."""
        if not checks.on_host(self.free, *jax.tree.leaves(model)):
            return True
        again = self._model(np.asarray(self._values(self.free)))
        ours, theirs = (jax.tree.leaves(eqx.filter(x, eqx.is_array)) for x in (again, model))
        if [x.shape for x in ours] != [x.shape for x in theirs]:
            return False
        close = float(np.finfo(self.free.dtype).eps) ** 0.5
        return all(
            np.allclose(a, b, 0, close * np.nanmax(abs(np.asarray(b, float)), initial=0), True)
            for a, b in zip(ours, theirs, strict=True)
        )

    def stored(self, model: AnyModel) -> list[Neighbours] | None:
        """The neighbours of this model for a pickle, unless they are too large."""
        size = sum(x.nbytes for x in jax.tree.leaves(model) if eqx.is_array(x))
        small = 2 * self.free.shape[-1] * size <= MOST_STORED
        return list(self.neighbours()) if small and self.gives(model) else None

    def _values(self, free: HostOrDevice) -> Array:
        return compiled(_values_of_each)(self.objective.space, cast(Array, free))

    def _model(self, values: HostOrDevice) -> AnyModel | None:
        try:
            return self.objective.model_of_each(values)
        except ValueError:
            return None


def _values_of_each(space: Space, free: Float[Array, "*each size"]) -> Float[Array, "*each size"]:
    return jax.vmap(space.values)(free.reshape(-1, free.shape[-1])).reshape(free.shape)


def from_covariance(
    build: Build,
    params: PyTree,
    values: Float[Array, "*paths size"],
    cov: Float[Array, "*paths size size"],
) -> Neighbourhood:
    """From the fields of a `Fit`. A parameter with no finite error is taken as known."""
    axes = values.ndim - 1
    first = jax.tree.map(lambda x: x[(0,) * axes] if eqx.is_inexact_array(x) else x, params)
    on = HOST if checks.on_host(cov) else TRACED
    xp = on.xp

    def root_of(cov: HostOrDevice) -> HostOrDevice:
        sizes = xp.sqrt(xp.diagonal(cov))
        scale = xp.where(sizes > 0, sizes, 1)
        variances, directions = on.eigh(cov / scale[:, None] / scale[None])
        return sizes[:, None] * directions * xp.sqrt(xp.maximum(variances, 0))[None]

    known = xp.nan_to_num(xp.asarray(cov), nan=0, posinf=0).reshape(-1, *cov.shape[-2:])
    root = on.map(root_of, known).reshape(cov.shape)
    return Neighbourhood(Objective(build, None, Space(first), axes > 0), values, root)
