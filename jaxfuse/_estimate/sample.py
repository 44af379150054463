"""Whole paths drawn from the posterior."""

import math
from types import ModuleType

from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._estimate import arguments
from jaxfuse._estimate.arguments import Options
from jaxfuse._estimate.call import run_checked
from jaxfuse._estimate.draws import noise_for
from jaxfuse._estimate.parts import by_path, vectors
from jaxfuse._estimate.query import query_of
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


def sample(
    model: Model, record: Record, key: Array, *, paths: int
) -> Float[Array, "paths ... rows n"]:
    """Draw whole paths of the state, given all the readings.

    Each draw is the smoothed mean of the problem with every noise drawn anew, which has the right
    joint distribution and never forms a trajectory that could grow. For draws between rows, add
    empty rows to the record.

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
    options, key = arguments.options_of(model, record), arguments.check_key(key)
    draws = checks.require_count("paths", paths)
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
