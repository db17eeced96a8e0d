"""Writing a file so that a failure leaves the old one whole."""

import errno
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(\d+)(?:/task/\d+)?)/fd/(\d+)")
_MAX_LINKS = 40  # As many as Linux follows.


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose contents replace a regular file once they are all on disk.

    A device, a pipe or an open descriptor such as /dev/stdout gets them added to what it has.
    """
    target = Path(os.path.realpath(path))
    is_special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    try:
        with _adding(path) if is_special or _descriptor(path) else _swapping(target) as stream:
            yield stream
    except OSError as error:
        reason = error.strerror or str(error)
        raise type(error)(
            error.errno, f"Cannot write the file: {reason}", os.fspath(path)
        ) from error


def refuse_read_only(path: Path) -> None:
    """Renaming over a file, or being root, would get round its permissions."""
    writable = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    if path.exists() and not (path.stat().st_mode & writable and os.access(path, os.W_OK)):
        raise PermissionError(
            errno.EACCES, f"{path.name} is read-only. Choose another name, or make it writable"
        )


def is_standard_output(path: PathLike | None) -> bool:
    """Whether printing would end up in this file."""
    try:
        return path is not None and os.path.samestat(os.stat(path), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


@contextmanager
def _swapping(target: Path) -> Iterator[BinaryIO]:
    refuse_read_only(target)
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        if partial.exists():
            partial.unlink()


@contextmanager
def _adding(path: PathLike) -> Iterator[BinaryIO]:
    # An archive's writer seeks back, which a file that is open for appending would ignore.
    with tempfile.TemporaryFile() as whole:
        yield whole
        whole.seek(0)
        sys.stdout.flush()
        descriptor = _descriptor(path)
        # A copy of our own descriptor shares its position with whatever writes there next.
        is_own = descriptor is not None and descriptor[1] in (None, str(os.getpid()))
        with open(os.dup(int(descriptor[2])) if descriptor and is_own else path, "ab") as stream:
            shutil.copyfileobj(whole, stream)


def _descriptor(path: PathLike) -> re.Match[str] | None:
    """The process and the number, if links lead from `path` to an open descriptor."""
    link = os.fspath(path)
    for _ in range(_MAX_LINKS):
        folder, name = os.path.split(link)
        link = os.path.join(os.path.realpath(folder), name)
        if (match := _DESCRIPTOR.fullmatch(link)) or not os.path.islink(link):
            return match
        link = os.path.join(os.path.dirname(link), os.readlink(link))
    return None
