"""The solution on the trial space beside that on a coarser one: the estimate itself."""

import numpy as np

from ...common.checks import EPS, Array
from ...common.dense import padded_sum, ratios
from ...integrate.survey import output_extremes
from ..certificates import ROUNDING_MARGIN, ComponentCertificate
from .allowances import allowances_for
from .samples import SampledNorms, Samples, without_rounding

SAFETY = 3.0
"""The estimate over the difference. It covers an error that falls as slowly as `1 / sqrt(size)`."""

SAMPLING = 1.5
"""The factor on the distance of a truncated model, which is known only from samples."""

RESOLVED = 0.1
"""The most that two fields may differ in the mass, if their outputs are to say anything.

While a front has not crossed the space, a probe beyond it reads nothing in both.
"""

_AT_REST = 1e-10  # A component, over the whole solution, in the balanced units.
_OFFSET_ROUNDING = 64 * EPS  # A motion below this share of a component's `u0` is its rounding.


class Comparison:
    """Measures other solutions against the one on the whole trial space.

    Attributes:
        size: The smaller of the norms of `u` and `u - u0`.
        allowances: The errors that no difference shows.
        components: The sizes of the components of a system.
    """

    def __init__(self, samples: Samples) -> None:
        self.samples, self._norms = samples, (norms := SampledNorms(samples.states, samples.survey))
        whole = norms.whole(samples)
        change = [part * (np.arange(part.shape[1]) > 0) for part in whole]
        of_change = norms(change)
        both = np.array([norms(whole), of_change])[:, 1:]
        self.size, self._mass_size = float(both[:, 0].min()), of_change[0]
        self.allowances = allowances_for(samples, both[:, 0])
        motions = norms.sketched(change)
        offsets = norms.sketched([whole[0] - change[0]])
        floor = _AT_REST * self.size + ROUNDING_MARGIN * float(self.allowances.rounding[0])
        sizes = np.minimum(*map(without_rounding, both))
        self.components = ComponentCertificate(
            float(self.allowances.total[0]),
            np.where(sizes > 0, sizes, motions),
            motions <= np.maximum(floor, _OFFSET_ROUNDING * offsets),
            floor,
        )

    @property
    def moves(self) -> Array:
        """For the field and then for each component, whether it is not at rest."""
        return np.append(True, ~self.components.at_rest)

    def distances(self, other: Samples) -> tuple[float, Array]:
        """Return the distances from another solution.

        Returns:
            The relative one in the mass alone, which even a rough solution keeps small; and the
            absolute ones of the field and of each component.
        """
        norms = self._norms(self._norms.difference(self.samples, other))
        return float(ratios(norms[0], self._mass_size)), norms[1:]

    def relative(self, errors: Array, tol: float, least: float = 0.0) -> Array:
        """Return the relative errors of the field and of each component, with the allowances.

        Args:
            errors: The absolute errors, without the allowances.
            tol: What the level of rounding counts as, for a component at rest.
            least: No component counts as smaller than this.
        """
        whole = ratios(errors[:1] + self.allowances.total[0], np.array([self.size]))
        if not self.size and not errors[0]:  # At rest, but for a load that was dropped as rounding.
            return np.zeros(len(errors))
        return np.append(whole, self.components.relative(tol, errors[1:], least))

    def peaks(self, other: Samples) -> Array:
        """Return the largest distance of each output from another solution's, on the survey."""
        gaps = np.abs(self.samples.outputs - other.outputs)
        system = self.samples.states.galerkin.system
        for maximum in system.maxima:  # At any node, since each round has its own sample of them.
            own, theirs = self.samples.derivative(0), other.derivative(0)
            difference = np.pad(padded_sum(own, -theirs), [(0, 0), (system.known.count, 0)])
            gaps[:, maximum.row] = maximum.largest_magnitudes(difference)
        return output_extremes(gaps, self.samples.survey.times, self.samples.readout.is_flux)[1]
