"""The log-likelihood's gradient in a constant model's matrices, for loops that run on the host."""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.arrays import namespace
from jaxfuse._base.compiling import compiled
from jaxfuse._base.faults import is_traced
from jaxfuse._engine import native
from jaxfuse._engine.choice import uses_kernel
from jaxfuse._engine.problem import Problem
from jaxfuse._estimate.arguments import options_of
from jaxfuse._estimate.query import Query, query_of
from jaxfuse._model.model import ContinuousModel, DiscreteModel, Model
from jaxfuse._model.prior import Prior
from jaxfuse._record.record import Record, require_record

Result = TypeVar("Result")
Block: TypeAlias = np.ndarray | Array
Places: TypeAlias = dict[str, tuple[str, tuple[slice | None, ...]]]


class Matrices(NamedTuple):
    """A constant model in two blocks, or the slopes of a function of one.

    Attributes:
        gains: [[A, state_offset, Bu], [C, output_offset, Du]], which multiplies (x, 1, u).
        noise: [[Q, S], [S', R]].
        mean, cov: the prior.
    """

    gains: Float[Block, "equations regressors"]
    noise: Float[Block, "equations equations"]
    mean: Float[Block, " n"]
    cov: Float[Block, "n n"]

    def coefficients(self, correlated: bool = True) -> dict[str, Block]:
        """The arguments of `from_covariances`. S is left out unless the noises are `correlated`."""
        n, gains, noise = len(self.mean), self.gains, self.noise
        parts = {"A": gains[:n, :n], "C": gains[n:, :n], "Q": noise[:n, :n], "R": noise[n:, n:]}
        parts |= {"state_offset": gains[:n, n], "output_offset": gains[n:, n]}
        if gains.shape[1] > n + 1:
            parts |= {"Bu": gains[:n, n + 1 :], "Du": gains[n:, n + 1 :]}
        return parts | ({"S": noise[:n, n:]} if correlated else {})


class ModelForm(NamedTuple):
    """What `Matrices` leave unsaid about their model."""

    continuous: bool
    correlated: bool
    diffuse: tuple[bool, ...] | None = None

    def model(self, matrices: Matrices) -> Model:
        cls = ContinuousModel if self.continuous else DiscreteModel
        prior = Prior(matrices.mean, matrices.cov, self.diffuse)
        return cls.from_covariances(**matrices.coefficients(self.correlated), prior=prior)


def _places(n: int, correlated: bool) -> Places:
    """For each field of a `Problem`, the block of `Matrices` that holds it, and its place there."""
    x, rest, whole = slice(n), slice(n, None), slice(None)
    places: Places = {
        "A": ("gains", (x, x)),
        "G": ("gains", (x, rest)),
        "C": ("gains", (rest, x)),
        "feed": ("gains", (rest, rest)),
        "Q": ("noise", (x, x)),
        "R": ("noise", (rest, rest)),
        "mean": ("mean", (whole, None)),
        "cov": ("cov", (whole, whole)),
    }
    if correlated:
        places["S"] = ("noise", (x, rest))
    return places


@functools.lru_cache(64)
def _blank_model(form: ModelForm, shapes: tuple[tuple[int, ...], ...]) -> Model:
    return form.model(Matrices(*map(np.zeros, shapes)))


def query_at(form: ModelForm, matrices: Matrices, record: Record) -> Query:
    """The problem for an engine, in the library of `matrices`. The engine alone checks them."""
    xp, front = namespace(*matrices), (None,) * (record.values.ndim - 1)
    model = _blank_model(form, tuple(block.shape for block in matrices))
    query = query_of(xp, options_of(model, record), model, record)
    places = _places(len(matrices.mean), form.correlated).items()
    fields = {name: getattr(matrices, block)[place][front] for name, (block, place) in places}
    return query._replace(arrays=query.arrays | fields)


def likelihood_slopes(
    form: ModelForm, matrices: Matrices, record: Record, unwanted: Collection[str] = ()
) -> tuple[Float[Block, ""], Matrices]:
    """The log-likelihood of all the paths, and its slopes. Those in a covariance are symmetric.

    NumPy's matrices go straight to the kernel, which skips the `unwanted` fields of the problem.
    """

    def likelihood(at: Matrices) -> Array:
        return query_at(form, at, record).solve("likelihood")["log_likelihood"].sum()

    if namespace(*matrices) is np:
        value, slopes = _kernel_slopes(form, matrices, record, unwanted)
    else:
        value, slopes = jax.value_and_grad(likelihood)(matrices)
    noise, cov = ((slope + slope.T) / 2 for slope in (slopes.noise, slopes.cov))
    return value, slopes._replace(noise=noise, cov=cov)


def _kernel_slopes(
    form: ModelForm, matrices: Matrices, record: Record, unwanted: Collection[str]
) -> tuple[Float[np.ndarray, ""], Matrices]:
    query = query_at(form, matrices, record)
    places = _places(len(matrices.mean), form.correlated)
    places = {name: place for name, place in places.items() if name not in unwanted}
    result, found = native.score(query.job("likelihood"), Problem(**query.arrays), tuple(places))
    slopes = Matrices(*map(np.zeros_like, matrices))
    for name, (block, place) in places.items():
        getattr(slopes, block)[place] = found[name].reshape(found[name].shape[-2:])
    return np.asarray(np.asarray(result.log_likelihood).sum()), slopes


def on_the_host(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` of NumPy's matrices, with NumPy's results. Only for the scan is it compiled."""

    def call(*arguments: object) -> Result:
        if not uses_kernel(None):
            return jax.tree.map(np.asarray, compiled(function)(*arguments))
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call


def require_concrete(record: Record, caller: str) -> None:
    require_record(record)
    if is_traced(record) or not checks.on_host(record.values):
        raise ValueError(
            f"record is traced, or spread over devices, but {caller} loops on the host. Call it "
            "outside jit, vmap and grad. For a traced fit, use fit."
        )
