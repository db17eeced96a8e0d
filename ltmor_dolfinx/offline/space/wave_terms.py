"""What the trial space of a wave needs beyond that of heat: its damping and its precision."""

from dataclasses import replace

import numpy as np

from ...common.checks import EPS, HAS_EXTENDED_FLOATS, Array
from ...full.liftings.sources import Sources
from ...full.outputs import OutputRows
from ...full.system.energy import energy_terms
from ...full.system.full_system import FullSystem
from ...linalg.definiteness import IndefiniteError
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.system import ReducedSystem, WaveArrays
from ..residual.riesz import RieszBasis
from ..settings import Settings
from .damping import damping_bounds, rayleigh_factors
from .projection import Projection

# Of the tolerance: the worst drift that doubles may leave. The real one is 100 times smaller.
_DRIFT, _COUPLED_DRIFT = 10, 0.01  # A coupled component may be 1,000 times smaller than the whole.


class WaveTerms:
    """What a `Reductor` needs for an equation of second order.

    The precision of the products follows from the condition of `E`. To find it out later would cost
    a second factorisation.

    Attributes:
        system: The problem, in enough precision.
        basis: An empty Riesz basis.
        rayleigh: The factors on `M` and `A`, if the damping is their sum.
    """

    def __init__(
        self, system: FullSystem, pool: SolverPool, energy: SparseMatrix, settings: Settings
    ) -> None:
        self._pool, self._t_end, t_end, tol = pool, settings.t_end, settings.t_end, settings.tol
        try:
            basis = RieszBasis(pool, energy)
        except IndefiniteError:
            raise IndefiniteError(
                "The stiffness is negative for some displacement: a(v, v) + m(v, v) / t_end^2 is "
                "not positive for every v, so the body is unstable. Check the signs in a. If it is "
                "a free body, t_end is so long that rounding hides its rigid motion: cut t_end."
            ) from None
        mass = weighted_sum(system.free.mass, system.reference)
        lowest = basis.lowest_frequency(mass)
        highest = float(system.layout.max((energy.diagonal / mass.diagonal).max(initial=0)))
        drift = EPS * highest * t_end / lowest  # Of the phase of the lowest mode.
        allowed = tol * (_COUPLED_DRIFT if system.operators.is_coupled else _DRIFT)
        if HAS_EXTENDED_FLOATS and not energy.is_extended and drift > allowed:
            system = system.extended()
            basis.refine_with(
                weighted_sum(energy_terms(system, system.free, t_end), system.reference)
            )
        self.system, self.basis, self.rayleigh = system, basis, rayleigh_factors(system)
        self._constants = {"lowest_frequency": np.array(lowest)}

    def measure(self, sources: Sources, outputs: OutputRows) -> None:
        """Find the `WaveArrays` that no trial space changes."""
        system, columns = self.system, sources.columns
        limits, dissipation = damping_bounds(
            system, self._pool, self.basis, self.rayleigh, self._t_end
        )
        rows = outputs.by_operator["damping"][..., ~system.unknowns.fixed]
        duals, used = np.zeros(rows.shape[:2]), system.layout.max(1.0 * rows.any(axis=2)) > 0
        duals[used] = self.basis.dual_norms(rows[used]) if used.any() else 0
        self._constants |= {
            "initial_slopes": 1.0 * (np.arange(len(columns.vectors)) == columns.of_velocity),
            "source_norms": outputs.source_norms,
            "damping_limits": limits,
            "dissipation": np.array(float(dissipation)),
            "output_damping_norms": np.array([duals, outputs.damping_norms]),
        }

    def added_to(
        self, system: ReducedSystem, projection: Projection, in_basis: Array, is_cluster: Array
    ) -> ReducedSystem:
        """Return a reduced system with its `waves`, and with a more accurate residual.

        Args:
            system: The system without them.
            projection: Its Galerkin matrices. A Rayleigh damping is zero in those.
            in_basis: The coordinates of `W` in the Riesz basis.
            is_cluster: For each component, whether it is measured with its stiffness.
        """
        free, residual, damping = system.free, dict(system.residual), projection.damping
        tested = {"sources": system.loads, "damping": damping}
        tested |= {"mass": system.mass[:, free, free], "stiffness": system.stiffness[:, free, free]}
        for name, products in tested.items():
            # Along `W` a product is more accurate than a solve, by the condition number of `E`.
            solved = residual[name].coordinates
            coordinates = solved + in_basis @ (products - in_basis.T @ solved)
            residual[name] = replace(residual[name], coordinates=coordinates)
        if self.rayleigh is not None:
            alpha, beta = self.rayleigh
            residual["damping"] = residual["mass"] * alpha + residual["stiffness"] * beta
            damping = alpha * tested["mass"] + beta * tested["stiffness"]
        waves = WaveArrays(
            damping=damping,
            momentum=projection.momentum,
            output_damping=projection.outputs["damping"],
            is_cluster=is_cluster,
            **self._constants,
        )
        return replace(system, residual=residual, waves=waves)
