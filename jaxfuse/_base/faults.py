"""What can go wrong inside compiled code, and what to tell the user about it.

A fault is one integer for each path: `row * 32 + cause`. The earliest row is the smallest, so
faults combine by `minimum`.
"""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base.arrays import Numeric, namespace
from jaxfuse._base.types import HostOrDevice

NONE = int(np.iinfo(np.int32).max)
MAX_ROWS = NONE // 32 - 1


class Cause(IntEnum):
    COEFFICIENT = 0
    NOISE = 1
    SAMPLE_NOISE = 2
    PRIOR = 3
    NOT_STATIONARY = 4
    DRIVEN_BY_DIFFUSE = 5
    TIMES = 6
    AT = 7
    VALUES = 8
    ERROR = 9
    INPUTS = 10
    FIRST_INCREMENT = 11
    SOLVER = 12
    CONTRADICTION = 13
    PRECISION = 14
    LAYOUT = 15
    OVERFLOW = 16
    NOT_PINNED = 17
    BLURRED = 18
    READING = 19
    FAMILY = 20
    UNSETTLED = 21
    DYNAMICS = 22
    SENSOR = 23
    SINGULAR_STATE = 24
    SINGULAR_NOISE = 25
    PARTIAL_ROW = 26
    COARSE = 27


_MESSAGES = {
    Cause.COEFFICIENT: "model has a coefficient that is NaN or infinite. Give finite numbers.",
    Cause.NOISE: "model's [[Q, S], [S', R]] is not symmetric positive semi-definite. Check the "
    "signs, between the rows too, or give the factors B and D.",
    Cause.SAMPLE_NOISE: "model correlates the noise of a sample with the state, a total or an "
    "increment, which has no meaning in continuous time. Set those entries of S = BD' and "
    "R = DD' to zero, or check the record's kind.",
    Cause.PRIOR: "prior must be finite, with a symmetric positive semi-definite cov.",
    Cause.NOT_STATIONARY: "prior is stationary, but A is not stable (or too nearly unstable for "
    "{dtype}), so there is no stationary distribution. Pass prior='diffuse', or "
    "Prior(mean, cov), or Prior(diffuse=[...]) for the states that do not settle.",
    Cause.DRIVEN_BY_DIFFUSE: "prior asks for the stationary distribution of states that a diffuse "
    "state drives through A, and they have none. Mark them diffuse too, or give Prior a cov.",
    Cause.TIMES: "times must be finite and must not go back, but fail at row {row}. Sort the rows "
    "by time, and give the pieces of a stream in order.",
    Cause.AT: "at must be finite and not before the record's first row (whole row numbers for a "
    "discrete model, rising for imputed increments).",
    Cause.VALUES: "values has a reading that is not finite, or too large to square in {dtype}, at "
    "row {row}. {remedy}Mark a missing reading with NaN when you build the Record.",
    Cause.ERROR: "error must be finite and not negative, but fails at row {row}.",
    Cause.INPUTS: "inputs is not finite at row {row}. Close its gaps with the Record's "
    "bridge='linear', bridge='previous' or a number.",
    Cause.FIRST_INCREMENT: "values has an increment in row 0, which has no interval before it. "
    "Put a row of NaN first, at the time when the first interval starts.",
    Cause.SOLVER: "the differential equation solver gave up after row {row}. Check that the "
    "coefficients are finite there and declare their jumps. Add empty rows to shorten a long step, "
    "raise max_steps, or choose a solver for stiff equations.",
    Cause.CONTRADICTION: "values has an exact reading at row {row} that contradicts the model or "
    "an earlier exact reading. Give the readings an error, or the model some noise.",
    Cause.PRECISION: "{dtype} cannot carry this problem: rounding swamps the result at row {row}. "
    "{remedy}Use prior='diffuse' in place of a huge prior variance, and subtract a large "
    "constant level from the readings.",
    Cause.LAYOUT: "the blocks of the associative scan do not join. Use parallel=False.",
    Cause.OVERFLOW: "the estimate overflows {dtype} near row {row}: an unstable model grows too "
    "far across a gap, or the units are extreme. {remedy}Shorten the gap or rescale.",
    Cause.NOT_PINNED: "prior is diffuse, and the readings never pin down every diffuse state (or "
    "do so too weakly for {dtype}). {remedy}Add readings, drop a redundant state, or give it a "
    "Prior with a cov.",
    Cause.BLURRED: "times is too large for a function of t to tell the rows apart in {dtype}. "
    "{remedy}Count time from the first row.",
    Cause.READING: "values has a reading at row {row} that its family cannot give, such as a "
    "negative count or more successes than trials. Mark a missing reading with NaN.",
    Cause.FAMILY: "family gives the reading at row {row} no density, or its channel also has noise "
    "in R or an error. Check the family's arguments, and set that noise to zero.",
    Cause.UNSETTLED: "the approximation did not converge. {remedy}Raise the model's max_rounds, "
    "give a diffuse state that the readings leave unbounded a Prior with a cov, or check the model "
    "against the readings.",
    Cause.DYNAMICS: "dynamics or Q, or a slope of theirs, is NaN or infinite at the state reached "
    "in row {row}. Keep them finite wherever the state may stray: model a positive quantity by its "
    "logarithm, and guard each root and each division.",
    Cause.SENSOR: "reading or R, or a slope of theirs, is NaN or infinite at the state reached in "
    "row {row}. Keep them finite wherever the state may stray, also where a channel has a gap, and "
    "start the prior's mean where they have a slope.",
    Cause.SINGULAR_STATE: "model's state covariance P is singular at row {row} (or too nearly so "
    "for {dtype}), and balancing needs P > 0: either (A, B) is not reachable, or the prior's cov "
    "is singular. {remedy}Drop the states that no noise reaches, or use method='exact'.",
    Cause.SINGULAR_NOISE: "model's R = DD' is singular at row {row}, and method='balanced' needs "
    "it positive definite. Use method='exact'.",
    Cause.PARTIAL_ROW: "values has some totals but not all at row {row}, and method='balanced' "
    "needs whole rows missing. Use method='exact'.",
    Cause.COARSE: "times has a step to row {row} that is too coarse for method='balanced' to treat "
    "as a continuous path. Use method='exact'.",
}
_FLOAT64 = "Use float64: jax.config.update('jax_enable_x64', True). "


