"""What the trial space of a wave needs beyond that of heat: its damping and its precision."""

import numpy as np

from ...common.checks import EPS, HAS_EXTENDED_FLOATS, Array
from ...full.liftings.sources import Sources
from ...full.system.energy import energy_terms
from ...full.system.full_system import FullSystem
from ...linalg.sparse import weighted_sum
from ...rom.system import WaveArrays
from ..residual.riesz import RieszBasis
from ..settings import Settings
from .damping import rayleigh_factors
from .projection import Projection

# Of the tolerance: the worst drift that doubles may leave. The real one is 100 times smaller.
_DRIFT, _COUPLED_DRIFT = 10, 0.01  # A coupled component may be 1,000 times smaller than the whole.


class WaveTerms:
    """What a `Reductor` needs for an equation of second order.

    The precision of the products follows from the condition of `E`. To find it out later would cost
    a second factorisation, so the empty `basis` gets that precision at once.

    Attributes:
        system: The problem, in enough precision.
        rayleigh: The factors on `M` and `A`, if the damping is their sum.
    """

    def __init__(self, system: FullSystem, basis: RieszBasis, settings: Settings) -> None:
        t_end, tol, energy = settings.t_end, settings.tol, basis.energy
        mass = weighted_sum(system.operators.free_norms.mass, system.reference)
        lowest, has_mass = basis.lowest_frequency(mass), mass.diagonal > 0
        squares = basis.diagonal[has_mass] / mass.diagonal[has_mass]
        highest = float(system.layout.max(squares.max(initial=0)))
        drift = EPS * highest * t_end / lowest  # Of the phase of the lowest mode.
        allowed = tol * (_COUPLED_DRIFT if system.operators.is_coupled else _DRIFT)
        if HAS_EXTENDED_FLOATS and not energy.is_extended and drift > allowed:
            system = system.extended()
            basis.refine_with(
                weighted_sum(energy_terms(system, system.free, t_end), system.reference)
            )
        self.system, self.rayleigh = system, rayleigh_factors(system)
        self._lowest = lowest

    def arrays(self, sources: Sources, projection: Projection, is_cluster: Array) -> WaveArrays:
        """Return the arrays of a reduced system, with zeros for the constants of the proof.

        Args:
            sources: The right-hand sides.
            projection: The Galerkin matrices. A Rayleigh damping is zero in those.
            is_cluster: For each component, whether it is measured with its stiffness.
        """
        on_space = projection.on_space
        damping, rows, columns = on_space["damping"], projection.outputs["damping"], sources.columns
        if self.rayleigh is not None:
            (alpha, beta), free = self.rayleigh, slice(len(sources.fields), None)
            damping = (alpha * projection.mass + beta * projection.stiffness)[:, free, free]
        return WaveArrays(
            damping=damping,
            momentum=projection.momentum,
            initial_slopes=1.0 * (np.arange(len(columns.vectors)) == columns.of_velocity),
            source_norms=np.zeros(sources.loads.shape[:2]),
            damping_limits=np.zeros((3, len(damping))),
            dissipation=np.zeros(()),
            lowest_frequency=np.array(self._lowest),
            output_damping=rows,
            output_damping_norms=np.zeros((2, *rows.shape[:2])),
            is_cluster=is_cluster,
            couplings=np.stack([on_space["mass_coupling"], on_space["stiffness_coupling"]], axis=1)
            if self.system.operators.asymmetry
            else None,
        )
