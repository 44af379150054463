"""Run the body of a public function, in NumPy or compiled, and raise its fault if that is concrete.

A body is `function(xp, options, model, record, *more)`. It returns its result and the fault of each
path. With NumPy as `xp` it must run no operation of JAX, since each compiles for every new shape.
"""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base.arrays import namespace, to_device
from jaxfuse._base.compiling import compiled, suits_numpy
from jaxfuse._base.faults import NONE, Cause, concrete_fault, raise_on_fault
from jaxfuse._base.types import Tree
from jaxfuse._estimate.arguments import Options, working_dtype
from jaxfuse._model.approximate import AnyModel
from jaxfuse._model.model import Model, has_functions, is_fitted_per_path
from jaxfuse._record.record import Record


def run_checked(
    body: Callable[..., tuple[Tree, Array]],
    options: Options,
    model: Model,
    record: Record,
    *more: object,
) -> Tree:
    """The result of `body`, in JAX arrays."""
    if options.sharding is not None or has_functions(model) or not suits_numpy(record.values):
        return run_compiled(body, options, model, record, *more)
    with np.errstate(all="ignore"):
        result, faults = body(np, options, model, record, *more)
    _raise_any(faults, options, model, record)
    return to_device(result)


def run_compiled(
    body: Callable[..., tuple[Tree, Array]],
    options: Options,
    model: AnyModel,
    record: Record,
    *more: object,
) -> Tree:
    """`run_checked`, always by JAX."""
    # Labels are static, so each new index would compile again.
    unlabelled = record if record.labels is None else record.labelled(None)
    result, faults = compiled(body)(jnp, options, model, unlabelled, *more)
    _raise_any(faults, options, model, record)
    return result


def _raise_any(faults: Array, options: Options, model: AnyModel, record: Record) -> None:
    if concrete_fault(faults) == NONE:
        return
    if options.batch and is_fitted_per_path(cast(Model, model)):
        # A path that could not be fitted has a model of NaN, and the fit has said so. Its result
        # has `ok == False`, and the other paths go on.
        faults = namespace(faults).where(faults == int(Cause.COEFFICIENT), NONE, faults)
    raise_on_fault(faults, working_dtype(model, record.values))
