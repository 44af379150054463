"""Whole paths drawn from the posterior."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._engine.passes.problem import Setting, run_tiles
from jaxfuse._engine.passes.routes import Options
from jaxfuse._engine.rows.data import Data
from jaxfuse._estimate import call
from jaxfuse._estimate.smooth import smoothed_states
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


def sample(model: Any, record: Any, key: Any, *, paths: Any) -> Float[Array, "paths ... rows n"]:
    """Draw `paths` whole paths of the state, given all the readings: `(paths, ..., N, n)`.

    Each draw is the smoothed mean of the problem with every noise drawn anew, which has the right
    joint distribution and never forms a trajectory that could grow. For draws between rows, add
    empty rows to the record.

    >>> import jax, jaxfuse as jf
    >>> walk = jf.DiscreteModel.from_covariances(1.0, 1.0, 1.0, 0.0, prior="diffuse")
    >>> bridges = jf.sample(walk, jf.Record([0.0, float("nan"), 4.0]), jax.random.key(0), paths=3)
    >>> bridges[:, -1, 0].round(4).tolist()
    [4.0, 4.0, 4.0]
    """
    options = call.options_of(model, record)
    checks.require_key(key)
    return call.run_checked(
        _sample, options, model, record, key, checks.require_count("paths", paths), has_lean=True
    )


def _sample(options: Options, model: Model, record: Record, key: Any, draws: int) -> Any:
    def one_tile(setting: Setting, data: Data) -> tuple[Any, None]:
        (mean, _), _, code = smoothed_states(setting, data, covariance=False)
        return (call.with_nan(mean, code), code), None

    # Draws are the last axis of paths here, so that neighbouring lanes share their gaps.
    keys = call.path_keys(key, (*record.values.shape[:-2], draws))
    data = call.gather_data(model, record)._replace(keys=keys)
    states, code = run_tiles(one_tile, model, data, options)[0]
    return jnp.moveaxis(states, -3, 0), code.min(-1)
