"""Write a file whole or not at all: into a draft beside it, which then takes its place."""

import contextlib
import errno
import os
import re
import secrets
import stat
from collections.abc import Generator
from pathlib import Path
from typing import BinaryIO

_MOST_LINKS = 40  # As many symbolic links as Linux follows in one path.


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Generator[BinaryIO, None, None]:
    """A file that takes the place of `path` once the block has ended without an error.

    It keeps the old file's permissions, and is on the disk before the old file goes. A pipe, a
    device or an open stream such as /dev/stdout cannot be replaced, and is written as it is.
    """
    descriptor = _open_stream(path)
    if descriptor is not None or _is_device(path):
        # Opening /dev/stdout afresh would empty the file to which the shell is appending.
        with (
            _errors_name(path),
            open(path if descriptor is None else os.dup(descriptor), "wb") as file,
        ):
            yield file
        return
    target = Path(os.path.realpath(path))
    with _errors_name(path), _draft_of(target) as (draft, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(draft, target)
    with contextlib.suppress(OSError):  # Not every system can flush a folder's list of names.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the `OSError` that `replacing(path)` would meet, and change nothing."""
    if (descriptor := _open_stream(path)) is not None:
        os.write(descriptor, b"")
        return
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    if _is_device(path):
        return
    target = Path(os.path.realpath(path))
    with _draft_of(target) as (_, file):
        file.write(b"\n")  # A full disk may still allow an empty file.
        file.flush()
    folder = target.parent.stat()
    # In a folder such as /tmp, only an owner or root may replace a file.
    is_guarded = folder.st_mode & stat.S_ISVTX and target.exists()
    if is_guarded and os.geteuid() not in (0, folder.st_uid, target.stat().st_uid):
        raise PermissionError(errno.EPERM, os.strerror(errno.EPERM), path)


@contextlib.contextmanager
def _draft_of(target: Path) -> Generator[tuple[Path, BinaryIO], None, None]:
    """A new file beside `target`, never open to more people than it is, and deleted at the end."""
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    mode = 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_rights(old, draft)
            yield draft, file
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _copy_rights(old: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):  # Only root may give a file away.
                os.chown(draft, owner, group)
    with contextlib.suppress(OSError):  # Some disks have no permissions.
        draft.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def _errors_name(path: str | os.PathLike[str]) -> Generator[None, None, None]:
    """Let an error name the user's file, where it would name the draft or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno and str(error.filename or ".part").endswith(".part"):
            error.filename = os.fspath(path)
        raise


def _is_device(path: str | os.PathLike[str]) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


def _open_stream(path: str | os.PathLike[str]) -> int | None:
    """The descriptor of this process for which `path` stands, as /dev/stdout does for 1."""
    place = os.path.abspath(path)
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(place)
        folder = os.path.realpath(folder)
        if name.isdecimal() and re.fullmatch(
            rf"/dev/fd|/proc/{os.getpid()}(/task/\d+)?/fd", folder
        ):
            return int(name)
        if not os.path.islink(place):
            break
        place = os.path.join(folder, os.readlink(place))
    return None
