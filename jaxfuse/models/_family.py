"""A ready-made model as the signal of readings that have a family."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxfuse._base.compiling import compiled
from jaxfuse._base.pickles import storable
from jaxfuse._estimate.approximate.readings import check_readings
from jaxfuse._estimate.approximate.sites import readings_of
from jaxfuse._fit.parameters import is_constrained
from jaxfuse._model.generalised import Approximation, GeneralisedModel
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record
from jaxfuse.families import Family
from jaxfuse.families._base import check_families

Families: TypeAlias = Family | Sequence[Family]

FAMILY = "family"  # The key in `params` of the family's arguments that are fitted.


def _name(path: jax.tree_util.KeyPath) -> str:  # pyright: ignore[reportInvalidTypeForm]
    return jax.tree_util.keystr(path, simple=True, separator=".")


def open_arguments(family: Families) -> dict[str, dict[str, PyTree]]:
    """What a family adds to the start of a fit: its arguments that are `Positive` or `Between`."""
    leaves = jax.tree.leaves_with_path(family, is_constrained)
    found = {_name(path): x for path, x in leaves if is_constrained(x)}
    return {FAMILY: found} if found else {}


def filled(family: Families, values: Mapping[str, PyTree]) -> Families:
    """The family with these values of its open arguments, and the others at their starts."""
    return jax.tree.map_with_path(
        lambda path, x: values.get(_name(path), x.value) if is_constrained(x) else x,
        family,
        is_leaf=is_constrained,
    )


def as_signal(record: Record, family: Families) -> Record:
    """The record with each reading replaced by the signal that suits it best."""
    families = check_families(filled(family, {}), record.values.shape[-1])
    check_readings(families, record)
    found = compiled(readings_of)(families, record.values, record.observed)
    return record.with_values(np.where(found.active, found.centre, record.values))


@storable
class WithFamily(eqx.Module):
    """A `build` for `fit`."""

    linear: Callable[[PyTree], Model]
    family: Families
    approximation: Approximation = eqx.field(static=True)

    def __call__(self, params: Mapping[str, PyTree]) -> GeneralisedModel:
        family = filled(self.family, params.get(FAMILY, {}))
        return GeneralisedModel(self.linear(params), family, self.approximation)
