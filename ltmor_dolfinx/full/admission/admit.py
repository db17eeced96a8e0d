"""The checks that each problem passes when it is made."""

from collections.abc import Iterable, Iterator

from ...rom.inputs.channels import Channel
from ...rom.parameters.signals import require_may_vary
from ..system.full_system import FullSystem
from .heat import admitted_heat
from .masses import are_swapped, uniform_share
from .waves import admitted_wave


def admitted(system: FullSystem, only_mass_has_derivatives: bool = False) -> FullSystem:
    """Return the system with positive signs on its equations, and with its structure found.

    Raises:
        ValueError: If the operators are of a kind that the method cannot take.
    """
    if not system.free.layout.size:
        raise ValueError("The boundary conditions fix every unknown. Refine the mesh.")
    if system.is_wave:
        return admitted_wave(system)
    return admitted_heat(system, only_mass_has_derivatives)


def swapped_forms(system: FullSystem) -> Iterator[str]:
    """A warning if the mass of a wave looks like a stiffness, and its stiffness like a mass."""
    operators = system.free.mass, system.free.stiffness
    if system.is_wave and are_swapped(*(uniform_share(system, terms) for terms in operators)):
        yield (
            "The mass hardly resists a uniform motion, while the stiffness does: are the two "
            "swapped? The mass comes first, as in (inner(u, v) * dx, a)."
        )


def require_schedules_allowed(system: FullSystem, signals: Iterable[Channel]) -> None:
    """Refuse signals for parameters that must not vary in time."""
    names = [str(channel.name) for channel in signals]
    require_may_vary(system.parameters, names, system.pencil.equation.order, system.pencil.mass)
