"""The arguments that say how to take a table, with the defaults that `jf.read` left on it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

from jaxfuse._base.pickles import storable
from jaxfuse._base.types import Kind
from jaxfuse._learn.table.arguments import Bounds, ColumnKinds, Names, TimeLength, names_in

if TYPE_CHECKING:
    import pandas as pd


class _Word(str):
    """A default that can be told from the same word when the user gives it."""


UNSAID = cast(Kind, _Word("sample"))


@storable
class Description(NamedTuple):
    """As the arguments of `fill`."""

    kind: ColumnKinds = UNSAID
    inputs: Names = None
    bounds: Bounds = "auto"
    interval: TimeLength | None = None
    resets: bool = False
    time_unit: str | None = None
    by: Names = None

    def for_table(self, table: pd.Series | pd.DataFrame, columns: list[Hashable]) -> Description:
        """With what the table says of itself wherever the user has said nothing."""
        said = dict(table.attrs.get("jaxfuse", {}))
        said["inputs"] = [name for name in said.get("inputs", ()) if name in columns]
        said["by"] = said.get("by") if said.get("by") in columns else None
        bounds = {name: pair for name, pair in said.pop("bounds", {}).items() if name in columns}
        kinds = said.pop("kind", {})
        own = self._replace(**{key: x for key, x in said.items() if getattr(self, key, 0) is None})
        own = own._replace(resets=bool(self.resets or said.get("resets")))
        if bounds and (isinstance(own.bounds, Mapping) or own.bounds == "auto"):
            own = own._replace(
                bounds=bounds | (dict(own.bounds) if isinstance(own.bounds, Mapping) else {})
            )
        if own.kind is not UNSAID:
            return own
        others = names_in("inputs", own.inputs, columns) + names_in(
            "by", own.by, [*columns, *table.index.names]
        )
        filled = [name for name in columns if name not in others]
        lost = [name for name, kind in kinds.items() if kind != "sample" and name not in columns]
        if lost and set(filled) - set(kinds):
            raise ValueError(
                f"the table was read with the {kinds[lost[0]]} {lost[0]!r}, and its columns have "
                "changed since. Say what they are with kind=."
            )
        return own._replace(kind={name: kinds.get(name, "sample") for name in filled})
