"""The smoothed noises, and the covariance of the state between neighbouring rows."""

from types import ModuleType

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxfuse._base.faults import NONE
from jaxfuse._estimate.arguments import Options, options_of
from jaxfuse._estimate.call import run_checked
from jaxfuse._estimate.parts import by_path, vectors
from jaxfuse._estimate.query import query_of
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


class SmoothedNoises(eqx.Module):
    """The noises of each step and each row, given all the readings.

    Step k leads from row k to row k + 1, as x(k+1) = F x(k) + known terms + w(k). In discrete time
    F is A, and w(k) is the model's B w(k). In continuous time w(k) is all that the noise adds over
    the step.

    Attributes:
        cross_cov: `(..., N - 1, n, n)`: the covariance of x(k+1), down the rows, with x(k).
        state_noise, state_noise_cov: `(..., N - 1, n)` and `(..., N - 1, n, n)`, of w(k).
        output_noise, output_noise_cov: `(..., N, m)` and `(..., N, m, m)`, of each reading less its
            signal: the model's noise on a sample, whether it was read or not, plus the record's
            `error` wherever a reading was taken. Totals and increments have only that error, since
            their noise builds up between the rows.
        ok: as in `Estimate`.

    >>> import jaxfuse as jf
    >>> walk = jf.DiscreteModel.from_covariances(1.0, 1.0, 1.0, 0.0, prior="diffuse")
    >>> noises = jf.smooth_noises(walk, jf.Record([0.0, float("nan"), 4.0]))
    >>> noises.state_noise_cov[:, 0, 0].round(4).tolist()
    [0.5, 0.5]
    """

    cross_cov: Float[Array, "*_gaps steps n n"]
    state_noise: Float[Array, "*paths steps n"]
    state_noise_cov: Float[Array, "*_gaps steps n n"]
    output_noise: Float[Array, "*paths rows m"]
    output_noise_cov: Float[Array, "*_gaps rows m m"]
    ok: Bool[Array, "*paths"]


def smooth_noises(model: Model, record: Record) -> SmoothedNoises:
    """Smooth the noises, and find the covariance of the state between neighbouring rows.

    A smoothed noise that is large beside its own spread points to an outlier, or to a break.

    Args:
        model: a `ContinuousModel` or a `DiscreteModel`.
        record: a `Record`, of one path or many.

    Returns:
        The `SmoothedNoises`.

    >>> import jaxfuse as jf
    >>> walk = jf.DiscreteModel.from_covariances(1.0, 1.0, 1.0, 0.0, prior="diffuse")
    >>> noises = jf.smooth_noises(walk, jf.Record([0.0, float("nan"), 4.0]))
    >>> noises.state_noise[:, 0].round(4).tolist()
    [2.0, 2.0]
    """
    options = options_of(model, record, parallel=False)
    return SmoothedNoises(*run_checked(_noises, options, model, record))


def _noises(
    xp: ModuleType, options: Options, model: Model, record: Record
) -> tuple[tuple[Array, ...], Array]:
    found = query_of(xp, options, model, record).solve("noises")
    code = by_path(found["fault"])
    states = vectors(found["state_noise"]), found["state_noise_cov"]
    outputs = vectors(found["output_noise"]), found["output_noise_cov"]
    return (found["cross_cov"], *states, *outputs, code == NONE), code
