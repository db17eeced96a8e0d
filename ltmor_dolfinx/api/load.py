"""Opening a saved model, with or without DOLFINx."""

import os
from typing import Any

from ..common.abort import alone
from ..formats import model_file
from .lazy import import_with_dolfinx
from .model import ReducedModel


def load(path: str | os.PathLike[str], V: Any = None) -> ReducedModel:
    """Open a model that `ReducedModel.save` wrote.

    Args:
        path: The file.
        V: The function space of the problem, on any number of ranks; call `load` on all of them.
            Without it the model gives outputs and bounds, and needs NumPy and SciPy alone.
    """
    if V is None:
        with alone():
            return ReducedModel(*model_file.load(path, None))
    space = import_with_dolfinx("fem.field_space", "load(path, V)", solvers=False).FemSpace(V)
    with space.reading():
        return ReducedModel(*model_file.load(path, space))
