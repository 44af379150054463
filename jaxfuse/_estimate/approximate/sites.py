"""Each reading with a family stands in as a Gaussian one, its *site*. This fits the sites.

Expectation propagation takes a site out of its signal's marginal, which leaves the *cavity*, and
fits it so that the marginal has the moments of the cavity times the true density. Laplace's method
fits it to the density's slope and curvature at the marginal's mean.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base.faults import Cause, fault, first_cause
from jaxfuse._estimate.approximate.likelihood import Likelihood, likelihood_of, pointwise
from jaxfuse._estimate.approximate.quadrature import Cavity, Flat, tilted
from jaxfuse._estimate.approximate.readings import Group, Table, by_group, groups_of, has_family
from jaxfuse._estimate.rows import Arrays, joined_rows, row_numbers
from jaxfuse._model.generalised import Approximation
from jaxfuse.families import Family


class Sites(NamedTuple):
    """exp(shift d - precision d²/2), where d is the signal less the reading's `centre`."""

    precision: Table
    shift: Table


class Readings(eqx.Module):
    """A record's readings with their families. Entries that have none pass through."""

    groups: tuple[Group[Likelihood], ...]
    values: Table
    active: Bool[Array, "*_paths _rows _m"]  # Which entries have a site.
    centre: Table
    width: Table
    constant: Table  # Of the log-density.

    def first(self) -> Sites:
        """Each reading as it would be on its own."""
        return Sites(self.width**-2, jnp.zeros_like(self.width))

    def value(self, sites: Sites) -> Table:
        return jnp.where(self.active, self.centre + sites.shift / sites.precision, self.values)

    def error(self, sites: Sites) -> Table:
        return jnp.where(self.active, lax.rsqrt(sites.precision), 0)

    def posed(self, arrays: Arrays, sites: Sites) -> Arrays:
        """A problem's arrays, whose last rows are these readings, with the sites in their place."""
        earlier = arrays["values"].shape[-3] - self.values.shape[-2]
        posed = {}
        for name, new in (("values", self.value(sites)), ("error", self.error(sites))):
            old = jnp.broadcast_to(arrays.get(name, 0), arrays["values"].shape).astype(new.dtype)
            posed[name] = jnp.where(
                self.active[..., None], new[..., None], old[..., earlier:, :, :]
            )
            posed[name] = joined_rows(old[..., :earlier, :, :], posed[name])
        return arrays | posed

    def refit(
        self, sites: Sites, mean: Table, variance: Table, approximation: Approximation
    ) -> tuple[Sites, Table]:
        """New sites, and what each of the old ones leaves out of the log-likelihood."""
        new, log_total, _ = self.project(sites, mean, variance, approximation)
        return new, self.correction(sites, mean, log_total)

    def project(
        self, sites: Sites, mean: Table, variance: Table, approximation: Approximation
    ) -> tuple[Sites, Table, Table]:
        """New sites; what each old one's logarithm should be at the mean; and their rounding."""
        given = (sites, mean, jnp.broadcast_to(variance, mean.shape))
        precision, shift, log_total, noise = _each(
            self.groups, partial(_project, approximation=approximation), (1, 0, 0, 0), mean, *given
        )
        return Sites(precision, shift), log_total, noise

    def correction(self, sites: Sites, mean: Table, log_total: Table) -> Table:
        miss = jnp.where(self.active, self.value(sites) - mean, 0)
        log_site = (jnp.log(sites.precision / (2 * np.pi)) - sites.precision * miss**2) / 2
        return jnp.where(self.active, log_total + self.constant - log_site, 0)

    def log_density(self, signal: Table) -> Table:
        return _each(self.groups, lambda one, s: [one(s)], (0,), signal, signal)[0] + self.constant

    def weights(self, signal: Table) -> Table:
        """How hard each reading pulls at its signal, over how hard a Gaussian one would."""
        (weights,) = _each(self.groups, _weight, (1,), signal, signal)
        return jnp.where(jnp.isnan(self.values), np.nan, lax.stop_gradient(weights))

    def fault(self, arrays: Arrays | None = None) -> Int[Array, "*_paths 1 1 1"]:
        """What the checks could not see under a trace. `arrays` may have noise that must not be."""

        def impossible(one: Likelihood) -> Array:
            problems = one.family._problems(one.y).values()
            return jnp.stack([jnp.zeros_like(one.read), *problems]).any(0)

        rows = row_numbers(jnp, self.values.shape[-2], self.values.ndim + 1)
        reading = by_group(impossible, self.groups, jnp.zeros_like(self.active))
        family = ~(jnp.isfinite(self.log_density(self.centre)) & (self.width > 0))[..., None]
        if arrays is not None:
            noisy = jnp.diagonal(arrays["R"], 0, -2, -1)[..., None] != 0
            noisy = noisy | (arrays["error"] != 0) if "error" in arrays else noisy
            family = family | noisy[..., -len(rows.ravel()) :, :, :]
        read = self.active[..., None]
        code = first_cause(
            fault(Cause.READING, read & reading[..., None], rows),
            fault(Cause.FAMILY, read & family, rows),
        )
        return code.min((-3, -2), keepdims=True)


