"""What is known of the state at the first row."""

from typing import Literal, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.types import Flags, Numbers


class Prior(eqx.Module):
    """The distribution of the state at the first row.

    Args:
        mean: `(n,)`. Defaults to zero when `cov` is given, and to the stationary mean otherwise.
        cov: `(n, n)`, which may be singular. Without it, the states that are not diffuse start
            from the stationary distribution of the first row's A, Q and `state_offset`.
        diffuse: one flag for each state. Nothing is assumed about a diffuse state, so its entries
            in `mean` and `cov` have no effect.

    >>> import jaxfuse as jf
    >>> jf.Prior(diffuse=[True, False]).diffuse
    (True, False)
    """

    mean: Float[Array, "..."] | None
    cov: Float[Array, "..."] | None
    diffuse: tuple[bool, ...] | None = eqx.field(static=True)

    def __init__(
        self, mean: Numbers | None = None, cov: Numbers | None = None, diffuse: Flags | None = None
    ) -> None:
        if mean is not None:
            mean = checks.numbers("prior mean", mean)
            mean = mean.reshape(1) if mean.ndim == 0 else mean
            if mean.ndim != 1:
                raise ValueError(f"prior mean must have shape (n,), but has {mean.shape}.")
            checks.require_finite("prior mean", mean)
        if cov is not None:
            cov = checks.numbers("prior cov", cov)
            cov = cov.reshape(1, 1) if cov.ndim == 0 else cov
            if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
                raise ValueError(
                    f"prior cov must have shape (n, n), but has {cov.shape}. For independent "
                    "states pass np.diag(variances)."
                )
            advice = "For an unknown state, put zero here and mark it with diffuse=."
            checks.require_finite("prior cov", cov, advice)
            checks.require_covariance("prior cov", cov, "Pass a matrix of the form L @ L.T.")
        flags = None if diffuse is None else checks.flags("prior diffuse", diffuse)
        if flags is not None and (not isinstance(flags, np.ndarray) or flags.ndim != 1):
            raise ValueError(
                "prior diffuse must be a concrete list with one flag for each state. For all "
                "states, pass prior='diffuse' to the model."
            )
        self.diffuse = None if flags is None else tuple(flags.tolist())
        self.mean, self.cov = checks.to_jax(mean), checks.to_jax(cov)


PriorLike: TypeAlias = Prior | Literal["stationary", "diffuse"]


def resolve_prior(prior: PriorLike, n: int, source: str = "A") -> Prior:
    """Check a model's `prior` argument against the number of states that `source` has."""
    if not isinstance(prior, Prior):
        if not isinstance(prior, str) or prior not in ("stationary", "diffuse"):
            raise ValueError(
                f"prior must be 'stationary', 'diffuse' or a Prior(mean, cov), but is {prior!r}."
            )
        return Prior(diffuse=[True] * n) if prior == "diffuse" else Prior()
    for name, part in (("mean", prior.mean), ("cov", prior.cov), ("diffuse", prior.diffuse)):
        if part is not None and len(part) != n:
            raise ValueError(
                f"prior {name} is for {len(part)} states, but {source} has {n}. Give one entry a "
                "state."
            )
    return prior
