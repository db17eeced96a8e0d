"""The residual of the solution on the trial space, and the constants that turn it into an error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.checks import ROUNDING, Array
from ..common.dense import combine
from ..integrate.norms import Norm
from ..integrate.protocols import States
from ..rom.galerkin import GalerkinSystem
from ..rom.liftings import LIFTING_ACCURACY, lifting_misfit
from ..rom.stability import coercivity_at, least_coercivity
from ..rom.terms import Term
from .certificates import SolverErrors
from .horizon import Horizon
from .large_terms import LargeTerms, NystromCorrection


@dataclass(frozen=True, eq=False)
class Constants:
    """The stability constants of a reduced system at one setting.

    Attributes:
        coercivity: A lower bound on the energy of the bounds as a multiple of the reference `E`.
            It is 0 if no bound holds.
        mass_coercivity: A lower bound on `M` as a multiple of the reference mass.
        abscissa: The rate at which the bounds let an error grow.
        shift: The factor on `m` in the energy of the bounds; for a wave, its root.
        energy_share: A lower bound on that energy as a multiple of the model's own `E`.
        correction: What sharpens the dual norm where a term is far larger than at the reference.
        norm_gain: A bound on the promised norm over the norm in that energy.
        output_gains: Further factors on the bounds of the outputs.
    """

    coercivity: float
    mass_coercivity: float
    abscissa: float
    shift: float
    energy_share: float = 1.0
    correction: NystromCorrection | None = None
    norm_gain: float = 1.0
    output_gains: tuple[float, ...] = (1.0,)


def constants_at(
    galerkin: GalerkinSystem, horizon: Horizon | None = None, box: Array | None = None
) -> Constants:
    """Return the constants that hold throughout a run.

    Args:
        galerkin: The reduced system at one setting.
        horizon: The energy to take in place of `E`, if the rate of decay gives a better one.
        box: Two rows of weights between which they must hold, if not those of the setting.
    """
    system, weights, limits = galerkin.system, galerkin.weights, galerkin.system.stability
    box = galerkin.extremes if galerkin.setting.varies else box
    if box is None:
        coercivity = max(coercivity_at(limits.energy_limits, weights), 0)
    else:
        coercivity = max(least_coercivity(limits.energy_limits, box), 0)
    of_mass, liftings = max(coercivity_at(limits.mass_limits, weights), 0), system.known.liftings
    misfit = lifting_misfit(
        combine(weights, system.known.lifting_residual),
        galerkin.mass[liftings, liftings],
        int(system.boundary_columns.sum()),
    )
    if of_mass == 0 or misfit > LIFTING_ACCURACY:
        coercivity = 0
    correction = LargeTerms.of(system).correction(weights) if coercivity and box is None else None
    if correction is not None:
        coercivity /= correction.margin**2
    if horizon is None:
        return Constants(coercivity, of_mass, system.abscissa, system.first_point, 1.0, correction)
    share, shift = horizon.share, horizon.shift
    gains = horizon.norm_gain, horizon.output_gains
    return Constants(share * coercivity, of_mass, shift, shift, share, correction, *gains)


class DualResidual:
    """The residual as a matrix on a trajectory's `s`, whose Euclidean norm is the dual norm.

    Attributes:
        parts: The coordinates of each named part of the residual, at the weights of `galerkin`.
        solver_errors: For each functional, a bound on the dual norm of what `parts` leave out.
    """

    def __init__(self, states: States, constants: Constants) -> None:
        self.states, self.constants = states, constants
        self.galerkin, self.system = galerkin, system = states.galerkin, states.galerkin.system
        self.parts, self.solver_errors = dict[str, Array](), SolverErrors()
        for name, part in system.residual.items():
            self.parts[name] = combine(galerkin.weights, part.coordinates)
            errors = combine(galerkin.peak_weights, part.solver_errors)
            if constants.correction is not None:  # What then cancels leaves its rounding behind.
                errors = errors + ROUNDING * np.linalg.norm(self.parts[name], axis=0)
            self.solver_errors[name] = errors

    def coordinates(self, term: Term) -> Array:
        """Return the coordinates of the operator of one term of the equation."""
        if term.varying is None:
            return self.parts[term.name]
        return self.system.residual[term.name].coordinates[term.varying]

    def corrected(self, coordinates: Array) -> Array:
        """Return columns of coordinates after `Constants.correction`, if there is one."""
        correction = self.constants.correction
        return coordinates if correction is None else correction(coordinates)

    @cached_property
    def operator(self) -> Array:
        """The matrix from `s` to the coordinates of the residual."""
        return self.corrected(self.states.matrix(self.galerkin.summands(self.coordinates)))

    @cached_property
    def norm(self) -> Norm:
        """The dual norm of the residual at one time."""
        return Norm(self.operator)

    @cached_property
    def tested(self) -> Array:
        """The matrix from `s` to the residual tested with `W`, which only integration leaves."""
        return self.states.matrix(self.galerkin.summands(self.galerkin.tested))

    @cached_property
    def factors(self) -> dict[str, Array]:
        """For each part that the residual holds: from `s` to the factor on each functional."""
        return {
            term.name: self.galerkin.sources
            if term.order is None
            else self.states.derivative(term.order)
            for term in self.galerkin.terms
            if term.varying is None
        }

    @property
    def state(self) -> Array:
        """The matrix from `s` to the coordinates of the solution in `W`."""
        return self.factors["stiffness"]

    @cached_property
    def fields(self) -> Array:
        """The matrix from `s` to the coefficients of the known fields and of `W`."""
        known, state = self.galerkin.known, self.state
        fields = np.zeros((len(known) + len(state), state.shape[1]), state.dtype)
        fields[: len(known), : known.shape[1]], fields[len(known) :] = known, state
        return fields

    @cached_property
    def source_norms(self) -> Array:
        """For each signal, a bound on the dual norm of the load that it multiplies."""
        sources = self.galerkin.sources
        norms = np.linalg.norm(self.parts["sources"] @ sources, axis=0)
        return np.asarray(norms + self.solver_errors["sources"] @ np.abs(sources))

    def no_errors(self) -> SolverErrors:
        """Return a zero for each functional."""
        return {name: np.zeros(len(errors)) for name, errors in self.solver_errors.items()}
