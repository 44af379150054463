"""A state-space model from a record alone."""

import dataclasses
import warnings
from typing import get_args

import jax
import numpy as np

from jaxfuse._base import checks
from jaxfuse._identify.export import balancing_root, users_model
from jaxfuse._identify.identified import Focus, Identified, OrderEvidence
from jaxfuse._identify.orders import LOOKAHEAD, Orders
from jaxfuse._identify.refusals import (
    channel_names,
    highest_order,
    require_informative,
    require_timing,
)
from jaxfuse._identify.response import input_notes
from jaxfuse._identify.scaled import Runs, in_own_units, own_units_of, reading_units
from jaxfuse._identify.scoring import Maximum, polish
from jaxfuse._identify.simulation import fit_simulation
from jaxfuse._identify.slopes import require_concrete
from jaxfuse._identify.starts import Starts
from jaxfuse._identify.surface import Surface
from jaxfuse._record.record import Record

# The orders up to this share one compilation while the order is being chosen. A continuous model
# gets half, since its idle states cost more than compiling again.
FIRST_ROOM = 8
TRIES = 3  # The subspace estimates from which the final order is climbed.


def identify(
    record: Record,
    order: int | None = None,
    focus: Focus = "prediction",
    *,
    max_order: int = 20,
    stable: bool = True,
    feedthrough: bool | None = None,
) -> Identified:
    """Find a linear state-space model of a record with gaps, with no model given.

    A subspace estimate gives the start, and gradients through the smoother take it to the optimum.
    The work is done in float64, whatever JAX's setting, and cannot be traced.

    Args:
        record: the outputs, with the inputs if there are any. Its paths are runs of one plant.
            With `kind` it gets a `ContinuousModel`, and without it a `DiscreteModel`.
        order: the number of states. None chooses it by the Bayesian information criterion.
        focus: `"prediction"` maximises the likelihood. `"simulation"` minimises the error of the
            outputs simulated from the inputs alone, less any plain drift, and then fits the
            noise by its likelihood.
        max_order: the highest order to try when `order` is None.
        stable: False allows poles on and beyond the edge of stability.
        feedthrough: whether the inputs may act on the outputs at once, through Du. None decides
            by the same criterion as the order.

    Returns:
        An `Identified`, with the `model`, the evidence for its order, `summary()` and `plot()`.

    Raises:
        ValueError: for too few rows, an input that never moves, a dead or duplicated channel, or
            an order with too many parameters for the readings.

    Warns:
        UserWarning: if the `order` that was given for prediction loses to a lower one by the BIC.

    >>> import jax, jaxfuse as jf
    >>> truth = jf.DiscreteModel.from_covariances(0.9, 1.0, 1.0, 0.1)
    >>> _, record = jf.simulate(truth, 1000, jax.random.key(0))
    >>> found = jf.identify(record, order=1)
    >>> found.converged, round(float(found.poles[0].real), 1)
    (True, 0.9)
    """
    require_concrete(record, "identify")
    order = None if order is None else checks.require_count("order", order)
    max_order = checks.require_count("max_order", max_order)
    checks.require_word("focus", focus, get_args(Focus))
    checks.require_flag("stable", stable)
    if feedthrough is not None:
        checks.require_flag("feedthrough", feedthrough)
    if focus == "simulation" and record.inputs is None:
        raise ValueError(
            "focus is 'simulation', but the record has no inputs to simulate from. Pass "
            "Record(inputs=...), or use focus='prediction'."
        )
    require_timing(record)
    given = Runs.of(record)
    require_informative(given, order, channel_names(record))
    own = own_units_of(given)
    runs = in_own_units(given, own)
    highest = order or min(max_order, highest_order(runs))
    with jax.enable_x64(True):
        orders, maximum = _search(runs, order, highest, focus, bool(stable), feedthrough)

    # Scaling a reading scales its density.
    shift = float(orders.surface.counts @ np.log(reading_units(given, own)))
    tried = [orders.best[n] for n in sorted(orders.best)]
    evidence = OrderEvidence(
        np.array([point.plant.order for point in tried]),
        np.array([point.value - shift for point in tried]),
        np.array([orders.bic(point) + 2 * shift for point in tried]),
    )
    plant = maximum.point.plant
    root = balancing_root(plant)
    found = Identified(
        model=users_model(plant, own, root),
        order=plant.order,
        log_likelihood=maximum.point.value - shift,
        converged=maximum.converged,
        focus=focus,
        balanced=root is not None,
        evidence=evidence,
        notes=_notes(evidence, maximum, order, min(highest, orders.starts.highest), runs),
        record=record,
        stored_plant=plant,
        stored_deviations=maximum.deviations,
        stored_units=own,
    )
    if order is not None and focus == "prediction" and evidence.best < order:
        warnings.warn(found.notes[0], stacklevel=2)
    if record.inputs is None:
        return found
    of_inputs = input_notes(found.frequency_response(), runs, plant.order, own.time)
    return dataclasses.replace(found, notes=(*found.notes, *of_inputs))


def _search(
    runs: Runs, order: int | None, highest: int, focus: Focus, stable: bool, direct: bool | None
) -> tuple[Orders, Maximum]:
    starts = Starts(runs, highest, stable)
    if starts.highest < (order or 1):
        advice = f", or an order of at most {starts.highest}" if starts.highest else ""
        raise ValueError(
            f"record has too few rows in a run to support order {order or 1}: the state is found "
            f"from the rows before it. Give longer runs{advice}."
        )
    highest = min(highest, starts.highest)
    surface = Surface(runs, order or min(highest, FIRST_ROOM // (1 + runs.continuous)))
    orders = Orders(surface, starts)
    for lower in range(max(order - LOOKAHEAD, 1), order) if order else ():
        orders.fit(lower)
    order = order or orders.choose(highest)
    top = orders.fit(order, TRIES)
    if not np.isfinite(top.value):
        raise ValueError(
            f"record has no finite likelihood under any start of order {order}. Look for wild "
            "readings, or for totals that differ at one and the same time, or try a lower order."
        )
    top = orders.settle_feedthrough(top, direct)
    if focus == "prediction":
        top = orders.settle_noises(top)
        return orders, polish(surface, top, top.plant.free())
    return orders, fit_simulation(surface, starts, top.plant.without_launch())


def _notes(
    evidence: OrderEvidence, maximum: Maximum, given: int | None, highest: int, runs: Runs
) -> tuple[str, ...]:
    plant = maximum.point.plant
    notes = {
        f"order is {given}, which the data cannot support: order {evidence.best} fits as well, by "
        "the BIC, so some poles are poorly determined. Lower it, or leave it out.": (
            given is not None and evidence.best < given
        ),
        f"The order is the highest that max_order or the length of the record allows, {highest}, "
        "so a higher one may be better.": given is None and plant.order == highest,
        "The search stopped short of an optimum. That is usual when some states are hardly "
        "determined: try a lower order.": not maximum.converged,
        "A pole lies at the edge of stability: it does not settle within the record. If the plant "
        "integrates or is unstable, pass stable=False.": (
            plant.stable and plant.decay() * runs.duration < 1
        ),
    }
    return tuple(note for note, applies in notes.items() if applies)
