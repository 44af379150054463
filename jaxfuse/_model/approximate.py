"""What the models that are not linear and Gaussian share."""

from typing import TypeAlias

import equinox as eqx

from jaxfuse._model.model import Model
from jaxfuse._model.prior import Prior
from jaxfuse.families import Family


class ApproximateModel(eqx.Module):
    """A model whose posterior is approximated by that of a linear Gaussian stand-in."""

    continuous: eqx.AbstractVar[bool]
    states: eqx.AbstractVar[int]
    channels: eqx.AbstractVar[int]
    start: eqx.AbstractVar[Prior]
    family: eqx.AbstractVar[tuple[Family, ...] | None]  # One for all channels, or one for each.


AnyModel: TypeAlias = Model | ApproximateModel
