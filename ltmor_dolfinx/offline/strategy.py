"""Choices made for the user. They rest on sizes, never on timings, so all ranks and runs agree."""

import numpy as np

from ..full.system import FullSystem
from ..linalg.sparse import weighted_sum
from .rule import MobiusRule

_GROUP_UNKNOWNS = {True: 500_000, False: 1_000_000}  # A rank's share in a group, direct or not.


def set_up_cost(system: FullSystem, direct: bool) -> float:
    """How many vectors must remain to be found for a new Laplace point to pay."""
    size = system.free.layout.size
    if size < 1_500:
        return 0
    if not direct:
        return 2
    return 14 if system.dimension < 3 else max(14, size / 1_500)


def solvers_to_keep(system: FullSystem) -> int:
    """How many Laplace points a group keeps ready."""
    return 8 if system.free.layout.size < 100_000 else 2


def group_count(
    system: FullSystem, rule: MobiusRule | None, asked: int | None, direct: bool
) -> int:
    """The number of groups: at most one for each rank, and for each point of a rule."""
    ranks = system.layout.comm.size
    if asked is not None:
        return min(asked, ranks)
    if rule is None and not system.parameters.names:
        return 1  # Each adaptive point builds on the last, so one at a time needs the fewest.
    ranks_per_group = -(-system.free.layout.size // _GROUP_UNKNOWNS[direct])
    most = 4 if rule is None else rule.points // 2
    return max(1, min(ranks // max(ranks_per_group, 1), most))


def fastest_rate(system: FullSystem) -> float:
    """About the largest eigenvalue of the pencil."""
    weights, pencil = np.abs(system.reference), system.free
    mass = weighted_sum({q: np.abs(m.diagonal) for q, m in pencil.mass.items()}, weights)
    stiffness = weighted_sum({q: a.row_magnitudes() for q, a in pencil.stiffness.items()}, weights)
    return 2 * float(pencil.layout.max((stiffness / mass).max(initial=0)))
