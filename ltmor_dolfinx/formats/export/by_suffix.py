"""Writing a model in the format that the suffix of a file names."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...common.checks import AccuracyWarning, warn_of_accuracy
from ...common.files import replacing
from ...simulate.solver import Solver
from .block import block_of
from .fmu import unit
from .polylines import polylines
from .spice import identifier, subcircuit, thermal_pins

_RESERVED = ("gnd", "temper")  # ngspice replaces these words wherever they stand.
_SIMULATOR_ERROR = 1e-4  # Of an output's range. SPICE's own steps hide a smaller one.


def export(
    path: str | os.PathLike[str], solver: Solver, parameters: Mapping[str, Any] | None, ports: Any
) -> None:
    """Write a model as an FMU or as a SPICE subcircuit, with `parameters` fixed and `ports`."""
    suffix, title = Path(path).suffix.lower(), identifier(Path(path).stem)
    if not title[:1].isalpha() or (suffix == ".cir" and title.lower() in _RESERVED):
        title = f"model_{title}".rstrip("_")
    if suffix == ".fmu" and ports:
        raise ValueError("Only a '.cir' subcircuit has ports. For an FMU, leave out ports=.")
    if suffix == ".fmu":
        data = unit(block_of(solver.with_inputs(parameters), solver.contents), title)
    elif suffix == ".cir":
        small = solver.as_matrices(parameters, "A subcircuit")
        block = block_of(small, solver.contents)
        lines = polylines(small, block)
        thermal = thermal_pins(block, ports)
        data = subcircuit(block, lines, title, thermal).encode("ascii")
        if thermal and not solver.contents.any_input:
            warn_of_accuracy(
                "The current into a port is whatever the circuit makes it, but the model was built "
                "for its own signals alone. Reduce with any_input=True."
            )
        if not lines.meets_tolerances and lines.deviation > _SIMULATOR_ERROR:
            warnings.warn(
                "A subcircuit holds the signals without a name as straight lines, which moves an "
                f"output by up to {lines.deviation:.1e} of its range. Export an FMU, or name them.",
                AccuracyWarning,
                stacklevel=3,
            )
    else:
        raise ValueError(
            f"Unknown suffix {Path(path).suffix!r} in {os.fspath(path)}. A model is exported to "
            "'.fmu' (FMI 2.0 co-simulation) or '.cir' (a SPICE subcircuit); save writes '.npz'."
        )
    with replacing(path) as stream:
        stream.write(data)
