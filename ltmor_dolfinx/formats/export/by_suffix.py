"""Writing a model in the format that the suffix of a file names."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...common.files import replacing
from ...online.solver import Solver
from .block import block_of
from .fmu import unit
from .spice import identifier, subcircuit


def export(
    path: str | os.PathLike[str], solver: Solver, parameters: Mapping[str, Any] | None
) -> None:
    """See `ReducedModel.export`."""
    suffix, title = Path(path).suffix.lower(), identifier(Path(path).stem)
    title = title if title[:1].isalpha() else f"model_{title}".rstrip("_")
    if suffix == ".fmu":
        data = unit(block_of(solver.with_inputs(parameters), solver.contents), title)
    elif suffix == ".cir":
        small = solver.at_fixed(parameters, "A subcircuit")
        data = subcircuit(block_of(small, solver.contents), title).encode("ascii")
    else:
        raise ValueError(
            f"Unknown suffix {Path(path).suffix!r} in {os.fspath(path)}. A model is exported to "
            "'.fmu' (FMI 2.0 co-simulation) or '.cir' (a SPICE subcircuit); save writes '.npz'."
        )
    with replacing(path) as stream:
        stream.write(data)
