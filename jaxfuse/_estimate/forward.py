"""From an engine's forward pass to the parts of a `ForwardEstimate`."""

from jaxtyping import Array

from jaxfuse._estimate import stream
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.parts import ForwardParts, by_path, forward_parts, stored
from jaxfuse._estimate.query import Query
from jaxfuse._estimate.rows import Arrays
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


def filtered_parts(
    query: Query, found: Arrays, model: Model, record: Record, start: FilterState | None
) -> tuple[ForwardParts, Array]:
    """The parts, with the state that a next piece starts from, and each path's fault."""
    xp, options = query.xp, query.options
    if start is not None:
        found = stream.without_overlap(xp, start, found)
    own, common = stream.ending(xp, options.layout, query.arrays, found)
    state = own | {name: stored(query, x) for name, x in common.items()}
    state = {name: x.squeeze(-3) for name, x in state.items()}
    state |= stream.last_stacks(xp, model, options.batch, None if start is None else query.dtype)
    if model.continuous:
        state["times"] = stream.last_time(xp, record, start, query.dtype, options.batch)
    return forward_parts(query, found, state), by_path(found["fault"])
