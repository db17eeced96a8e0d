"""Whether the matrices of a problem are factorised or solved by iteration."""

from collections.abc import Mapping
from typing import Any

from ...linalg.choices import AFFORDABLE_3D, CHEAP_3D
from ...linalg.pool import SolverPool
from ...linalg.solver import PRIVATE_PREFIX
from .full_system import FullSystem

_FEW_COLUMNS = 4  # With more, the solves repay a larger factorisation.
_DIRECT_3D_MANY_SOLVES = 120_000  # Unknowns. Beyond, a 3D factor takes gigabytes.


def prefers_direct(system: FullSystem, columns: int, real_points: bool = False) -> bool:
    """Return whether to factorise: always in 1D and 2D, and in 3D while that repays its cost.

    Args:
        system: The problem.
        columns: The number of right-hand sides.
        real_points: Whether all matrices will be real, symmetric and positive definite.
    """
    limit = CHEAP_3D if real_points else AFFORDABLE_3D
    if columns > _FEW_COLUMNS or system.parameters.names or system.is_wave:
        limit = _DIRECT_3D_MANY_SOLVES
    return _is_affordable(system, limit) or system.operators.structure is not None


def _is_affordable(system: FullSystem, most_in_3d: int) -> bool:
    return system.unknowns.dimension < 3 or system.free.layout.size <= most_in_3d


def solver_pool(
    system: FullSystem,
    direct: bool,
    options: Mapping[str, Any] | None = None,
    prefix: str = PRIVATE_PREFIX,
    **hints: Any,
) -> SolverPool:
    """Return a pool of solvers for matrices on the free unknowns. `hints` go to `SolverPool`."""
    unknowns, nodes = system.unknowns, None
    # Uncoupled components are scalar problems, for which multigrid needs no nodes.
    if unknowns.nodes is not None and system.operators.is_coupled:
        nodes = unknowns.nodes.selected(lambda values: values[..., ~unknowns.fixed])
    return SolverPool(direct, unknowns.dimension, options, prefix, nodes, **hints)
