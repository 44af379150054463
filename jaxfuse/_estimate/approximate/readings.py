"""Lay a model's families over a record's entries."""

from collections.abc import Callable, Sequence
from types import EllipsisType, ModuleType
from typing import Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base.linalg import over_paths
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice, Tree
from jaxfuse._record.record import Record
from jaxfuse.families import Family, Gaussian

Member = TypeVar("Member")  # A family, or a family with its readings.
Table: TypeAlias = Float[Array, "*_paths _rows _m"]  # A number for each entry of a record.


@storable
class Group(eqx.Module, Generic[Member]):
    """Channels of one family. Each of its arguments is `(*paths, rows, len(channels))`."""

    family: Member
    channels: tuple[int, ...] = eqx.field(static=True)

    def index(self, m: int) -> tuple[EllipsisType, slice | np.ndarray]:
        return ..., slice(None) if self.channels == tuple(range(m)) else np.array(self.channels)

    def columns(self, tables: Tree) -> Tree:
        return jax.tree.map(lambda table: table[self.index(table.shape[-1])], tables)


def groups_of(
    xp: ModuleType,
    families: tuple[Family, ...] | None,
    shape: tuple[int, ...],
    dtype: np.dtype,
    batch: int = 0,
) -> tuple[Group, ...]:
    """For readings of this shape. The first `batch` axes of every argument are those of paths."""
    m, alike = shape[-1], {}
    for place, family in enumerate(families or ()):
        if isinstance(family, Gaussian):
            continue
        channels = range(m) if len(families or ()) == 1 else range(place, place + 1)
        arrays, rest = eqx.partition(family, eqx.is_array)
        named, structure = jax.tree.flatten_with_path(arrays)
        names = (f"{type(family).__name__}{jax.tree_util.keystr(path)}" for path, _ in named)
        leaves = [xp.asarray(x, dtype) if eqx.is_inexact_array(x) else x for _, x in named]
        leaves = [_spread(xp, *x, shape, channels, batch) for x in zip(names, leaves, strict=True)]
        member = (channels, structure.unflatten(leaves), rest)
        alike.setdefault((structure, *jax.tree.leaves(rest)), []).append(member)
    return tuple(
        Group(
            eqx.combine(jax.tree.map(lambda *parts: xp.concatenate(parts, -1), *arrays), rests[0]),
            tuple(j for some in channels for j in some),
        )
        for channels, arrays, rests in (zip(*members, strict=True) for members in alike.values())
    )


def _spread(
    xp: ModuleType, name: str, array: Array, shape: tuple[int, ...], channels: range, batch: int
) -> Array:
    given = own = array.shape[batch:]
    if len(channels) == 1 and own == shape[-2:-1]:
        own = (*own, 1)
    if len(own) > len(shape) - batch or any(
        size not in (1, whole) for size, whole in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} has shape {given}, which does not broadcast to the readings, {shape}, read as "
            "(..., rows, channels). For one entry a row, give it the shape (rows, 1)."
        )
    array = xp.reshape(array, array.shape[:batch] + (1,) * (len(shape) - batch - len(own)) + own)
    return xp.broadcast_to(array, shape)[..., channels.start : channels.stop]


def by_group(
    function: Callable[..., Tree], groups: Sequence[Group], otherwise: Tree, *tables: object
) -> Tree:
    """`function(family, *tables)` on each group's channels, and `otherwise` on the rest."""
    for group in groups:
        found = function(group.family, *group.columns(tables))
        index = group.index(jax.tree.leaves(otherwise)[0].shape[-1])
        otherwise = jax.tree.map(lambda old, new, at=index: old.at[at].set(new), otherwise, found)
    return otherwise


def at_rows(
    groups: tuple[Group[Family], ...], pick: Callable[[Array], Array]
) -> tuple[Group[Family], ...]:
    """The groups with `pick` of each argument."""
    return jax.tree.map(lambda x: pick(x) if eqx.is_array(x) else x, groups)


def has_family(groups: Sequence[Group], m: int) -> Bool[np.ndarray, " m"]:
    return np.isin(np.arange(m), [j for group in groups for j in group.channels])


def check_readings(families: tuple[Family, ...] | None, record: Record, batch: int = 0) -> None:
    """Refuse what can be seen to be wrong with these families on this record."""
    shape, dtype = record.values.shape, record.values.dtype
    if families is None:
        return
    if len(families) not in (1, shape[-1]):
        raise ValueError(
            f"family lists {len(families)} families, but the record has {shape[-1]} channels."
        )
    chosen = np.broadcast_to([not isinstance(one, Gaussian) for one in families], shape[-1])
    problem = (
        "has a family, so its kind must be 'sample'. For counts over intervals, give each as a "
        "sample, with its interval's length as the exposure."
    )
    checks.refuse("channel", chosen & (np.array(record.kind or "sample") != "sample"), problem)
    if not checks.on_host(record.values, record.mask, record.error, *jax.tree.leaves(families)):
        return
    values = np.asarray(record.values)
    read = over_paths(np.asarray(record.mask), len(shape) - 2, 2) & chosen

    def refuse(bad: HostOrDevice, channels: Sequence[int], problem: str) -> None:
        if bad.any():
            everywhere = np.zeros(shape, bool)
            everywhere[..., list(channels)] = bad
            checks.refuse("values", everywhere & read, problem)

    if record.error is not None:
        noisy = over_paths(np.asarray(record.error), len(shape) - 2, 2) > 0
        problem = "has an error, but its family is all its noise. Set that error to zero."
        checks.refuse("values", np.broadcast_to(noisy & chosen, shape), problem)
    for group in groups_of(np, families, shape, dtype, batch):
        for problem, bad in group.family._problems(values[..., list(group.channels)]).items():
            refuse(bad, group.channels, problem)
        for path, x in jax.tree.leaves_with_path(eqx.filter(group.family, eqx.is_array)):
            if not batch:  # A path that could not be fitted has a model of NaN.
                name = jax.tree_util.keystr(path).lstrip(".")
                refuse(np.isnan(x), group.channels, f"is a reading, but its {name} is NaN.")
