"""Certified model order reduction by the Laplace transform, for transient problems.

The names in `__all__` and the module `plot` are public and stable. All else is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from .api.lazy import import_with_dolfinx as _import_with_dolfinx
from .api.model import ReducedModel, load
from .common.checks import AccuracyWarning
from .full.statement import Boundary, Flux, Load, Max, Parameter, Probe
from .offline.rule import MobiusRule
from .signals.signal import Analytic
from .signals.table import Table
from .simulate.loop.simulation import Simulation
from .simulate.network import Network
from .simulate.response import Response
from .simulate.solution import Solution

if TYPE_CHECKING:
    from .api.reduce import reduce
    from .api.reference import relative_error, solve_full
    from .fem.problem import ParabolicProblem, WaveProblem

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Analytic",
    "Boundary",
    "Flux",
    "Load",
    "Max",
    "MobiusRule",
    "Network",
    "ParabolicProblem",
    "Parameter",
    "Probe",
    "ReducedModel",
    "Response",
    "Simulation",
    "Solution",
    "Table",
    "WaveProblem",
    "load",
    "reduce",
    "relative_error",
    "solve_full",
]

_WITH_DOLFINX = {
    "ParabolicProblem": "fem.problem",
    "WaveProblem": "fem.problem",
    "reduce": "api.reduce",
    "relative_error": "api.reference",
    "solve_full": "api.reference",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return _import_module(".plot", __name__)
    if name not in _WITH_DOLFINX:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_with_dolfinx(_WITH_DOLFINX[name], name), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
