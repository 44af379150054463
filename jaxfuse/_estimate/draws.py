"""The standard normal draws behind `sample` and `simulate`, and a linear model's simulation."""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base import threefry
from jaxfuse._estimate.arguments import Options
from jaxfuse._estimate.parts import by_path, vectors
from jaxfuse._estimate.query import Query, query_of
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


def noise_for(query: Query, key: Array, paths: tuple[int, ...], models: int = 0) -> Array:
    """The `noise` of a problem with these `paths`, each of which gets a key of its own.

    With a number of `models`, each first folds its own number into the key.
    """
    rows, channels, _ = query.arrays["values"].shape[-3:]
    own = (rows + 1, query.options.layout.size + channels)
    parts = math.prod(paths) // max(models, 1)
    if query.xp is np and _is_default(key):
        words = np.asarray(jax.random.key_data(key))[None]
        words = threefry.split(threefry.split(words, models) if models else words, parts)
        draws = threefry.normal(words, math.prod(own), query.dtype)
    else:
        keys = key[None]
        if models:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(models))
        keys = jax.vmap(lambda key: jax.random.split(key, parts))(keys).ravel()
        draws = jax.vmap(lambda key: jax.random.normal(key, own, query.dtype))(keys)
    return query.xp.asarray(draws).reshape(*paths, *own, 1)


def simulate_linear(
    xp: ModuleType,
    options: Options,
    model: Model,
    record: Record,
    key: Array,
    paths: tuple[int, ...],
) -> tuple[tuple[Array, Array], Array]:
    query = query_of(xp, options, model, record, axes=len(paths))
    found = query.solve("simulate", noise=noise_for(query, key, paths))
    return (vectors(found["mean"]), vectors(found["readings"])), by_path(found["fault"])


def _is_default(key: Array) -> bool:
    partitionable = jax.config.jax_threefry_partitionable  # pyright: ignore[reportAttributeAccessIssue]
    return partitionable and jax.random.key_impl(key) == "threefry2x32"
