"""The result of a step response or of a frequency response."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..common.abort import alone
from ..common.checks import Array, listing
from ..common.files import replacing
from .tables import Column, by_component, data_frame, write_csv


class ByPair(dict[tuple[str, str], Array]):
    """Arrays by the names of an output and an input, which says why it lacks a pair.

    Args:
        arrays: The arrays.
        left_out: By the name of an output or of an input, the reason why it has none.
    """

    def __init__(self, arrays: Mapping[tuple[str, str], Array], left_out: dict[str, str]) -> None:
        super().__init__(arrays)
        self._left_out = left_out

    def __missing__(self, key: Any) -> NoReturn:
        for name in key if isinstance(key, tuple) else ():
            if name in self._left_out:
                raise KeyError(self._left_out[name])
        outputs, inputs = (listing(dict.fromkeys(names)) for names in zip(*self, strict=True))
        raise KeyError(
            f"No pair {key!r}. Give one of the outputs {outputs}, then one of the inputs {inputs}."
        )


class Response:
    """The change of each output for one unit of each named input, with all else left out.

    `ReducedModel.step_response` and `ReducedModel.frequency_response` make it.

    Attributes:
        times: The times of a step response; else None.
        hertz: The frequencies of a frequency response; else None.
        values: By `[output, input]`, both as names: one entry (or row of components) for each time
            or frequency. Those of a frequency response are complex, for inputs `exp(2 pi i f t)`.
        bounds: Shaped like `values`: a bound on the magnitude of the error of each.
        certified: Whether the bounds are proved. If not, they are estimates.
    """

    def __init__(
        self,
        values: ByPair,
        bounds: ByPair,
        certified: bool,
        *,
        times: Array | None = None,
        hertz: Array | None = None,
    ) -> None:
        self.times, self.hertz, self.certified = times, hertz, certified
        self.values: dict[tuple[str, str], Array] = values
        self.bounds: dict[tuple[str, str], Array] = bounds

    @property
    def _axis(self) -> Column:
        axis = self.hertz if self.times is None else self.times
        assert axis is not None
        return "frequency" if self.times is None else "time", axis

    def _curves(self) -> Iterator[tuple[str, Array, Array]]:
        """A name such as `chip / power` for each curve, with its values and its bounds."""
        for (output, source), values in self.values.items():
            parts = (by_component(output, each) for each in (values, self.bounds[output, source]))
            for (name, column), (_, bounds) in zip(*parts, strict=True):
                yield f"{name} / {source}", column, bounds

    def _columns(self) -> Iterator[Column]:
        yield self._axis
        for name, values, bounds in self._curves():
            if self.hertz is None:
                yield name, values
            else:
                yield f"{name} magnitude", np.abs(values)
                yield f"{name} phase", np.degrees(np.angle(values))
            yield f"{name} {'bound' if self.certified else 'estimate'}", bounds

    def to_pandas(self) -> Any:
        """Return a `pandas.DataFrame` by time or frequency, with columns such as `chip / power`.

        Each is followed by its `bound` or `estimate`. A frequency response has a `magnitude`, and a
        `phase` in degrees.
        """
        return data_frame(self._columns())

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas` to a `.csv` file, atomically. It needs no pandas."""
        with alone():
            if Path(path).suffix.lower() != ".csv":
                raise ValueError(
                    f"A response is written to a '.csv' file, not to {os.fspath(path)}."
                )
            with replacing(path) as stream:
                write_csv(stream, self._columns())

    def __repr__(self) -> str:
        kind, axis = self._axis
        return (
            f"<Response by {kind}, from {axis.min():g} to {axis.max():g}, of {list(self.values)}>"
        )
