"""What every ready-made model can do: add, build its model, start a fit and read its parts back."""

import copy
import itertools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypedDict, Unpack, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxfuse._base import checks
from jaxfuse._base.arrays import namespace
from jaxfuse._base.compiling import suits_numpy
from jaxfuse._base.pickles import storable
from jaxfuse._estimate.result import Estimate
from jaxfuse._fit.fit import fit
from jaxfuse._fit.objective import Loss
from jaxfuse._fit.parameters import is_constrained
from jaxfuse._fit.result import Fit, context_of
from jaxfuse._fit.search.backend import stacked
from jaxfuse._fit.search.follow import Optimiser
from jaxfuse._model.generalised import Approximation, GeneralisedModel
from jaxfuse._model.model import ContinuousModel, DiscreteModel, Model
from jaxfuse._model.prior import Prior
from jaxfuse._record.record import Record, require_record
from jaxfuse.models._blocks import FullSummand, in_full, is_stationary, summed
from jaxfuse.models._family import FAMILY, Families, WithFamily, as_signal, open_arguments
from jaxfuse.models._part import Part, has_many_channels
from jaxfuse.models._sampling import STEP, RowStep, noted_step
from jaxfuse.models._scales import scales_of
from jaxfuse.models._signal import Signal, path_axes, signals_of

Params: TypeAlias = Mapping[str, PyTree]  # By part, and then by parameter.

NEARLY_OFF = 0.01  # The share of its usual start at which a random walk leaves the work to others.


class FitOptions(TypedDict, total=False):
    """The keywords of `jaxfuse.fit`."""

    loss: Loss | None
    optimiser: Optimiser | None
    starts: int | Sequence[Params] | None
    per_path: bool
    max_steps: int
    stderr: bool | None
    progress: bool | None


