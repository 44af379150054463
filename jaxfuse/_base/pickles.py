"""Keep pickles opening when code moves.

A pickle names each class by its module. Public classes are named by `jaxfuse` or `jaxfuse.models`,
and the private ones inside them by `jaxfuse.stored`, so no new pickle depends on where the code
lives. A class that is stored may therefore move, but must keep its name and its fields.
"""

import importlib
import sys
import types
from collections.abc import Callable
from typing import TypeVar

Named = TypeVar("Named", bound=Callable[..., object])

STORED = "jaxfuse.stored"

# The modules that the pickles of version 0.1.0 name.
_OLD_MODULES = (
    "_axes _clock _estimate _filter_state _filters _fuse _impute _labels _model _outline _prior "
    "_record _balanced _balanced.allpass _balanced.balance _balanced.moments _balanced.reverse "
    "_engine.backward _engine.diffuse _engine.filters _engine.system _engine.update "
    "_identify.component _identify.diagnostics _identify.held_out _identify.parameters "
    "_identify.result models._arma models._stationary models._structural"
)
# These load pandas, so they are imported only when a pickle asks for one of their classes.
_LAZY_MODULES = ("jaxfuse._record.labels",)

_by_name: dict[str, object] = {}


def storable(thing: Named, home: str = STORED) -> Named:
    """Mark a class or a function that can end up in a user's pickle, under the module `home`."""
    if _by_name.setdefault(thing.__name__, thing) is not thing:
        raise TypeError(f"Two stored classes are called {thing.__name__}.")
    thing.__module__ = home
    return thing


def publish(module: str) -> None:
    """Name the classes in a module's `__all__` by that module."""
    for name in sys.modules[module].__all__:
        if isinstance(thing := vars(sys.modules[module]).get(name), type):
            storable(thing, module)


def _find(name: str) -> object:
    if name not in _by_name and name[:1].isupper():
        for module in _LAZY_MODULES:
            importlib.import_module(module)
    if name not in _by_name:
        raise AttributeError(f"jaxfuse has no stored class {name!r}")
    return _by_name[name]


def serve_stored_paths() -> None:
    """Make every module that a pickle may name answer for the classes that it names."""
    for name in (STORED, *(f"jaxfuse.{old}" for old in _OLD_MODULES.split())):
        vars(sys.modules.setdefault(name, types.ModuleType(name)))["__getattr__"] = _find