def readings_of(
    families: tuple[Family, ...] | None, values: Table, observed: Array, batch: int = 0
) -> Readings:
    observed = jnp.broadcast_to(observed, values.shape)
    groups = tuple(
        Group(likelihood_of(group.family, *group.columns((values, observed))), group.channels)
        for group in groups_of(jnp, families, values.shape, values.dtype, batch)
    )
    active = observed & jnp.broadcast_to(has_family(groups, values.shape[-1]), values.shape)
    centre, width, constant = _each(
        groups, lambda one: [*one.outline[:2], one.constant()], (0, 1, 0), values
    )
    centre, width = lax.stop_gradient((centre, width))
    return Readings(groups, jnp.where(observed, values, np.nan), active, centre, width, constant)


def _each(
    groups: tuple[Group[Likelihood], ...],
    function: Callable[..., list[Flat]],
    blanks: tuple[float, ...],
    like: Table,
    *tables: Table | Sites,
) -> tuple[Table, ...]:
    """`function` of flat arrays, where there are readings with a family. Elsewhere, `blanks`."""

    def masked(given: tuple) -> Float[Array, "results entries"]:
        pairs = zip(function(*given), blanks, strict=True)
        return jnp.stack([jnp.where(given[0].read, x, blank) for x, blank in pairs])

    def of_group(*given: Likelihood | Table | Sites) -> tuple[Table, ...]:
        shape = given[0].y.shape  # pyright: ignore[reportAttributeAccessIssue]
        arrays, rest = eqx.partition(given, eqx.is_array)
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) :]), arrays)
        return tuple(x.reshape(shape) for x in pointwise(eqx.combine(flat, rest), function=masked))

    return by_group(of_group, groups, tuple(jnp.full_like(like, x) for x in blanks), *tables)


def _project(
    likelihood: Likelihood, sites: Sites, mean: Flat, variance: Flat, approximation: Approximation
) -> list[Flat]:
    eps, (centre, width, finest, marks) = float(jnp.finfo(mean.dtype).eps), likelihood.outline
    small, tiny = eps**0.375, max(8 * eps, 1e-12)
    variance = jnp.maximum(variance, 1e-20 * width**2)
    pull = sites.shift - sites.precision * (mean - centre)  # The site's slope at the mean.
    log_total, slope, precision = likelihood.expansion(mean)
    move = noise = jnp.zeros_like(mean)
    if approximation == "ep":
        # Where the marginal is far narrower than the density, quadrature would find its curvature
        # as a small difference. Laplace's site is then the same, and has all its digits.
        narrow = small * finest**2 if marks is None else tiny * width**2
        share = lax.stop_gradient(jnp.clip(variance / narrow - 1, 0, 1))
        rest = jnp.maximum(1 / variance - sites.precision, tiny * sites.precision)
        cavity = Cavity(mean, variance, -pull, rest)
        total, offset, spread = tilted(likelihood, cavity, likelihood.read & (share > 0))
        size = (
            30 + 4 * abs(total) + 4 * abs(mean) * (abs(pull) + sites.precision * jnp.sqrt(variance))
        )
        total = total - jnp.log(2 * np.pi * variance) / 2
        matched = (total, pull + offset / spread, 1 / spread - rest, offset, eps * size)
        log_total, slope, precision, move, noise = (
            jnp.where(share < 1, jnp.where(share > 0, old + share * (new - old), old), new)
            for old, new in zip((log_total, slope, precision, move, noise), matched, strict=True)
        )
    # An outlier asks for a negative precision. It gets a tiny one, and the mean is still matched.
    # The floor keeps the site's value near enough for its square to cancel in the likelihood.
    floor = small * jnp.minimum((slope - precision * move) ** 2, 10 / width**2)
    kept = jnp.maximum(precision, jnp.maximum(floor, tiny / variance))
    return [kept, slope + (kept - precision) * move + kept * (mean - centre), log_total, noise]


def _weight(likelihood: Likelihood, signal: Flat) -> list[Flat]:
    if likelihood.concave:
        return [jnp.ones_like(signal)]
    centre, width = likelihood.outline[:2]
    near = jnp.copysign(width / 20, signal - centre)
    away = jnp.where(abs(signal - centre) > abs(near), signal - centre, near)
    here, full = (abs(likelihood.expansion(centre + x)[1] / x) for x in (away, near))
    full = jnp.minimum(full, 2 / width**2)  # A sharp peak has no curvature to compare with.
    return [jnp.where(here < full, here / full, 1)]
