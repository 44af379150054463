"""A `GeneralisedModel`'s stand-in, filter and simulation."""

import math
from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfuse._base.faults import NONE, Cause, fault, first_cause, nan_where_failed
from jaxfuse._base.linalg import over_paths, total
from jaxfuse._estimate import arguments
from jaxfuse._estimate.approximate.fixed_point import TOLERANCE, Round, Settled, fixed_point
from jaxfuse._estimate.approximate.readings import Table, check_readings, has_family
from jaxfuse._estimate.approximate.sites import Readings, Sites, readings_of
from jaxfuse._estimate.approximate.stand_in import StandIn
from jaxfuse._estimate.arguments import Options, Times
from jaxfuse._estimate.draws import simulate_linear
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.forward import filtered_parts
from jaxfuse._estimate.parts import ForwardParts, vectors
from jaxfuse._estimate.query import Query, query_of
from jaxfuse._estimate.rows import Arrays, finite_part
from jaxfuse._model.generalised import GeneralisedModel
from jaxfuse._record.record import Record

LONG = 5000  # Entries of a path.


def options_of(model: GeneralisedModel, record: Record, parallel: bool | None) -> Options:
    options = arguments.options_of(model.linear, record, parallel)
    check_readings(model.family, record, options.batch)
    return options


def settle(options: Options, model: GeneralisedModel, record: Record, at: Times | None) -> StandIn:
    query, readings, end = _propagate(_smoothed, options, model, record, None)
    if at is not None:
        sites = tuple(vectors(query.arrays[name]) for name in ("values", "error"))
        record = eqx.tree_at(
            lambda r: (r.values, r.error), record, sites, is_leaf=lambda x: x is None
        )
        query = _with_fault(query_of(jnp, options, model.linear, record, at), query.arrays["fault"])
    correction = readings.correction(end.sites, end.mean, end.log_total).sum((-2, -1))
    return StandIn(query, correction, end.converged, end.rounds, readings.weights(end.mean))


def forward(
    _xp: ModuleType,
    options: Options,
    model: GeneralisedModel,
    record: Record,
    start: FilterState | None,
) -> tuple[ForwardParts, Array]:
    """Assumed density filtering: each site is fitted to the readings up to its own row."""
    query, readings, end = _propagate(_filtered, options, model, record, start)
    unsettled = fault(Cause.UNSETTLED, ~end.converged)[..., None, None, None]
    found = query.solve("filter")
    correction = readings.correction(end.sites, end.mean, end.log_total).sum((-2, -1))
    code = found["fault"] = first_cause(found["fault"], unsettled)
    for name in ("log_likelihood", "last_log_density"):
        found[name] = found[name] + correction[..., None, None, None]
    mean, variance = (x[..., None] for x in _predicted(query.arrays, found))
    chosen = has_family(readings.groups, model.channels).reshape((1,) * (mean.ndim - 2) + (-1, 1))
    found["innovations"] = jnp.where(chosen, mean, found["innovations"])
    diagonal = chosen & chosen.mT & np.eye(model.channels, dtype=bool)
    found["innovation_cov"] = jnp.where(diagonal, variance, found["innovation_cov"])
    found = {k: x if k == "fault" else nan_where_failed(x, code) for k, x in found.items()}
    return filtered_parts(query, found, model.linear, record, start)


def simulate(
    xp: ModuleType,
    options: Options,
    model: GeneralisedModel,
    record: Record,
    key: Array,
    paths: tuple[int, ...],
) -> tuple[tuple[Array, Array], Array]:
    """The states, and the signal where there is a family."""
    return simulate_linear(xp, options, model.linear, record, key, paths)


def _propagate(
    marginals: Callable[[Query, Readings], tuple[Table, Table]],
    options: Options,
    model: GeneralisedModel,
    record: Record,
    start: FilterState | None,
) -> tuple[Query, Readings, Settled]:
    """The problem with the sites that are fitted to the `marginals` which they themselves give."""
    query = query_of(jnp, options, model.linear, record, start=start)
    observed = over_paths(record.mask, record.values.ndim - 2, 2)
    readings = readings_of(model.family, record.values.astype(query.dtype), observed, options.batch)
    code = readings.fault(query.arrays)

    def refit(given: tuple[Arrays, Readings], sites: Sites) -> Round:
        arrays, readings = given
        posed = query._replace(arrays=readings.posed(arrays, sites), times=None)
        mean, variance = marginals(posed, readings)
        mean = jnp.where(readings.active, mean, 0)
        variance = jnp.where(readings.active, jnp.maximum(variance, 1e-20 * readings.width**2), 1)
        found = readings.project(sites, mean, variance, model.approximation)
        return Round(*found, mean, variance, mean - readings.centre)

    tolerance = model.tolerance or _default_tolerance(model, readings, marginals is _smoothed)
    given, first = (query.arrays, readings), _first_sites(marginals, query, readings)
    end = fixed_point(given, first, refit=refit, limit=model.max_rounds, tolerance=tolerance)
    # A reading that cannot be has no site, which must not be reported in its place.
    fine = (code == NONE)[..., 0]
    sites = Sites(jnp.where(fine, end.sites.precision, 1), jnp.where(fine, end.sites.shift, 0))
    cleaned = eqx.tree_at(lambda r: r.centre, readings, jnp.where(fine, readings.centre, 0))
    query = query._replace(arrays=cleaned.posed(query.arrays, sites))
    return _with_fault(query, code), readings, end


