"""Keep JAX's compiled programs between runs, so that only the first run waits for them.

The cache only ever saves time: whatever goes wrong with it, the command runs as it would without.
"""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Generator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

VARIABLE = "JAXFUSE_CACHE"  # A folder, or one of `_OFF`.
MOST_BYTES = 256 * 2**20
_OFF = ("off", "0", "no", "false")
_ENTRY = re.compile(r"(.+)-[0-9a-f]{64}-cache")  # The program's name, and a hash of it.
_COMPLAINT = r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def kept_compilations(at_home: bool) -> Generator[None, None, None]:
    """Use jaxfuse's cache inside the block, unless the user has set up or turned off JAX's own.

    Without `at_home`, there is a cache only if the environment names a folder for it.
    """
    settings = jax.config.values
    is_ours = settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]
    folder = _prepared_folder(at_home) if is_ours else None
    if folder is None:
        yield
        return
    # By default JAX keeps only what took a second to compile, but the small programs add up.
    ours = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_raise_persistent_cache_errors": False,
    }
    before = {name: settings[name] for name in ours}
    damaged: set[str] = set()
    try:
        _configure(ours)
        with _complaints_into(damaged):
            yield
    finally:
        _configure(before)
        _prune(folder, damaged)


def _configure(settings: dict[str, str | float]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads these settings only once otherwise.


def _prepared_folder(at_home: bool) -> Path | None:
    """The cache's folder, or None if it is turned off, cannot be made, or is not private."""
    given = os.environ.get(VARIABLE, "")
    if given.lower() in _OFF or not (given or at_home):
        return None
    try:
        folder = Path(given).expanduser() if given else _users_caches() / "jaxfuse"
        folder = folder.absolute() / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # The second means that there is no home folder.
        return None
    # An entry is machine code, so nobody else may be able to put one there.
    is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_shared else folder


def _users_caches() -> Path:
    given = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    if os.path.isabs(given):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@contextlib.contextmanager
def _complaints_into(programs: set[str]) -> Generator[None, None, None]:
    """JAX warns of an entry that it cannot read or write. Note the program's name instead."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, *details: object, **more: object) -> None:
            if found := re.match(_COMPLAINT, str(message)):
                programs.add(found[1])
            else:
                show(message, *details, **more)  # pyright: ignore[reportArgumentType]

        warnings.filterwarnings("always", _COMPLAINT)
        warnings.showwarning = note
        yield


def _prune(folder: Path, damaged: set[str]) -> None:
    """Delete the damaged entries, which JAX never replaces, and the least recently used.

    JAX's own bound on the size needs a package for locks, and fails for good after a full disk.
    """
    entries = []
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            with contextlib.suppress(OSError):  # Another run may be pruning too.
                found, status = _ENTRY.fullmatch(path.name), path.stat()
                if found and found[1] in damaged:
                    path.unlink()
                elif found:
                    entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
