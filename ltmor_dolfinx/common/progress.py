"""Progress on a terminal, log messages, and seconds by stage."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

logger = logging.getLogger("ltmor_dolfinx")


class Progress:
    """Reports from the first rank.

    Args:
        comm: The ranks at work.
        show: Whether to show a bar. By default: on a terminal, once a second has passed.
    """

    def __init__(self, comm: MPI.Intracomm, show: bool | None) -> None:
        if not isinstance(show, bool | None):
            raise TypeError(f"progress must be True, False or None, not {type(show).__name__}.")
        self._speaks = comm.rank == 0
        self._show = show if self._speaks else False
        self._bar: Any = None
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str, unit: str | None = None, total: int | None = None) -> Iterator[None]:
        """Time a stage. With a `unit` to count, it has a bar."""
        start = time.perf_counter()
        if unit is not None and self._show is not False:
            forced = self._show is True
            self._bar = tqdm(
                desc=name,
                unit=f" {unit}",
                total=total,
                leave=False,
                disable=False if forced else None,
                delay=0 if forced else 1,
            )
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None
            self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start

    def count(self, done: int, note: str = "") -> None:
        """Advance the bar."""
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done)

    def log(self, message: str, *arguments: Any, level: int = logging.INFO) -> None:
        """Write to the `ltmor_dolfinx` logger."""
        if self._speaks:
            logger.log(level, message, *arguments)
