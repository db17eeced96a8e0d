"""The projected system under a schedule of its parameters."""

from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...common.dense import combine
from ...signals.piecewise import Piecewise
from ..dynamics import Dynamics
from ..excitation import Excitation
from ..horizon import Horizon
from ..integrators.history import ROUNDING, History, Norm
from ..liftings import LIFTING_ACCURACY
from ..small_model import SmallModel
from ..system import ProjectedSystem
from .affine import AffineSystem
from .history import VaryingHistory
from .schedule import Schedule
from .stepping import SteppedVaryingHistory

_OUTPUT_MARGIN = 1e-2  # An output takes the error of the integrator with its largest gain.
_BEST_ACCURACY = 1e-14  # Of collocation. Below, the rounding of each step sets its length.


class VaryingDynamics(Dynamics):
    """Its `s` is `[v; y'; d_1 v; d_2 v; ...]`, with `v = [b; y]`.

    Each `d_q` is the departure of a weight from that at the middle of the schedule. The matrices,
    the liftings and the modes of a `Dynamics` are those at that middle.
    """

    def __init__(
        self,
        system: ProjectedSystem,
        schedule: Schedule,
        tol: float,
        horizon: Horizon | None = None,
    ) -> None:
        self.schedule = schedule
        box = system.parameters.weights(schedule.middle), schedule.extremes
        super().__init__(system, schedule.middle, tol, horizon, box)
        self.setting, self.peak_weights = schedule, np.abs(self.extremes).max(axis=0)
        self.defects = combine(self.peak_weights, system.defects)
        swings = np.abs(self.extremes - self.weights).max(axis=0)
        self.swings = {term: float(swings[term]) for term in schedule.terms.tolist()}
        self.own, free = slice(None), self.free
        loads, stiffness = system.loads[schedule.terms], system.stiffness[schedule.terms]
        self.affine = AffineSystem(
            self.mass[free, free],
            np.hstack([self.load, -self.stiffness[free, free]]),
            np.concatenate([loads @ self.sources, -stiffness[:, free, free]], axis=2),
            system.symmetric,
            self.shift,
            self.decompose,
        )

    def _on_values(self, generators: Array) -> Array:
        """From `v` to the sources less `A W y`, among some `generators`."""
        sources, _, stiffness, _ = self.system.generators
        return np.hstack([generators[:, sources] @ self.sources, -generators[:, stiffness]])

    def _find_residual(self) -> Array:
        terms = [self._on_values(self.system.residual[term]) for term in self.schedule.terms]
        inertia = self.generators[:, self.system.generators[3]]
        return np.hstack([self._on_values(self.generators), -inertia, *terms])

    @cached_property
    def imbalance(self) -> Array:
        """See `Dynamics.imbalance`."""
        return np.hstack([self.affine.forcing, -self.affine.mass, *self.affine.terms])

    @property
    def shapes(self) -> Array:
        """Its entries are `y` itself."""
        return np.eye(self.system.dimension)

    @cached_property
    def rates(self) -> Array:
        """See `Dynamics.rates`."""
        size, first = self.system.dimension, self.fields.shape[1]
        return np.eye(size, first + size, first)

    @cached_property
    def _term_norms(self) -> Array:
        """By varying term and entry of `v`, the dual norm of its part in the residual."""
        system, (sources, _, stiffness, _) = self.system, self.system.generators
        return np.array(
            [
                np.linalg.norm(self._on_values(system.residual[term]), axis=0)
                + np.append(defects[sources] @ np.abs(self.sources), defects[stiffness])
                for term, defects in zip(
                    self.swings, system.defects[self.schedule.terms], strict=True
                )
            ]
        )

    @cached_property
    def _source_norms(self) -> Array:
        swings = np.array(list(self.swings.values()))
        return super()._source_norms + swings @ self._term_norms[:, : self.affine.columns]

    def data_errors(self, history: History) -> tuple[float, float]:
        """With those of the weights, of which no peak is known."""
        assert isinstance(history, VaryingHistory | SteppedVaryingHistory)
        of_signals, peak = super().data_errors(history)
        of_weights = float(np.sum(self._term_norms * history.term_errors))
        return of_signals + of_weights, np.inf if of_weights else peak

    def departure(self, history: History, forms: Array, first: int) -> Array:
        """See `Dynamics.departure`."""
        fields, width = self.fields[first:], self.fields.shape[1]
        sizes, total = history.magnitudes(fields), np.zeros(())
        for number, (term, swing) in enumerate(self.swings.items(), 1):
            start, form = number * width + self.system.dimension, forms[term, ..., first:, first:]
            moments = fields @ history.inner_covariance[:width, start : start + width] @ fields.T
            doubt = ROUNDING * swing * np.abs(form) @ sizes @ sizes
            total = total + np.sum(form * moments, axis=(-2, -1)) - doubt
        return total

    @property
    def unlifted_rows(self) -> Array:
        """Also those that read fields without mass once the weights depart."""
        massless, unlifted = self.system.massless, super().unlifted_rows
        if massless is None or not massless.outputs.size:
            return unlifted
        left = sum(
            swing * np.linalg.norm(massless.outputs[term] @ self.output_mixing.T, axis=0)
            for term, swing in self.swings.items()
        )
        sizes = self.output_rows(np.linalg.norm(massless.outputs, axis=1), magnitudes=True)
        return unlifted | (left > LIFTING_ACCURACY * sizes)

    @cached_property
    def departures(self) -> Piecewise:
        """`d`."""
        return self.schedule.weights.minus(self.weights[self.schedule.terms])

    def history(self, signal: Piecewise, start: Array | None = None) -> VaryingHistory:
        """The solution on `W`, from `y = start` if that is given."""
        accuracy = self.mode_accuracy * (_OUTPUT_MARGIN if self.system.bounds_outputs else 1)
        accuracy = max(accuracy, _BEST_ACCURACY)
        return VaryingHistory(self.affine, signal, self.departures, accuracy, start)


class VaryingModel(SmallModel):
    """The Galerkin system on `W @ basis`, as a trial space of its own that certifies itself.

    Its solution and that on `W` have no common modes, so their distance would be costly to know.

    Attributes:
        coordinates: From `xi` to `y`.
    """

    dynamics: VaryingDynamics

    def __init__(self, dynamics: VaryingDynamics, basis: Array) -> None:
        self.coordinates = basis
        if basis.shape[1] < len(basis):
            subspace, self.coordinates = np.linalg.qr(basis)
            system = dynamics.system.on(subspace)
            dynamics = VaryingDynamics(system, dynamics.schedule, dynamics.tol, dynamics.horizon)
        self.dynamics, self.basis = dynamics, basis
        self.start, self.own = np.zeros(basis.shape[1]), dynamics.own

    @cached_property
    def shapes(self) -> Array:
        """From `y` to `xi`."""
        return np.linalg.inv(self.coordinates)

    def history(self, signal: Piecewise) -> VaryingHistory:
        """Its solution."""
        return self.dynamics.history(signal)

    def stepped(self, excitation: Excitation) -> History:
        """The same under the scheme of `excitation`."""
        dynamics, schedule = self.dynamics, self.dynamics.schedule
        assert excitation.weight is not None
        weights, errors = schedule.over_steps(excitation.times, excitation.weight)
        departures = weights - dynamics.weights[schedule.terms]
        return SteppedVaryingHistory(dynamics.affine, excitation, departures, errors)

    @cached_property
    def gap(self) -> Array:
        """There is none."""
        return np.zeros((len(self.start), 1))

    def distance(self, shift: float) -> Norm:
        """Likewise."""
        return Norm(self.gap)