def fault(
    cause: Cause, where: Bool[Numeric, "..."], row: HostOrDevice | int = 0
) -> Int[Numeric, "..."]:
    """`cause` at `row` wherever `where` holds."""
    xp = namespace(where)
    return xp.where(where, xp.asarray(row * 32 + int(cause), np.int32), np.int32(NONE))


def first_fault(
    cause: Cause, where: Bool[Array, "rows ... lanes"], rows: Int[Array, "..."] | None = None
) -> Int[Array, " _lanes"]:
    """`cause` at the first row where it holds, for each lane. `rows` has the rows' numbers."""
    rows = jax.lax.broadcasted_iota(jnp.int32, where.shape, 0) if rows is None else rows
    return jnp.min(fault(cause, where, rows), tuple(range(where.ndim - 1)))


def earliest(*faults: Int[Array, "..."]) -> Int[Array, "..."]:
    result = faults[0]
    for other in faults[1:]:
        result = jnp.minimum(result, other)
    return result


def first_cause(cause: Int[Numeric, "..."], effect: Int[Numeric, "..."]) -> Int[Numeric, "..."]:
    """`effect` only where there is no `cause`, whatever their rows."""
    return namespace(cause, effect).where(cause == NONE, effect, cause)


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def concrete_fault(faults: Int[Array | np.ndarray, "..."]) -> int:
    """The earliest fault of any path, or NONE while they are being traced."""
    if isinstance(faults, Tracer) or faults.size == 0:
        return NONE
    if faults.size == 1:
        return np.asarray(faults).item()
    return int(np.asarray(faults).min() if _is_readable(faults) else jnp.min(faults))


def _is_readable(array: HostOrDevice) -> bool:
    """Whether no part of it lies with another process."""
    return isinstance(array, np.ndarray) or array.is_fully_addressable


def fault_message(code: int, dtype: DTypeLike) -> str:
    """One path's fault in words."""
    if code == NONE:
        return "ok"
    name, row = jnp.dtype(dtype).name, code // 32
    remedy = _FLOAT64 if name == "float32" else ""
    return _MESSAGES[Cause(code % 32)].format(row=row, dtype=name, remedy=remedy)


def raise_on_fault(faults: Int[Array | np.ndarray, "..."], dtype: DTypeLike) -> None:
    """Raise the earliest fault, unless it is traced: then the result carries it."""
    code = concrete_fault(faults)
    if code == NONE:
        return
    message = fault_message(code, dtype)
    if faults.ndim and _is_readable(faults):
        hit = np.argwhere(np.asarray(faults) == code)
        if len(hit) < faults.size:
            message = f"path {hit[0].tolist()}: {message}"
    raise ValueError(message)


# A failed path's numbers are NaN, and a NaN has spare bits. Its fault travels in those, so a result
# has the same leaves whether or not it failed, and a bare log-likelihood carries its cause too.


def _spare_bits(dtype: DTypeLike) -> int:
    """The largest code that fits: the mantissa, less the bit that makes a NaN quiet."""
    return min(2 ** (jnp.finfo(dtype).nmant - 1), 2**31) - 1


def nan_where_failed(
    array: Float[Numeric, "..."], code: Int[Numeric, "..."]
) -> Float[Numeric, "..."]:
    """`array`, whose last axis is that of `code`, with each fault put into a NaN."""
    whole, spare = f"int{jnp.finfo(array.dtype).bits}", _spare_bits(array.dtype)
    code = code.reshape((1,) * (array.ndim - code.ndim) + code.shape)
    xp = namespace(array, code)
    payload = xp.where(code < spare, code, spare - 63 + (code & 31)) + 1
    quiet = int(np.array(np.nan, array.dtype).view(whole))
    return xp.where(code == NONE, array, (payload.astype(whole) | quiet).view(array.dtype))


def fault_in(number: Float[Numeric, "..."]) -> Int[Numeric, "..."]:
    """The fault that `nan_where_failed` put in a number. NONE for any other number or NaN."""
    xp, bits = namespace(number), number.view(f"int{jnp.finfo(number.dtype).bits}")
    payload = (bits & _spare_bits(number.dtype)).astype(np.int32)
    return xp.where(xp.isnan(number) & (payload > 0), payload - 1, NONE)


def messages_in(numbers: Float[Array, "..."], ok: Bool[Array, "..."]) -> str | list[str]:
    """The fault of each path in words, from its first number: a nested list for many paths."""
    if is_traced(numbers, ok):
        raise ValueError("message needs concrete numbers. Return the result, and read it then.")
    number = np.asarray(np.asarray(numbers)[(..., *(0,) * (numbers.ndim - ok.ndim))])
    last_row = _spare_bits(number.dtype) // 32 - 1

    def words(code: int, failed: bool) -> str:
        if failed and code == NONE:
            return "the result is NaN, and its cause was not kept. Run it outside jit to see it."
        text = fault_message(code, number.dtype)
        return text.replace(f"row {last_row}", f"row {last_row} or later")

    each = np.frompyfunc(words, 2, 1)(fault_in(number), ~np.asarray(ok))
    return np.asarray(each, object).tolist()
