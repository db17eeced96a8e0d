"""The one place where an integrator is chosen."""

from collections.abc import Sequence
from dataclasses import replace

from ..common.checks import listing
from ..rom.galerkin import GalerkinSystem
from ..rom.parameters.setting import Setting
from ..rom.system import ReducedSystem
from .modal.exact import ExactIntegrator
from .modal.stepping import ThetaIntegrator
from .nonlinear.integrators import CollocationIntegrator, NewtonIntegrator
from .nonlinear.trajectory import NonlinearTrajectory
from .protocols import Integrator, States, Trajectory
from .scheduled.spans import ScheduledTrajectory, ScheduleIntegrator
from .scheduled.stepping import ScheduledThetaIntegrator

INTEGRATORS: dict[tuple[int, str, bool], Integrator] = {
    (1, "exact", False): ExactIntegrator(),
    (1, "backward-euler", False): ThetaIntegrator(1.0),
    (1, "crank-nicolson", False): ThetaIntegrator(0.5),
    (1, "exact", True): ScheduleIntegrator(),
    (1, "backward-euler", True): ScheduledThetaIntegrator(1.0),
    (1, "crank-nicolson", True): ScheduledThetaIntegrator(0.5),
    (2, "exact", False): ExactIntegrator(with_moments=False),
    (2, "newmark", False): ThetaIntegrator(0.5),  # On modes, it is the trapezoidal rule.
}
"""By the order of the equation, the name of the scheme, and whether parameters vary in time."""

NONLINEAR_INTEGRATORS: dict[str, Integrator] = {
    "exact": CollocationIntegrator(),
    "backward-euler": NewtonIntegrator(1.0),
    "crank-nicolson": NewtonIntegrator(0.5),
}
"""For heat with nonlinear terms, by the name of the scheme."""

_EQUATIONS = {1: "heat problem, of first order in time", 2: "wave problem, of second order in time"}


def integrator_for(system: ReducedSystem, setting: Setting, scheme: str = "exact") -> Integrator:
    """Return the integrator of a scheme, which `check_scheme` has passed."""
    if system.nonlinear is not None:
        return NONLINEAR_INTEGRATORS[scheme]
    return INTEGRATORS[system.equation.order, scheme, setting.varies]


def coarser(integrator: Integrator) -> Integrator:
    """Return an integrator that does not share this one's error, if it has one of its own."""
    if isinstance(integrator, ScheduleIntegrator | CollocationIntegrator):
        return replace(integrator, is_coarse=True)
    return integrator


def recalling(integrator: Integrator, earlier: Sequence[Trajectory]) -> Integrator:
    """Return an integrator that does not repeat those of some `earlier` runs that were costly."""
    if isinstance(integrator, ScheduleIntegrator):
        costly = tuple(each for each in earlier if isinstance(each, ScheduledTrajectory))
        return replace(integrator, earlier=costly)
    if isinstance(integrator, CollocationIntegrator):
        runs = tuple(each for each in earlier if isinstance(each, NonlinearTrajectory))
        return replace(integrator, earlier=runs)
    return integrator


def states_at(system: ReducedSystem, setting: Setting, tol: float, scheme: str = "exact") -> States:
    """Return the states in which a scheme integrates the system on its whole trial space."""
    return integrator_for(system, setting, scheme).states(GalerkinSystem(system, setting), tol)


def schemes_of(order: int) -> dict[str, float | None]:
    """Return the schemes for an equation of some order, each with its implicit weight or None."""
    return {key[1]: each.theta for key, each in INTEGRATORS.items() if key[0] == order}


def check_scheme(scheme: str, order: int, *, allow_exact: bool) -> None:
    """Refuse an unknown scheme, and a stepping scheme for an equation of another order."""
    known = [name for name, theta in schemes_of(order).items() if allow_exact or theta is not None]
    if scheme in known:
        return
    for other in _EQUATIONS.keys() - {order}:
        if scheme in [name for name, theta in schemes_of(other).items() if theta is not None]:
            raise ValueError(
                f"The scheme {scheme!r} is for a {_EQUATIONS[other]}, but this is a "
                f"{_EQUATIONS[order]}. Its schemes are: {listing(known)}."
            )
    raise ValueError(f"Unknown scheme {scheme!r}. The schemes are: {listing(known)}.")
