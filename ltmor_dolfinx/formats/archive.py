"""Reading arrays from an `.npz` file that may be damaged or foreign."""

import math
import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from ..common.checks import Array

# Far above any model, so that a damaged or foreign file cannot fill the memory.
MAX_ARRAYS = 100_000
MAX_BYTES = {"header": 2**24, "basis": 2**36, "places": 2**36}
MAX_OTHER_BYTES = 2**32
"""The limit on the size of all arrays together that `MAX_BYTES` does not name."""
_MAX_RATIO, _ALWAYS_ALLOWED = 100, 2**20  # `save` packs nothing, but a user may have.


class DamagedError(Exception):
    """The file is not what `save` writes."""


class Archive:
    """An open file whose sizes are within the limits."""

    def __init__(self, file: zipfile.ZipFile, file_size: int) -> None:
        self._file = file
        members = file.infolist()
        self._members = {member.filename.removesuffix(".npy"): member for member in members}
        sizes = {name: member.file_size for name, member in self._members.items()}
        other = sum(size for name, size in sizes.items() if name not in MAX_BYTES)
        if len(members) > MAX_ARRAYS:
            raise DamagedError(f"it has {len(members)} arrays, over the limit of {MAX_ARRAYS}")
        limits = [(name, sizes.get(name, 0), limit) for name, limit in MAX_BYTES.items()]
        for name, size, limit in [*limits, ("small matrices", other, MAX_OTHER_BYTES)]:
            if size > limit:
                raise DamagedError(f"its {name} would take {size} bytes, over the limit of {limit}")
        if sum(sizes.values()) > _MAX_RATIO * file_size + _ALWAYS_ALLOWED:
            raise DamagedError(
                f"it would unpack to over {_MAX_RATIO} times its size, which is the limit"
            )

    def fingerprints(self, names: Iterable[str]) -> dict[str, tuple[int, int]]:
        """Return the size and the checksum of each named array that the file has."""
        members = {name: self._members[name] for name in names if name in self._members}
        return {name: (member.file_size, member.CRC) for name, member in members.items()}

    def read(
        self, name: str, shape: tuple[int | None, ...] | None = None, kind: str = "f"
    ) -> Array:
        """Return one array, which must have a dtype `kind` and a `shape`. None is any length."""
        if name not in self._members:
            raise DamagedError(f"it has no array {name!r}")
        member = self._members[name]
        try:
            with self._file.open(member) as stream:
                if np.lib.format.read_magic(stream) != (1, 0):
                    raise ValueError("unknown array format")
                found, _, dtype = np.lib.format.read_array_header_1_0(stream)
                if math.prod(found) * dtype.itemsize != member.file_size - stream.tell():
                    raise ValueError("its shape does not match its size")
                if dtype.kind != kind:
                    raise ValueError(f"unexpected type {dtype}")
                if shape is not None and (
                    len(found) != len(shape)
                    or any(n not in (None, m) for n, m in zip(shape, found, strict=True))
                ):
                    raise ValueError(f"unexpected shape {found}")
                stream.seek(0)
                array = np.lib.format.read_array(stream, allow_pickle=False)
        except Exception as error:  # Damage surfaces as errors of zipfile, zlib and NumPy's parser.
            raise DamagedError(f"its array {name!r} cannot be read: {error}") from error
        if kind == "f" and not np.isfinite(array).all():
            raise DamagedError(f"its array {name!r} is not finite")
        return array


@contextmanager
def open_archive(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """The archive at `path`. Damage found inside the context is a ValueError that names it."""
    with open(path, "rb") as stream:
        try:
            try:
                file = zipfile.ZipFile(stream)
            except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError) as error:
                raise DamagedError("it is cut short, or not an .npz archive") from error
            with file:
                yield Archive(file, os.fstat(stream.fileno()).st_size)
        except DamagedError as error:
            raise ValueError(
                f"{os.fspath(path)} is not a whole ltmor_dolfinx model file: {error}. "
                "Copy it again, or write it anew with model.save."
            ) from error
