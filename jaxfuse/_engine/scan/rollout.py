"""Run a model forward with random noise."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, fault, first_cause
from jaxfuse._base.linalg import Vector
from jaxfuse._engine.scan.rows import Rows
from jaxfuse._engine.scan.step import noise_of, unpack
from jaxfuse._engine.scan.sweep import sweep
from jaxfuse._engine.scan.tile import Setting, make_tile


def roll_out(
    setting: Setting,
) -> tuple[Float[Array, "rows n lanes"], Float[Array, "rows m lanes"], Int[Array, " _faults"]]:
    """States, readings and faults, drawn with the problem's `noise`."""
    layout, data = setting.job.layout, setting.data
    # With no reading to set a baseline, the accumulator of a total is the total itself.
    unread = data._replace(observed=jnp.zeros_like(data.observed[:, :, :1]))
    tile = make_tile(setting._replace(data=unread))

    def step(
        carry: tuple[Vector, Vector], row: Rows, _stored: None
    ) -> tuple[tuple[Vector, Vector], Array, tuple[Vector, Vector]]:
        assert row.noise is not None
        (state, values), noise = carry, row.noise
        if row.before is not None:  # The step's noise is drawn given the readings just made.
            row = row._replace(
                before=row.before._replace(used=jnp.ones_like(row.before.used), value=values)
            )
        move, (H, _, feed, _) = unpack(row)[0], row.look.sensor
        state = la.matvec(move.F, state) + move.c
        errors = la.matvec(la.root(noise_of(row.look)), noise[layout.size :])
        values = la.matvec(H, state) + la.matvec(feed, row.look.inputs) + errors
        code = fault(Cause.OVERFLOW, ~jnp.isfinite(la.total(state)), row.number)
        return (state, values), code, (state[: layout.states], values)

    state = tile.start.mean[:, 0]
    start = (state, jnp.zeros((len(layout.kinds), state.shape[-1]), state.dtype))
    folded = tile.folded()
    _, code, results = sweep(step, start, state[0].astype(jnp.int32), folded)
    return *folded.grid.unfold(results), first_cause(tile.fault, code)
