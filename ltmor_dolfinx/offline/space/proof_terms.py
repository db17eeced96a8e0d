"""What the theorems need beyond the Galerkin matrices: constants, and the residual's parts."""

from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...full.liftings.massless import MasslessSolver
from ...full.liftings.sources import Sources
from ...full.outputs import OutputRows
from ...full.system.energy import energy_factors, energy_terms
from ...full.system.full_system import FullSystem
from ...full.system.mass import norm_terms
from ...linalg.pool import SolverPool
from ...rom.residual import Residual
from ...rom.stability import Stability
from ...rom.system import ReducedSystem
from ..residual.constrained import ConstrainedBasis
from ..residual.mass_norms import mass_norms
from ..residual.terms import ResidualTerms
from ..stability.coercivity import energy_limits, term_limits
from .damping import damping_bounds
from .trial_space import TrialSpace


class ProofTerms:
    """The part of a `Reductor` that only a proof needs.

    Args:
        system: The problem.
        pool: Its solvers.
        space: The trial space.
        sources: The known fields and the right-hand sides.
        outputs: The rows of the outputs.
        t_end: The end time.
        accuracy: The relative accuracy of the first dual norms.
        rayleigh: The factors on `M` and `A`, if there is a damping and it is their sum.

    Attributes:
        residual: The Riesz representatives, so far without those of the trial space.

    Raises:
        IndefiniteError: If an operator is not positive somewhere in the ranges of the parameters.
    """

    def __init__(
        self,
        system: FullSystem,
        pool: SolverPool,
        space: TrialSpace,
        sources: Sources,
        outputs: OutputRows,
        *,
        t_end: float,
        accuracy: float,
        rayleigh: tuple[float, float] | None,
    ) -> None:
        self._space, self._rayleigh, basis = space, rayleigh, space.basis
        rows = outputs.by_operator["stiffness"]
        rows, of_damping = (
            basis.as_loads(system.unknowns.on_free(each))
            for each in (rows, outputs.by_operator.get("damping", rows[:, :0]))
        )
        functionals = np.hstack([rows, of_damping, *[sources.loads] * system.is_wave])
        if isinstance(basis, ConstrainedBasis):
            norms, fastest_rate = basis.mass_norms(functionals)
        else:
            norms, fastest_rate = mass_norms(system, pool, functionals, basis.energy, rayleigh)
        ends = np.cumsum([rows.shape[1], of_damping.shape[1]])
        self._output_norms, damping_norms, source_norms = np.hsplit(norms, ends)
        has_one_term = system.operators.has_one_term
        energy = {0: basis.energy} if has_one_term else energy_terms(system, system.free, t_end)
        self._stability = Stability(
            system.growth,
            energy_limits(pool, energy, system),
            term_limits(pool, norm_terms(system, system.free.mass), system, "m", is_mass=True),
            np.array(fastest_rate),
        )
        self._of_wave = {}
        if system.is_wave:
            limits, dissipation = damping_bounds(system, pool, rayleigh, t_end)
            duals, used = 0 * damping_norms, system.layout.nonzero(of_damping)
            duals[used] = basis.dual_norms(of_damping[used]) if used.any() else 0
            self._of_wave = {
                "source_norms": source_norms,
                "damping_limits": limits,
                "dissipation": np.array(float(dissipation)),
                "output_damping_norms": np.array([duals, damping_norms]),
            }

        # If `W` is in balance where there is no mass, the residual is zero there. An adjoint may
        # then take its own part without mass, which `W` could not hold.
        balancer = None
        if space.is_balanced:
            balancer = MasslessSolver(system.transposed(), pool, system.reference)
        if system.operators.symmetric:
            space.move_into_basis()
        shift = energy_factors(system, t_end)["mass"]
        self.residual = ResidualTerms(
            system, basis, sources, rows, shift, accuracy, rayleigh, balancer
        )

    def added_to(self, system: ReducedSystem, decay_rate: float) -> ReducedSystem:
        """Return a reduced system with its residual and its constants."""
        in_basis, waves = self._space.in_basis, system.waves
        residual = self.residual.residual(in_basis)
        if waves is not None:
            residual = self._sharpened(residual, system, in_basis)
            waves = replace(waves, **self._of_wave)
        outputs = replace(system.outputs, norms=self._output_norms)
        stability = replace(self._stability, decay_rate=decay_rate)
        return replace(system, residual=residual, stability=stability, outputs=outputs, waves=waves)

    def _sharpened(self, residual: Residual, system: ReducedSystem, in_basis: Array) -> Residual:
        """A wave's residual, whose parts along `W` come from products and not from solves.

        Those are more accurate by the condition number of `E`.
        """
        free, residual = system.free, dict(residual)
        tested = {"mass": system.mass[:, free, free], "stiffness": system.stiffness[:, free, free]}
        tested |= {"sources": system.loads, "damping": system.wave_arrays.damping}
        for name, products in tested.items():
            solved = residual[name].coordinates
            coordinates = solved + in_basis @ (products - in_basis.T @ solved)
            residual[name] = replace(residual[name], coordinates=coordinates)
        if self._rayleigh is not None:
            alpha, beta = self._rayleigh
            residual["damping"] = residual["mass"] * alpha + residual["stiffness"] * beta
        return residual