def _first_sites(
    marginals: Callable[[Query, Readings], tuple[Table, Table]], query: Query, readings: Readings
) -> Sites:
    """Where there may be outliers, from reweighted least squares.

    An outlier that counts in full can drag the estimate so far that every reading looks like one.
    """
    if all(group.family.concave for group in readings.groups):
        return readings.first()
    moving, rest = eqx.partition((query.arrays, readings), eqx.is_array)
    arrays, readings = eqx.combine(lax.stop_gradient(moving), rest)
    full = readings.first()

    def reweigh(held: tuple[Sites, Array, Array]) -> tuple[Sites, Array, Array]:
        sites, moves, count = held
        mean, _ = marginals(query._replace(arrays=readings.posed(arrays, sites)), readings)
        new = full.precision * jnp.fmax(readings.weights(mean), 1e-12)
        new = jnp.where(readings.active & moves, new, sites.precision)
        moves = (abs(new - sites.precision) > 0.05 * new).any((-2, -1), keepdims=True)
        return sites._replace(precision=new), moves, count + 1

    start = full, jnp.ones((*full.shift.shape[:-2], 1, 1), bool), jnp.int32(0)
    return lax.while_loop(lambda held: held[1].any() & (held[2] < 30), reweigh, start)[0]


def _default_tolerance(model: GeneralisedModel, readings: Readings, smoothing: bool) -> float:
    """Where rounds are dear and the likelihood is stationary in the sites, fewer digits do."""
    concave = all(group.family.concave for group in readings.groups)
    stationary = smoothing and concave and model.approximation == "ep"
    return 1e-3 if stationary and math.prod(readings.values.shape[-2:]) > LONG else TOLERANCE


def _with_fault(query: Query, code: Array) -> Query:
    code = first_cause(query.arrays["fault"], code) if "fault" in query.arrays else code
    return query._replace(arrays=query.arrays | {"fault": code})


def _smoothed(query: Query, readings: Readings) -> tuple[Table, Table]:
    found, m = query.solve("impute"), readings.values.shape[-1]
    return found["mean"][..., :m, 0], found["cov"][..., :m, 0]


def _filtered(query: Query, readings: Readings) -> tuple[Table, Table]:
    arrays, found, rows = query.arrays, query.solve("filter"), readings.values.shape[-2]
    mean, variance = (x[..., -rows:, :] for x in _signal(arrays, found["mean"], found["cov"]))
    before, spread = (x[..., -rows:, :] for x in _predicted(arrays, found))
    value, error = (arrays[name][..., -rows:, :, 0] for name in ("values", "error"))
    # While diffuse states are not all pinned down, a site is fitted to its prediction. A reading
    # that has none may have no posterior either, as a count of zero has not, so it gets a weak one.
    known, own = (
        jnp.isfinite(variance) & jnp.isfinite(spread),
        jnp.where(readings.active, error, 1) ** 2,
    )
    before = jnp.where(jnp.isfinite(spread), before, readings.centre)
    spread = jnp.where(jnp.isfinite(spread), spread, 100 * readings.width**2)
    gain = spread / (spread + own)
    alone = before + gain * (finite_part(value) - before)
    return jnp.where(known, mean, alone), jnp.where(known, variance, gain * own)


def _predicted(arrays: Arrays, found: Arrays) -> tuple[Table, Table]:
    """The signal's moments given the rows before. A signal may be known before all states are."""
    mean, variance = _signal(arrays, found["predicted_mean"], found["predicted_cov"])
    surprise = vectors(found["innovations"])
    spread = jnp.diagonal(found["innovation_cov"], 0, -2, -1) - vectors(arrays["error"]) ** 2
    spread = jnp.where(jnp.isfinite(surprise), jnp.maximum(spread, 0), np.inf)
    before, known = (
        finite_part(vectors(arrays["values"])) - finite_part(surprise),
        jnp.isfinite(variance),
    )
    return jnp.where(known, mean, before), jnp.where(known, variance, spread)


def _signal(arrays: Arrays, mean: Array, cov: Array) -> tuple[Table, Table]:
    """Its moments from the state's. The variance is infinite if it has a state not pinned down."""
    C, unknown = arrays["C"], ~jnp.isfinite(jnp.diagonal(cov, 0, -2, -1))[..., None, :]
    signal = total(C * finite_part(mean).mT, C.ndim - 1)
    if "feed" in arrays:
        signal = signal + arrays["feed"][..., 0]
        if "inputs" in arrays:
            inputs = arrays["inputs"].astype(C.dtype).mT
            signal = signal + total(arrays["feed"][..., 1:] * inputs, C.ndim - 1)
    variance = total(jnp.matmul(C, finite_part(cov), precision="highest") * C, C.ndim - 1)
    return signal, jnp.where((unknown & (C != 0)).any(-1), np.inf, variance)
