"""A small solution at the times of a survey, and the promised norms of such samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common.checks import ROUNDING, Array
from ...integrate.protocols import States, Trajectory
from ...integrate.readout import Readout
from ...rom.inputs.excitation import blend
from ..norms import component_forms
from .survey import Survey

_PEAK_TIMES = 256  # The energy of a wave changes slowly, so these show its peak.


@dataclass(frozen=True, eq=False)
class Samples:
    """One solution, which is read when it is first needed.

    Attributes:
        lift: From its state to coordinates in the trial space. None if they are the leading ones.
    """

    states: States
    trajectory: Trajectory
    survey: Survey
    lift: Array | None = None

    def derivative(self, order: int, chosen: Array | slice = slice(None)) -> Array:
        """Return a derivative of the coordinates in the trial space, by time and vector."""
        excitation, rows = self.survey.excitation, self.states.state_rows(order)
        values = excitation.values[chosen] @ rows.on_signals[0].T
        if rows.count:
            values += self.trajectory.read(excitation.times[chosen], rows)
        return values if self.lift is None else values @ self.lift.T

    @cached_property
    def motion(self) -> list[Array]:
        """The coordinates and, for a wave, their rates, at the times where norms are taken."""
        order = self.states.galerkin.system.equation.order
        return [self.derivative(k, norm_times(self.survey, order)) for k in range(order)]

    @cached_property
    def readout(self) -> Readout:
        """The outputs as functions of the trajectory."""
        return Readout(self.states)

    @cached_property
    def outputs(self) -> Array:
        """The outputs by time and row. Under a scheme there are none: it reads all its steps."""
        excitation, rows = self.survey.excitation, len(self.readout.is_flux)
        if excitation.theta is not None or not rows:
            return np.zeros((len(excitation.times) * (excitation.theta is None), rows))
        return self.readout(self.trajectory, excitation)


def norm_times(survey: Survey, order: int) -> slice:
    """Return the times of a survey at which the norm of the field is taken."""
    return slice(None, None, 1 if order == 1 else 1 + len(survey.times) // _PEAK_TIMES)


class SampledNorms:
    """The norms of the promise, from samples. For heat they are means over time.

    A *motion* is a list of the coefficients of all fields and, for a wave, of their rates, each by
    time and field.
    """

    def __init__(self, states: States, survey: Survey) -> None:
        self._galerkin, self._survey, self._states = states.galerkin, survey, states
        self._order = states.galerkin.system.equation.order
        self._chosen = norm_times(survey, self._order)

    def whole(self, samples: Samples) -> list[Array]:
        """Return the motion of a solution on the trial space."""
        galerkin, values = self._galerkin, self._survey.excitation.values[self._chosen]
        known = galerkin.known, galerkin.known_rates
        pairs = zip(known, samples.motion, strict=False)
        return [np.hstack([values @ rows.T, part]) for rows, part in pairs]

    def difference(self, samples: Samples, other: Samples) -> list[Array]:
        """Return the motion of a solution on the trial space less that of another."""
        known, motion = self._galerkin.system.known.count, []
        for own, theirs in zip(samples.motion, other.motion, strict=True):
            motion.append(np.hstack([np.zeros((len(own), known)), own]))
            motion[-1][:, known : known + theirs.shape[1]] -= theirs
        return motion

    def _blended(self, values: Array) -> Array:
        excitation = self._survey.excitation
        return values if excitation.has_rates else blend(values, excitation.theta or 0.0)

    def over_time(self, squares: Array) -> Array:
        """Return the root of the mean over the last axis for heat, and of the peak for a wave."""
        total = squares @ self._survey.weights if self._order == 1 else squares.max(axis=-1)
        return np.sqrt(np.maximum(total, 0))

    @cached_property
    def _deviations(self) -> Array:
        galerkin, setting = self._galerkin, self._galerkin.setting
        weights = setting.weights_at(self._survey.times) - galerkin.weights
        return self._blended(weights[:, setting.terms])

    def __call__(self, motion: list[Array]) -> Array:
        """Return the norms: in the mass alone, of the whole field, and of each component."""
        galerkin, system = self._galerkin, self._galerkin.system
        fields, rate = self._blended(motion[0]), self._survey.excitation.end**-self._order
        stiffness, mass = component_forms(galerkin)
        by_term = [system.stiffness, *system.components.stiffness.swapaxes(0, 1)]
        forms = zip([galerkin.stiffness, *stiffness], [galerkin.mass, *mass], by_term, strict=True)
        rates = np.full(1 + len(mass), rate)
        if system.waves is not None:  # For a coupled component, the lowest frequency stands in.
            lowest = np.abs(self._states.modes.rates).min(initial=np.inf)
            rates[1:][~system.waves.is_cluster] += lowest**2 if system.dimension else 0
        squares: list[Array] = []
        for (a, m, terms), shift in zip(forms, rates, strict=True):
            energy = _squares(fields, a)
            for number, term in enumerate(galerkin.setting.terms.tolist()):
                energy += self._deviations[:, number] * _squares(fields, terms[term])
            in_mass = _squares(fields, m)
            squares += [] if squares else [in_mass]
            squares.append(
                energy.clip(0) + shift * in_mass + sum(_squares(part, m) for part in motion[1:])
            )
        return self.over_time(np.array(squares))

    def sketched(self, motion: list[Array]) -> Array:
        """Return for each component about the least that its norm can be, free of cancellation."""
        sketch, end = self._galerkin.system.components.sketch, self._survey.excitation.end
        factors = end ** (-self._order / 2), 1.0
        parts = (f * sketch @ self._blended(part).T for f, part in zip(factors, motion))  # noqa: B905
        return self.over_time(np.sum([part**2 for part in parts], axis=(0, 2)))


def _squares(rows: Array, form: Array) -> Array:
    return np.einsum("ti,ti->t", rows @ form, rows) if form.any() else np.zeros(len(rows))


def without_rounding(norms: Array) -> Array:
    """Return the norms of the components, less what rounding gives each of the whole field's."""
    return np.sqrt(np.maximum(norms[1:] ** 2 - ROUNDING * norms[0] ** 2, 0))
