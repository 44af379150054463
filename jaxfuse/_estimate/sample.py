"""Whole paths drawn from the posterior."""

import math
from types import ModuleType

from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.faults import nan_where_failed
from jaxfuse._estimate import arguments
from jaxfuse._estimate.approximate.kinds import kind_of, options_of
from jaxfuse._estimate.arguments import Options
from jaxfuse._estimate.call import run_checked, run_compiled
from jaxfuse._estimate.draws import noise_for
from jaxfuse._estimate.parts import by_path, vectors
from jaxfuse._estimate.query import query_of
from jaxfuse._model.approximate import AnyModel, ApproximateModel
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


def sample(
    model: AnyModel, record: Record, key: Array, *, paths: int
) -> Float[Array, "paths ... rows n"]:
    """Draw whole paths of the state, given all the readings.

    Each draw is the smoothed mean of the problem with every noise drawn anew, which has the right
    joint distribution and never forms a trajectory that could grow. For draws between rows, add
    empty rows to the record. For a model that is not linear and Gaussian, the draws come from the
    normal approximation that `smooth` gives.

    Args:
        model: as for `smooth`.
        record: a `Record`, of one path or many.
        key: a JAX random key.
        paths: how many draws to make for each of the record's paths.

    Returns:
        The states, `(paths, ..., N, n)`.

    >>> import jax, jaxfuse as jf
    >>> walk = jf.DiscreteModel.from_covariances(1.0, 1.0, 1.0, 0.0, prior="diffuse")
    >>> bridges = jf.sample(walk, jf.Record([0.0, float("nan"), 4.0]), jax.random.key(0), paths=3)
    >>> bridges[:, -1, 0].round(4).tolist()
    [4.0, 4.0, 4.0]
    """
    options, key = options_of(model, record), arguments.check_key(key)
    draws = checks.require_count("paths", paths)
    if isinstance(model, ApproximateModel):
        return run_compiled(_sample_stand_in, options, model, record, key, draws)
    return run_checked(_sample, options, model, record, key, draws)


def _sample(
    xp: ModuleType, options: Options, model: Model, record: Record, key: Array, draws: int
) -> tuple[Array, Array]:
    # Draws are the last axis of paths here, so that neighbours share their gaps.
    paths = record.values.shape[:-2]
    query = query_of(xp, options, model, record, axes=len(paths) + 1)
    noise = noise_for(query, key, (*paths, draws), math.prod(paths) if options.batch else 0)
    found = query.solve("means", noise=noise)
    return xp.moveaxis(vectors(found["mean"]), -3, 0), xp.asarray(by_path(found["fault"]).min(-1))


def _sample_stand_in(
    xp: ModuleType,
    options: Options,
    model: ApproximateModel,
    record: Record,
    key: Array,
    draws: int,
) -> tuple[Array, Array]:
    stand_in, paths = kind_of(model).settle(options, model, record, None), record.values.shape[:-2]
    arrays = {name: x[..., None, :, :, :] for name, x in stand_in.query.arrays.items()}
    query = stand_in.query._replace(arrays=arrays)
    found = query.solve("means", noise=noise_for(query, key, (*paths, draws)))
    code = stand_in.fault({"fault": found["fault"].min(-4)})
    states = xp.moveaxis(vectors(stand_in.query.pick(found["mean"])), -3, 0)
    return nan_where_failed(states, code[..., None, None]), code