class Structure(eqx.Module):
    """A ready-made model, or a sum of them, whose parameters are still open.

    Call it with `{part: {parameter: value}}` to get the model, so it serves as `build` in `fit`.

    Attributes:
        parts: the components, in the order of their states.
        continuous: whether no part is in discrete time.

    >>> from jaxfuse import models
    >>> structure = models.Level() + models.Noise(sigma=2.0)
    >>> structure({"level": {"sigma": 3.0}}).Q.tolist()
    [[9.0]]
    """

    @property
    @abstractmethod
    def parts(self) -> tuple[Part, ...]:
        """The components, in the order of their states."""

    @property
    def continuous(self) -> bool:
        return "discrete" not in {part.time for part in self.parts}

    @property
    def _many_channels(self) -> bool:
        return has_many_channels(self.parts)

    def __add__(self, other: "Structure") -> "Sum":
        if not isinstance(other, Structure):
            raise ValueError(
                f"Only ready-made models add with +, such as Level() + Noise(), but got {other!r}."
            )
        return Sum(self.parts + other.parts)

    @overload
    def __call__(self, params: Params | None = None, record: Record | None = None) -> Model: ...
    @overload
    def __call__(
        self, params: Params | None = None, record: Record | None = None, *, family: Families
    ) -> GeneralisedModel: ...
    def __call__(
        self,
        params: Params | None = None,
        record: Record | None = None,
        *,
        family: Families | None = None,
    ) -> Model | GeneralisedModel:
        """Build the model.

        Args:
            params: `{part: {parameter: value}}`, for each parameter that was not given a value.
            record: the record that the model is to suit. The `params` of `start` and `fit` do not
                need it, since they note how far apart its rows are.
            family: as for `fit`. The result is then a `GeneralisedModel`.

        Returns:
            A `ContinuousModel`, or a `DiscreteModel` if a part or the record is in discrete time.
            The other parts are then sampled at its rows, by default one unit of time apart.
        """
        params = {} if params is None else params
        if family is not None:
            return WithFamily(lambda own: self(own, record), family, "ep")(params)
        parts = self._matrices(params)
        for part, own in zip(self.parts, parts, strict=True):
            known = not any(own.diffuse) and checks.on_host(own.A) and np.isfinite(own.A).all()
            if known and not is_stationary(np.asarray(own.A), part.time != "discrete"):
                raise ValueError(f"{part.name} is not stationary. {part.cure}")
        step = (params if record is None else noted_step(self.parts, record)).get(STEP)
        continuous = self.continuous and not isinstance(step, RowStep)
        if not continuous:
            step = step if isinstance(step, RowStep) else RowStep(1.0)
            parts = list(map(step.sampled, self.parts, parts))
        whole = summed(parts, continuous)
        return (ContinuousModel if continuous else DiscreteModel).from_covariances(
            whole.A,
            whole.Q,
            whole.C,
            namespace(whole.variance).diag(whole.variance),
            Du=whole.Du,
            output_offset=whole.offset,
            prior=Prior(cov=whole.cov, diffuse=whole.diffuse),
        )

    def _matrices(self, params: Params) -> list[FullSummand]:
        names = [part.name for part in self.parts]
        if not isinstance(params, dict) or any(
            key not in (*names, FAMILY) and not isinstance(own, RowStep)
            for key, own in params.items()
        ):
            raise ValueError(f"params must be a dict with keys among {names}, but is {params!r}.")
        values = [
            part.values(params.get(part.name, {}), self._many_channels) for part in self.parts
        ]
        given = [x.dtype for x in jax.tree.leaves(params) if eqx.is_inexact_array(x)]
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*given or [float]))
        with np.errstate(all="ignore"):  # The model refuses what is not finite.
            pairs = zip(self.parts, jax.tree.map(lambda x: x.astype(dtype), values), strict=True)
            return [in_full(part.block(**own), dtype) for part, own in pairs]

    def _matrices_by_path(self, params: Params, axes: tuple[int, ...]) -> list[FullSummand]:
        """`_matrices`, where the parameters have these axes in front."""
        if not axes:
            return self._matrices(params)
        arrays, rest = eqx.partition(params, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        if not suits_numpy(*leaves):
            return eqx.filter_vmap(lambda own: self._matrices_by_path(own, axes[1:]))(params)
        by_path = zip(*map(np.asarray, leaves), strict=True)
        paths = (eqx.combine(structure.unflatten(own), rest) for own in by_path)
        return stacked([self._matrices_by_path(own, axes[1:]) for own in paths])

    def start(self, record: Record) -> dict[str, PyTree]:
        """Read a start for `fit` from the sizes and time scales of the readings.

        Args:
            record: a concrete `Record`. Its first 16 usable paths are looked at.

        Returns:
            An `init` for `fit`, with each parameter that is not held.
        """
        self._check(record)
        init: dict[str, PyTree] = noted_step(self.parts, record)
        scales = scales_of(record)
        share = np.sqrt(max(sum(part.random for part in self.parts), 1))
        scales = scales._replace(std=scales.std / share, jitter=scales.jitter / share)
        for part in self.parts:
            given = dict(part.given)
            guess = {name: given.get(name, x) for name, x in part.guess(scales).items()}
            own = {k: x for k, x in guess.items() if k not in given or is_constrained(x)}
            init |= {part.name: own} if own else {}
            if "timescale" in own or "period" in own:  # Two equal parts would start on a saddle.
                scales = scales._replace(memory=scales.memory / 4, period=scales.period / 2)
        return init

    def _check(self, record: Record) -> None:
        require_record(record)
        if record.values.shape[-1] != 1 and not self._many_channels:
            raise ValueError(
                f"values has shape {record.values.shape}, but this model has one channel. For many "
                "paths, pass values[..., None]; for many channels, use VAR or DynamicFactor."
            )
        if record.inputs is not None and not any(part.takes_inputs for part in self.parts):
            raise ValueError(
                "inputs would be ignored. Add Regression() to the model, or drop them."
            )

    def fit(
        self,
        record: Record,
        *,
        family: Families | None = None,
        approximation: Approximation = "ep",
        **options: Unpack[FitOptions],
    ) -> Fit:
        """Fit the model, from a start that is read from the record.

        Args:
            record: a concrete `Record`, of one path or many.
            family: one of `jaxfuse.families`, or one for each channel, in place of `Noise()`. An
                argument given as `Positive` or `Between` is fitted, under `params["family"]`.
            approximation: with a family, as for `GeneralisedModel`.
            **options: the keywords of `jaxfuse.fit`.

        Returns:
            `fit(self, self.start(record), record, **options)`. The likelihood of a `Trend` often
            has one peak for each of its two random walks. So unless `starts` is given, the search
            also starts once with each of them nearly off.
        """
        if family is None:
            build, init = self, self.start(record)
        else:
            require_record(record)
            build = WithFamily(self, family, approximation)
            init = self.start(as_signal(record, family)) | open_arguments(family)
            plain = jax.tree.map(lambda x: getattr(x, "value", x), init, is_leaf=is_constrained)
            build(plain)  # Outside any trace, this refuses a family beside Noise().
        if options.get("starts") is None:
            options["starts"] = [
                init | {part.name: init[part.name] | {key: init[part.name][key].value * NEARLY_OFF}}
                for part in self.parts
                if not set(part.rivals) & set(dict(part.given))
                for key in part.rivals
            ]
        elif isinstance(starts := options.get("starts"), list | tuple):
            options["starts"] = [noted_step(self.parts, record) | dict(own) for own in starts]
        result = fit(build, init, record, **options)
        if columns := record.labels and record.labels.inputs:
            for part in filter(lambda part: part.takes_inputs, self.parts):
                own = [name for name in result.names if name.startswith(f"{part.name}.")]
                context_of(result).inputs |= dict(zip(own, itertools.cycle(map(str, columns))))
        return result

    def components(
        self, params: Params, estimate: Estimate, *, record: Record | None = None
    ) -> dict[str, Signal]:
        """Split the signal into the share of each part.

        Args:
            params: one set, or one for each path, as `fit(per_path=True)` gives.
            estimate: what `smooth` gives under the model of those `params`.
            record: the record, if the share of a `Regression` is wanted too. It needs the inputs.

        Returns:
            The `Signal` of each part but the noise, by name.
        """
        axes = path_axes(self.parts, params)
        parts = self._matrices_by_path(params, axes)
        states = max(sum(own.C.shape[-1] for own in parts), 1)
        if not isinstance(estimate, Estimate) or estimate.mean.shape[-1] != states:
            raise ValueError(
                f"estimate must be what smooth returns for this model, which has {states} states."
            )
        if axes and axes != estimate.mean.shape[:-2]:
            raise ValueError(
                f"params are for paths of shape {axes}, but estimate has "
                f"{estimate.mean.shape[:-2]}. Smooth the record that was fitted."
            )
        return signals_of(self.parts, parts, estimate, record)


class Component(Part, Structure):
    """A part, as a model of its own."""

    @property
    def parts(self) -> tuple[Part, ...]:
        return (self,)


@storable
class Sum(Structure):
    """Independent components whose signals add. A name that repeats gets a number."""

    members: tuple[Part, ...]

    def __init__(self, parts: tuple[Part, ...]) -> None:
        if {"one", "many"} <= {part.width for part in parts}:
            raise ValueError(
                "VAR and DynamicFactor have several channels, so they add only to each other, and "
                "to Constant, Regression and Noise."
            )
        members: dict[str, Part] = {}
        for part in parts:
            name, number = part.name, 1
            while name in members:
                number += 1
                name = f"{part.name}{number}"
            members[name] = copy.copy(part)
            object.__setattr__(members[name], "name", name)
        self.members = tuple(members.values())

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.members
