"""The workloads. Each gives the call to time for jaxfuse and for its peers, on the same data."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import peers
import scipy.linalg

import jaxfuse as jf


class System(NamedTuple):
    A: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    R: np.ndarray
    P0: np.ndarray


class Workload(NamedTuple):
    rows: int  # Rows times paths.
    record: Callable
    ours: Callable  # Takes the record.
    peers: dict  # Each builds the peer's call.
    tolerance: float = 1e-6  # dynamax adds 1e-9 to every matrix that it inverts.


def random_system(rng, n, m, shape):
    """A stable system. A "dense" one has correlated noises and starts stationary."""
    A = rng.normal(size=(n, n))
    if shape == "seasonal":
        turns = 2 * np.pi * np.arange(1, n // 2 + 1) / (n + 1)
        A = scipy.linalg.block_diag(
            *([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in turns)
        )
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    C = rng.normal(size=(m, n))
    if shape != "dense":
        return System(A, 0.1 * np.eye(n), C, 0.5 * np.eye(m), np.eye(n))
    B, D = rng.normal(size=(n, 2 * n)), rng.normal(size=(m, 2 * m))
    Q, R = B @ B.T / (2 * n), D @ D.T / (2 * m)
    return System(A, Q, C, R, scipy.linalg.solve_discrete_lyapunov(A, Q))


def random_readings(rng, m, paths, rows, gaps):
    """The values, and which are seen. Speed does not depend on the values.

    With "own" or "shared" gaps, 40% of the rows are missing, in blocks of 50. With "channels", 20%
    of the entries are.
    """
    seen = np.repeat(rng.random((*(paths if gaps == "own" else ()), rows // 50, 1)) >= 0.4, 50, -2)
    if gaps in ("channels", "none"):
        seen = rng.random((rows, m)) >= (0.2 if gaps == "channels" else 0)
    values = np.where(seen, rng.normal(size=(*paths, rows, m)), np.nan)
    return values, np.broadcast_to(seen, (*seen.shape[:-1], m))


def smoothed(model, jitted=False):
    smooth = jax.jit(jf.smooth) if jitted else jf.smooth

    def run(record):
        estimate = smooth(model, record)
        return estimate.mean, estimate.stored_cov, estimate.log_likelihood

    return run


def smoothing(n, m, rows=10_000, paths=(), gaps="own", shape="plain", jitted=False):
    rng = np.random.default_rng(n)
    system = random_system(rng, n, m, shape)
    values, seen = random_readings(rng, m, paths, rows, gaps)
    prior = "stationary" if shape == "dense" else jf.Prior(cov=system.P0)
    ours = smoothed(jf.DiscreteModel.from_covariances(*system[:4], prior=prior), jitted)
    rivals = {
        "dynamax": lambda: peers.dynamax_smooth(system, values, seen),
        "statsmodels": lambda: peers.statsmodels_smooth(system, values),
    }
    return Workload(values.size // m, lambda: jf.Record(values), ours, rivals)


def gradient(n, m, rows=10_000, paths=(), gaps="own", shape="plain", loss=None):
    """In A, Q, C and R: of the log-likelihood, or of a `loss` on the smoothed means."""
    rng = np.random.default_rng(n)
    system = random_system(rng, n, m, shape)
    values, seen = random_readings(rng, m, paths, rows, gaps)
    prior, matrices = jf.Prior(cov=system.P0), tuple(map(jnp.asarray, system[:4]))

    @jax.jit
    @jax.value_and_grad
    def run(matrices, record):
        model = jf.DiscreteModel.from_covariances(*matrices, prior=prior)
        if loss is None:
            return jf.log_likelihood(model, record).sum()
        return loss(jf.smooth(model, record).mean)

    def comparable(call):
        """Zero rows of C stand for missing channels in dynamax, so its slope in R is another."""
        last = 3 if gaps == "channels" else 4
        return lambda *given: (lambda value, slopes: (value, slopes[:last]))(*call(*given))

    rivals = {"dynamax": lambda: comparable(peers.dynamax_gradient(system, values, seen, loss))}
    ours = comparable(partial(run, matrices))
    return Workload(values.size // m, lambda: jf.Record(values), ours, rivals)


def with_noises(form, n=8, m=2, rows=10_000):
    """`gradient`, for a model whose two noises are correlated: through "S", or by "B and D"."""
    rng = np.random.default_rng(n)
    A, Q, C, R, P0 = random_system(rng, n, m, "plain")
    values, prior = random_readings(rng, m, (), rows, "own")[0], jf.Prior(cov=P0)
    S = 0.05 * rng.normal(size=(n, m)) / np.sqrt(n)
    B, D = np.split(np.linalg.cholesky(np.block([[Q, S], [S.T, R]])), [n])
    build = jf.DiscreteModel.from_covariances if form == "S" else jf.DiscreteModel
    matrices = tuple(map(jnp.asarray, (A, Q, C, R, S) if form == "S" else (A, B, C, D)))

    @jax.jit
    @jax.value_and_grad
    def run(matrices, record):
        return jf.log_likelihood(build(*matrices, prior=prior), record)

    return Workload(rows, lambda: jf.Record(values), partial(run, matrices), {})


def through(n, m, rows=10_000):
    return gradient(n, m, rows, loss=lambda mean: jnp.sin(mean).sum())


def seasonal(rows=20_000, n=200):
    """`impute` with a large block-diagonal model, which no peer is timed on."""
    rng = np.random.default_rng(n)
    system = random_system(rng, n, 1, "seasonal")
    values = random_readings(rng, 1, (), rows, "own")[0]
    model = jf.DiscreteModel.from_covariances(*system[:4], prior=jf.Prior(cov=system.P0))
    return Workload(rows, lambda: jf.Record(values), partial(jf.impute, model), {})


def matern(sigma, length, noise):
    rate = np.sqrt(3) / length
    A, Q = [[0, 1], [-(rate**2), -2 * rate]], [[0, 0], [0, 4 * rate**3 * sigma**2]]
    return jf.ContinuousModel.from_covariances(A, Q, [[1, 0]], noise**2)


def uneven(rows=200_000, transform=None):
    """The log-likelihood, or a `transform` of it as a function of the parameters."""
    rng, parameters = np.random.default_rng(0), (1.0, 3.0, 0.3)
    times, values = np.cumsum(rng.exponential(size=rows)), rng.normal(size=rows)
    ours = partial(jf.log_likelihood, matern(*parameters))
    rivals = {"celerite2": lambda: peers.celerite2_likelihood(times, values, *parameters)}
    if transform is not None:
        run = transform(lambda parameters, record: jf.log_likelihood(matern(*parameters), record))
        ours, rivals = partial(jax.jit(run), jnp.array(parameters)), {}
    return Workload(rows, lambda: jf.Record(values, times, kind="sample"), ours, rivals)


def paper(paths=2048, rows=4500):
    """The paper's example, as totals with the gaps of `shared`. No peer takes totals."""
    rises, _ = random_readings(np.random.default_rng(2), 1, (paths,), rows, "shared")
    values = np.where(np.isnan(rises), np.nan, 0.1 * np.nancumsum(rises, 1))
    model = jf.ContinuousModel([[0, 1], [-0.3, -0.7]], [[0, 0], [1, 0]], [[1, 0]], [[0, 1]])
    times = 0.01 * np.arange(rows)
    return Workload(
        paths * rows, lambda: jf.Record(values, times, kind="total"), smoothed(model), {}
    )


