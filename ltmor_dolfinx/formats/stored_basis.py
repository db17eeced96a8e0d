"""The fields of a model that was loaded without a space, kept so that `save` does not lose them."""

import os
from contextlib import suppress
from typing import Any

from ..common.checks import Array
from .archive import Archive, DamagedError, open_archive

HELD_BYTES = 2**26
"""The largest basis that is read at once. A larger one stays in its file until it is needed."""


class StoredBasis:
    """The arrays of a basis, as its file has them.

    Attributes:
        description: The description of the function space.
        path: The file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        archive: Archive,
        description: Any,
        shapes: dict[str, tuple[int, int]],
    ) -> None:
        self.description, self.path = description, os.path.realpath(path)
        self._fingerprints = archive.fingerprints(shapes)
        self._shapes = {n: s for n, s in shapes.items() if n == "basis" or n in self._fingerprints}
        self._arrays: dict[str, Array] | None = None
        if sum(size for size, _ in self._fingerprints.values()) <= HELD_BYTES:
            with suppress(DamagedError):  # The outputs do not need them.
                self._read(archive)

    def arrays(self, count: int) -> dict[str, Array] | None:
        """Return the arrays of the first `count` fields; None if the file no longer has them."""
        if self._arrays is None:
            with suppress(OSError, ValueError), open_archive(self.path) as archive:
                if archive.fingerprints(self._shapes) == self._fingerprints:
                    self._read(archive)
        return self._arrays and self._arrays | {"basis": self._arrays["basis"][:count]}

    def _read(self, archive: Archive) -> None:
        self._arrays = {name: archive.read(name, shape) for name, shape in self._shapes.items()}
