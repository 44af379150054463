"""The loss of a fit, as a function of the free vector."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfuse._base import checks
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.smooth import log_likelihood
from jaxfuse._fit.search.follow import Follower, Optimiser
from jaxfuse._fit.search.state import Point
from jaxfuse._fit.space import Space
from jaxfuse._model.approximate import AnyModel
from jaxfuse._model.generalised import GeneralisedModel
from jaxfuse._model.model import Model, as_fitted_per_path
from jaxfuse._model.nonlinear import NonlinearModel, with_open_closures
from jaxfuse._record.record import Record

Build: TypeAlias = Callable[[PyTree], AnyModel]
Loss: TypeAlias = Callable[[AnyModel, Record], Array]


def is_function(part: object) -> bool:
    """Whether this part of a model is a plain function, which may close over parameters."""
    return isinstance(part, jax.tree_util.Partial)


class Objective(eqx.Module):
    """`free` is the vector that the search moves, and `values` the same in the user's units."""

    build: Build
    loss: Loss | None
    space: Space
    per_path: bool = eqx.field(static=True)
    inputs: int = eqx.field(static=True, default=0)  # How many the record has.

    def model(self, values: HostOrDevice) -> AnyModel:
        return self.model_of(self.space.tree(values))

    def model_of(self, params: PyTree) -> AnyModel:
        model = self.build(params)
        if not isinstance(model, AnyModel):
            raise ValueError(
                "build must return a ContinuousModel or a DiscreteModel, or else a "
                f"GeneralisedModel or a NonlinearModel, but returned a {type(model).__name__}."
            )
        return model

    def model_of_each(self, values: Float[HostOrDevice, "*paths size"]) -> AnyModel:
        """The model of a search's end: with `per_path`, a batch with one for each path."""
        if not self.per_path:
            return self.model_of(jax.tree.map(checks.to_jax, self.space.tree(values)))
        return self.batch_of(values)

    def batch_of(self, values: Float[HostOrDevice, "*each size"]) -> AnyModel:
        """A model for each vector, as one whose arrays have those axes in front."""
        model_of = self._with_open_closures
        for _ in values.shape[:-1]:
            model_of = eqx.filter_vmap(model_of)
        model = model_of(jnp.asarray(values))
        if self.per_path and isinstance(model, GeneralisedModel):
            return eqx.tree_at(lambda whole: whole.linear, model, replace_fn=as_fitted_per_path)
        return as_fitted_per_path(model) if self.per_path and isinstance(model, Model) else model

    def _with_open_closures(self, values: Float[Array, " size"]) -> AnyModel:
        """The model, with what its functions close over as leaves, so that `vmap` can return it."""

        def opened(part: jax.tree_util.Partial) -> object:
            time = jnp.zeros((), values.dtype)
            return (
                eqx.filter_closure_convert(lambda t: part(t), time) if is_function(part) else part
            )

        if isinstance(model := self.model(values), NonlinearModel):
            return with_open_closures(model, self.inputs, values.dtype)
        return jax.tree.map(opened, model, is_leaf=is_function)

    def log_likelihood(self, record: Record, values: HostOrDevice) -> Float[Array, ""]:
        return log_likelihood(self.model(values), record).sum().astype(values.dtype)

    def __call__(self, record: Record, free: HostOrDevice) -> Float[Array, ""]:
        return self.of_values(record, self.space.values(free))

    def of_values(self, record: Record, values: HostOrDevice) -> Float[Array, ""]:
        if self.loss is None:
            return -self.log_likelihood(record, values)
        value = self.loss(self.model(values), record)
        shapes = ((), record.values.shape[:-2])
        if not eqx.is_inexact_array(value) or value.shape not in shapes:
            raise ValueError(
                f"loss must return one float, or one for each path, but returned {value!r}. Sum "
                "it, and compute it from the model with jax.numpy."
            )
        return value.sum().astype(values.dtype)

    def point(self, record: Record, free: HostOrDevice) -> Point:
        return Point(free, *jax.value_and_grad(partial(self, record))(free))

    def follower(self, record: Record, optimiser: Optimiser) -> Follower:
        return Follower(optimiser, partial(self, record), self.space.fitted_tree)