# States, channels and rows.
SIZES = [(2, 1), (4, 1), (6, 1), (8, 2), (11, 2), (13, 3), (16, 4), (24, 6, 3000), (32, 8, 3000)]
SIZES += [(48, 12, 1000), (64, 16, 1000), (100, 25, 300)]
GRADIENT_SIZES = [(2, 1), (8, 2), (16, 4, 3000)]

WORKLOADS = {
    **{f"n{size[0]}": partial(smoothing, *size) for size in SIZES},
    "full8": partial(smoothing, 8, 2, gaps="none"),
    "jitted8": partial(smoothing, 8, 2, jitted=True),
    "short": partial(smoothing, 4, 1, 200),
    "seasonal26": partial(smoothing, 26, 1, 5000, shape="seasonal"),
    "seasonal50": partial(smoothing, 50, 1, 2000, shape="seasonal"),
    "panel30": partial(smoothing, 4, 30, 2000, gaps="channels"),
    "panel100": partial(smoothing, 4, 100, 2000, gaps="channels"),
    "batch2": partial(smoothing, 2, 1, 2000, (512,)),
    "batch4": partial(smoothing, 4, 2, 2000, (256,)),
    "batch8": partial(smoothing, 8, 3, 1000, (128,)),
    **{f"score{size[0]}": partial(gradient, *size) for size in GRADIENT_SIZES},
    **{f"through{size[0]}": partial(through, *size) for size in GRADIENT_SIZES},
    "score8_S": partial(with_noises, "S"),
    "score8_BD": partial(with_noises, "B and D"),
    "batchscore4": partial(gradient, 4, 2, 1000, (64,)),
    "panelscore50": partial(gradient, 4, 50, 2000, gaps="channels"),
    "shared": partial(smoothing, 2, 1, 4500, (2048,), "shared", "dense"),
    "own": partial(smoothing, 2, 1, 2000, (512,), shape="dense"),
    "own4": partial(smoothing, 4, 2, 2000, (512,), shape="dense"),
    "long": partial(smoothing, 2, 1, 200_000, shape="dense"),
    "long4": partial(smoothing, 4, 2, 200_000, shape="dense"),
    "wide": partial(smoothing, 32, 8, 5000, shape="dense"),
    "gradient": partial(gradient, 2, 1, 200_000, shape="dense"),
    "uneven": uneven,
    "uneven_jitted": partial(uneven, transform=lambda same: same),
    "uneven_gradient": partial(uneven, transform=jax.value_and_grad),
    "paper": paper,
}

# For the plot: the workload at each number of states.
CURVES = {
    "gradient of a loss on the means": {n: f"through{n}" for n, *_ in GRADIENT_SIZES},
    "gradient of the log-likelihood": {n: f"score{n}" for n, *_ in GRADIENT_SIZES},
    "smoothing": {n: f"n{n}" for n, *_ in SIZES},
}
