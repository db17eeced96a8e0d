"""Where a command puts its table, its picture and its messages."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

from ..common.files import is_standard_output, replacing
from ..simulate.tables import Column, write_csv

_STANDARD_OUTPUT = "/dev/stdout"


class Results:
    """The files `--output` and `--plot`, which must be none of the files that are `read`."""

    def __init__(self, options: Namespace, read: list[str | None]) -> None:
        self._output, self._picture = options.output, options.plot
        output = _STANDARD_OUTPUT if self._output == "-" else self._output
        paths = [Path(path).resolve() for path in (*read, output, self._picture) if path]
        if len(set(paths)) < len(paths):
            inputs = ", --inputs" * (len(read) > 1)
            raise ValueError(f"The model{inputs}, --output and --plot must be different files.")
        # It fails now, and not after the work, if Matplotlib is missing.
        self._plot = import_module("..plot", __package__) if self._picture else None
        self._is_piped = self._output == "-" or any(
            map(is_standard_output, (output, self._picture))
        )

    @property
    def description(self) -> str:
        """Where the table goes or, if there is none, the picture."""
        return "standard output" if self._output == "-" else str(self._output or self._picture)

    def say(self, text: str) -> None:
        """Print a line, where it does not mix with the results."""
        print(text, file=sys.stderr if self._is_piped else sys.stdout, flush=True)

    def write(self, columns: Iterable[Column], draw: Callable[[Any, Any], Any]) -> None:
        """Write the table; and the picture, which `draw` makes from `plot` and a figure."""
        if self._output is not None:
            is_printed = self._output == "-"
            with (
                nullcontext(sys.stdout.buffer) if is_printed else replacing(self._output) as stream
            ):
                write_csv(stream, columns)
        if self._plot is not None:
            from matplotlib.figure import Figure

            draw(self._plot, figure := Figure(layout="constrained"))
            with replacing(self._picture) as stream:
                figure.savefig(stream, format=Path(self._picture).suffix[1:] or "png", dpi=150)
