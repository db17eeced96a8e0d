"""One run under a schedule."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ..run import Run
from ..trace import Trace
from .dynamics import VaryingModel
from .outputs import VaryingReadout, read_values


class VaryingRun(Run):
    """The weights enter its outputs and their rates."""

    _small: VaryingModel
    _readout: VaryingReadout

    @property
    def _first_weights(self) -> Array:
        return self._small.dynamics.schedule.weights_at(np.zeros(1))[0]

    @cached_property
    def _known_errors(self) -> Array:
        return super()._known_errors + self._readout.weight_errors(self._history, self._excitation)

    def derivative(self) -> Trace:
        """The rates of change."""
        return _Rates(self, 1) if self._excitation.has_rates else super().derivative()


@dataclass(frozen=True, eq=False)
class _Rates:
    """A derivative of such a run, of which no bound is known."""

    run: VaryingRun
    order: int
    bound: float = np.inf

    @property
    def outputs(self) -> Array:
        return self.run._readout(self.run._history, self.run._excitation, self.order)

    @property
    def output_bounds(self) -> Array:
        return np.full(self.run.outputs.shape, np.inf)

    def coefficients(self) -> Array:
        small = self.run._small
        known, free = np.vsplit(small.dynamics.fields, [small.dynamics.free.start])
        rows = np.vstack([known, 0 * known[:1], small.shapes @ free])
        return read_values(self.run._history, self.run._excitation, rows, self.order)

    def derivative(self) -> Trace:
        return replace(self, order=self.order + 1)
