"""Opening a saved model, with or without DOLFINx."""

import os
from typing import Any

from ._abort import alone
from ._lazy import import_with_dolfinx
from .online.model import ReducedModel, load_model


def load(path: str | os.PathLike[str], V: Any = None) -> ReducedModel:
    """Open a model that `ReducedModel.save` wrote.

    Args:
        path: The file.
        V: The function space of the problem, on any number of ranks; call `load` on all of them.
            Without it the model gives outputs and bounds, and needs NumPy and SciPy alone.
    """
    if V is None:
        with alone():
            return load_model(path, None)
    space = import_with_dolfinx("fem.space", "load(path, V)", solvers=False).FemSpace(V)
    with space.reading():
        return load_model(path, space)
