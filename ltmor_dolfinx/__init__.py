"""Certified model order reduction by the Laplace transform, for linear transient problems.

The names in `__all__` and the module `plot` are public and stable. All else is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._data import Boundary, Flux, Load, Parameter, Probe
from ._lazy import import_with_dolfinx as _import_with_dolfinx
from ._load import load
from ._rule import MobiusRule
from ._warning import AccuracyWarning
from .online.model import ReducedModel
from .online.solution import Solution
from .signals.analytic import Analytic
from .signals.table import Table

if TYPE_CHECKING:
    from ._reduce import reduce
    from ._reference import relative_error, solve_full
    from .fem.problem import ParabolicProblem

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Analytic",
    "Boundary",
    "Flux",
    "Load",
    "MobiusRule",
    "ParabolicProblem",
    "Parameter",
    "Probe",
    "ReducedModel",
    "Solution",
    "Table",
    "load",
    "reduce",
    "relative_error",
    "solve_full",
]

_WITH_DOLFINX = {
    "ParabolicProblem": "fem.problem",
    "reduce": "_reduce",
    "relative_error": "_reference",
    "solve_full": "_reference",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return _import_module(".plot", __name__)
    if name not in _WITH_DOLFINX:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_with_dolfinx(_WITH_DOLFINX[name], name), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
