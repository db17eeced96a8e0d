"""The checks that each problem passes when it is made."""

from collections.abc import Iterable, Iterator

from ...rom.inputs.channels import Channel
from ...rom.parameters.signals import require_may_vary
from ..system.full_system import FullSystem
from .heat import admitted_heat, has_tiny_penalty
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


def doubtful_forms(system: FullSystem) -> Iterator[str]:
    """Warnings for forms that are taken, though they can hardly be what is wanted."""
    operators = system.free.mass, system.free.stiffness
    if not system.is_wave and has_tiny_penalty(system):
        yield (
            "A constraint has a tiny penalty, such as 1e-8 * p * q, whose rounding may keep reduce "
            "from tol. Leave it out: none is needed, and an enclosed pressure gets the mean 0."
        )
    if system.is_wave and are_swapped(*(uniform_share(system, terms) for terms in operators)):
        yield (
            "The mass hardly resists a uniform motion, while the stiffness does: are the two "
            "swapped? The mass comes first, as in (inner(u, v) * dx, a)."
        )


def require_schedules_allowed(system: FullSystem, signals: Iterable[Channel]) -> None:
    """Refuse signals for parameters that must not vary in time."""
    names = [str(channel.name) for channel in signals]
    require_may_vary(system.parameters, names, system.pencil.equation.order, system.pencil.mass)
