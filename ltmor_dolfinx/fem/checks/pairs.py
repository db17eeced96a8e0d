"""The refusal of a velocity and a pressure of one order, which a mesh may leave just solvable."""

import numpy as np

from ...full.system.full_system import FullSystem
from ..spaces.field_space import MeshSpace


def require_stable_pair(system: FullSystem, space: MeshSpace) -> None:
    """Refuse a pressure without stabilisation that is as rich as each component of its velocity."""
    if (constraint := system.operators.constraint) is None:
        return
    stiffness, fields, layout = system.pencil.stiffness[0], space.fields(), system.layout
    is_bare = constraint.multipliers & (stiffness.diagonal == 0) & ~system.unknowns.fixed
    couples = stiffness.block_peaks(fields, len(space.parts)) > 0
    for number, pressure in enumerate(part.space for part in space.parts):
        if pressure.value_shape or not layout.any(is_bare & (fields == number)):
            continue
        for velocity in (space.parts[i].space for i in np.flatnonzero(couples[number])):
            own, other = pressure.ufl_element(), velocity.ufl_element()
            is_flow = velocity.mesh is pressure.mesh and velocity.dofmap.bs > 1
            if is_flow and 0 < other.embedded_superdegree <= own.embedded_superdegree:
                raise ValueError(
                    "The pair of spaces is not stable: the pressure has the order of the velocity, "
                    "and no stabilisation. Give the velocity one order more, as Taylor-Hood does."
                )
