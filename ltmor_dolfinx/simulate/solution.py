"""The result of a solve."""

import operator
import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..common.abort import alone
from ..common.checks import Array
from ..common.files import replacing
from ..rom.contents import split_outputs
from ..rom.fields import FieldBasis
from .tables import Column, by_component, data_frame, write_csv
from .trace import Trace


class Solution:
    """Outputs and fields at the requested times, made by `ReducedModel.solve` or `solve_full`.

    It holds a few coefficients for each time, and builds a field only when asked for one.

    Attributes:
        times: The times.
        outputs: Each output by name, with one entry (or row of components) for each time.
        output_bounds: Shaped like `outputs`: a bound on the error of each value, in its own
            units. They are infinite for a model from a file of format version 1.
        error_bound: A bound on the relative error of the field over `(0, times[-1])`, and on that
            of each component of a system. All bounds are 0 for `solve_full`, the reference.
        certified: Whether the bounds are proved. If not, they are estimates, and the model's
            summary says why.
        sensitivities: By `[parameter][output]`, the derivatives that `solve` was asked for, each
            shaped like its output.
    """

    _find_derivative: Callable[[], "Solution"]

    def __init__(
        self,
        times: Array,
        outputs: dict[str, Array],
        error_bound: float,
        coefficients: Callable[[], Array],
        basis: FieldBasis | None,
        origin: Any = None,
        output_bounds: dict[str, Array] | None = None,
        certified: bool = True,
    ) -> None:
        self.certified, self.sensitivities = certified, dict[str, dict[str, Array]]()
        self.times, self.outputs, self.error_bound = times, outputs, error_bound
        self.output_bounds = output_bounds or {n: np.zeros_like(y) for n, y in outputs.items()}
        self._find_coefficients, self._optional_basis, self._origin = coefficients, basis, origin

    @cached_property
    def _coefficients(self) -> Array:
        return self._find_coefficients()

    @property
    def _basis(self) -> FieldBasis:
        return require_basis(self._optional_basis)

    def array(self, i: int) -> Array:
        """The field at `times[i]`: real, and laid out as `Function.x.array`, block by block.

        For `from_matrices` it is the whole vector or, if they are distributed, this rank's rows.
        """
        with alone():
            fields, index = self._basis.fields, operator.index(i)
            if not -len(self.times) <= index < len(self.times):
                raise IndexError(f"There are {len(self.times)} times, so no index {index}.")
            return self._coefficients[index] @ fields

    def function(self, i: int) -> Any:
        """The field at `times[i]` as a new `dolfinx.fem.Function`. Call it on all ranks.

        For blocked forms it is a tuple, with one for each block.
        """
        return self._basis.space.function(self.array(i), "u")

    def derivative(self) -> "Solution":
        """Return the rate of change of the field and of the outputs, at the same times.

        For a wave that is the velocity, and once more the acceleration. Under a heat problem's
        stepping schemes it is the change over each step, divided by its length. Bounds that are not
        known are infinite, and no tolerance applies.
        """
        return self._find_derivative()

    def _columns(self) -> Iterator[Column]:
        yield "time", self.times
        for name, values in self.outputs.items():
            yield from by_component(name, values)
        for name, bounds in self.output_bounds.items():
            for heading, column in by_component(name, bounds):
                yield f"{heading} {'bound' if self.certified else 'estimate'}", column
        for parameter, slopes in self.sensitivities.items():
            for name, values in slopes.items():
                for heading, column in by_component(name, values):
                    yield f"d({heading})/d({parameter})", column

    def to_pandas(self) -> Any:
        """Return the outputs as a `pandas.DataFrame`, whose index is the time.

        They are followed by a column such as `sensor bound` for each, or `sensor estimate` if the
        solution is not certified; and by any sensitivities, such as `d(sensor)/d(k)`.
        """
        return data_frame(self._columns())

    def write(self, path: str | os.PathLike[str], *, name: str = "u") -> None:
        """Write the outputs as a table, or the field for ParaView.

        For a field, call it on all ranks. A table needs no communication, so one rank will do.

        Args:
            path: Ends in `.csv` for the table of `to_pandas`. For the field at all times, it ends
                in `.bp` (any degree, as it is; read it with `ADIOS2VTXReader`) or `.xdmf`
                (values at the mesh's nodes; read it with `Xdmf3ReaderT`). Blocks on further meshes
                go to files beside it: `out_1.bp` for the mesh whose first part is `name_1`.
            name: The field's name. The parts of a mixed space get `name_0`, `name_1` and so on.
        """
        if Path(path).suffix.lower() != ".csv":
            times = list(enumerate(self.times.tolist()))
            self._basis.space.write(path, lambda: ((t, self.array(i)) for i, t in times), name)
            return
        with alone():
            if not self.outputs:
                raise ValueError(
                    "A '.csv' file holds outputs. Give the problem outputs={name: ...}."
                )
            with replacing(path) as stream:
                write_csv(stream, self._columns())

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the public arrays, and leaves the function space and the run behind."""
        state = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return state | {"_optional_basis": None, "_origin": None, "_find_derivative": _no_run}

    def __copy__(self) -> "Solution":
        other = object.__new__(Solution)
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> "Solution":
        other = self.__copy__()
        vars(other).update({k: deepcopy(v, memo) for k, v in vars(self).items() if k[0] != "_"})
        return other

    def __repr__(self) -> str:
        return (
            f"<Solution at {len(self.times)} times up to {self.times[-1]:g}, "
            f"error {'bound' if self.certified else 'estimate'} {self.error_bound:.2e}, "
            f"outputs {list(self.outputs)}>"
        )


def _no_run() -> Solution:
    raise ValueError("A pickled solution has only its outputs. Take derivative() before pickling.")


def solution_of(
    trace: Trace,
    times: Array,
    shapes: dict[str, tuple[int, ...]],
    basis: FieldBasis | None,
    origin: Any = None,
    *,
    certified: bool = True,
    places: Array | None = None,
) -> Solution:
    """The solution at `times`, which are at `places` in `trace`, or else its last ones."""
    asked = slice(-len(times), None) if places is None else places
    solution = Solution(
        times,
        split_outputs(shapes, trace.outputs[asked]),
        trace.bound,
        lambda: trace.coefficients()[asked],
        basis,
        origin,
        split_outputs(shapes, trace.output_bounds[asked]),
        certified,
    )

    def derivative() -> Solution:
        with alone(), nullcontext() if basis is None else basis.space.local_work():
            rates = trace.derivative()
            return solution_of(
                rates, times.copy(), shapes, basis, origin, certified=certified, places=places
            )

    solution._find_derivative = derivative
    return solution


def require_basis(basis: FieldBasis | None) -> FieldBasis:
    """Return `basis`, or raise an error that says how to get one."""
    if basis is None:
        raise ValueError(
            "This model was loaded without a function space, or pickled, so it has outputs but no "
            "fields. Use ltmor.load(path, V)."
        )
    return basis
