"""Turn a plant into the user's model: in the record's units, and in balanced coordinates."""

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxfuse._identify.plant import Plant
from jaxfuse._identify.scaled import OwnUnits
from jaxfuse._identify.slopes import Matrices
from jaxfuse._model.model import ContinuousModel, DiscreteModel, Model
from jaxfuse._model.prior import Prior

# Below this share of the first state's variance, only the floor under the noise reaches a mode.
UNREACHED = 1e-9


def balancing_root(plant: Plant) -> Float[np.ndarray, "n n"] | None:
    """T with TT' = P, the covariance that the noise keeps up, or None if P is singular or infinite.

    Of all such roots it is the one that orders the states by how much they show in the outputs.
    """
    if plant.decay() <= 0:
        return None
    n, matrices = plant.order, plant.matrices()
    variances, axes = np.linalg.eigh(plant.settled(np.asarray(matrices.noise)[:n, :n]))
    rounding = np.finfo(jax.dtypes.canonicalize_dtype(np.float64)).eps ** 0.75
    if variances[0] < max(UNREACHED, rounding) * np.linalg.norm(matrices.cov, 2):
        return None
    T, C = axes * np.sqrt(variances), plant.matrix[n:, :n]
    T = T @ np.linalg.eigh(T.T @ plant.settled(C.T @ C, adjoint=True) @ T)[1][:, ::-1]
    return T * np.where(C[0] @ T < 0, -1, 1)


def users_model(plant: Plant, own: OwnUnits, T: Float[np.ndarray, "n n"] | None) -> Model:
    """The model of the state T⁻¹ x."""
    n, (gains, noise, mean, cov) = plant.order, map(np.asarray, plant.matrices())
    T = np.eye(n) if T is None else T
    inverse, time = np.linalg.inv(T), own.time if plant.continuous else 1.0
    from_inputs = np.diag(np.r_[1, 1 / own.input])
    from_inputs[1:, 0] = -own.input_mean / own.input
    rows = linalg.block_diag(inverse / time, np.diag(own.output))
    gains = rows @ gains @ linalg.block_diag(T, from_inputs)
    gains[n:, n] += own.output_mean
    # A sample's noise is a variance. The others are intensities, which go with the unit of time.
    rows *= np.where(np.r_[np.zeros(n, bool), plant.own], 1, np.sqrt(time))[:, None]
    noise, mean, cov = rows @ noise @ rows.T, inverse @ mean, inverse @ cov @ inverse.T
    parts = Matrices(gains, (noise + noise.T) / 2, mean, cov).coefficients(not plant.own.all())
    if not np.any(parts["state_offset"]):
        del parts["state_offset"]
    prior = Prior(mean, (cov + cov.T) / 2) if plant.spread.any() or plant.launched else "stationary"
    cls = ContinuousModel if plant.continuous else DiscreteModel
    return cls.from_covariances(**parts, prior=prior)
