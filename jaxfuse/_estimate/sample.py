"""Whole paths drawn from the posterior."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._engine.passes.problem import Setting, run_tiles
from jaxfuse._engine.passes.routes import Options
from jaxfuse._engine.rows.data import Data
from jaxfuse._estimate import arguments
from jaxfuse._estimate.call import run_checked
from jaxfuse._estimate.smooth import smooth_tile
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
    return jnp.moveaxis(
        run_checked(_sample, options, model, record, key, draws, has_lean=True), -3, 0
    )


def _sample(
    options: Options, model: Model, record: Record, key: Array, draws: int
) -> tuple[Array, Array]:
    def one_tile(setting: Setting, data: Data) -> tuple[Array, Array]:
        parts, code = smooth_tile(setting, data, covariance=False)
        return parts.mean, code

    # Draws are the last axis of paths here, so that neighbouring lanes share their gaps.
    keys = arguments.path_keys(key, (*record.values.shape[:-2], draws))
    data = arguments.gather_data(model, record)._replace(keys=keys)
    states, code = run_tiles(one_tile, model, data, options)
    return states, code.min(-1)
