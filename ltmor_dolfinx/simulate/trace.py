"""What a solution is made from: the course of a run over its times, or that of its rates."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..common.checks import Array
from ..estimate.estimator import Errors
from ..integrate.run import Run


class Trace(Protocol):
    """Arrays by time, from t = 0."""

    @property
    def bound(self) -> float:
        """The relative error bound of the field."""

    @property
    def outputs(self) -> Array:
        """The outputs, by time and row."""

    @property
    def output_bounds(self) -> Array:
        """The bounds on the outputs, by time and row."""

    def coefficients(self) -> Array:
        """Return the coefficients of the fields, by time and field."""

    def derivative(self) -> "Trace":
        """Return the trace of the rates of change."""


def step_quotients(times: Array, values: Array, order: int = 1, sign: int = -1) -> Array:
    """Return the change over each step divided by its length. At t = 0 it is the first step's.

    With a `sign` of 1 they are the bounds on those, from bounds on the values.
    """
    if len(times) == 1:
        raise ValueError("A time loop has no rates before its first step. Give a later time.")
    for _ in range(order):
        quotients = (values[1:] + sign * values[:-1]) / np.diff(times)[:, None]
        values = np.vstack([quotients[:1], quotients])
    return values


def check_newmark_order(order: int) -> None:
    """Refuse a derivative that the scheme does not define."""
    if order > 2:
        raise ValueError(
            "Newmark's scheme has velocities and accelerations, but no higher derivatives. "
            "Solve the reduced model with scheme='exact' for those."
        )


@dataclass(frozen=True, eq=False)
class Differences:
    """The `step_quotients` of a run."""

    times: Array
    of: Trace

    @property
    def bound(self) -> float:
        """Unknown, unless the run is exact."""
        return np.inf if self.of.bound else 0.0

    @property
    def outputs(self) -> Array:
        """The outputs, by time and row."""
        return step_quotients(self.times, self.of.outputs)

    @property
    def output_bounds(self) -> Array:
        """The bounds on the outputs, by time and row."""
        return step_quotients(self.times, self.of.output_bounds, sign=1)

    def coefficients(self) -> Array:
        """Return the coefficients of the fields, by time and field."""
        return step_quotients(self.times, self.of.coefficients())

    def derivative(self) -> Trace:
        """Return the trace of the rates of change."""
        return Differences(self.times, self)


@dataclass(frozen=True, eq=False)
class RunTrace:
    """The `Trace` of a small model's run or, for an `order` above 0, of a derivative of it."""

    run: Run
    errors: Errors
    order: int = 0

    @property
    def bound(self) -> float:
        """The relative error bound of the field. That of a derivative is not known."""
        return np.inf if self.order else self.errors.field

    @property
    def outputs(self) -> Array:
        """The outputs, by time and row."""
        if not self.order:
            return self.run.outputs
        return self._with_stepped_fluxes(self.run.output_rates(self.order), self.run.outputs, -1)

    @property
    def output_bounds(self) -> Array:
        """The bounds on the outputs, by time and row."""
        bounds = self.errors.of_rates(self.order) if self.order else self.errors.outputs
        if not self.order or not np.isfinite(bounds).any():
            return bounds
        return self._with_stepped_fluxes(bounds, self.errors.outputs, 1)

    def _with_stepped_fluxes(self, rates: Array, of_run: Array, sign: int) -> Array:
        """Newmark's scheme has no rate of a reaction, which holds the acceleration already."""
        excitation, is_flux = self.run.excitation, self.run.model.readout.is_flux
        if excitation.theta is not None:
            rates[:, is_flux] = step_quotients(
                excitation.times, of_run[:, is_flux], self.order, sign
            )
        return rates

    def coefficients(self) -> Array:
        """Return the coefficients of the model's fields, by time and field."""
        return self.run.coefficients(self.order)

    def derivative(self) -> Trace:
        """Return the rates of change: from the equation where it holds, else over the steps."""
        if not self.run.excitation.has_rates:
            return Differences(self.run.excitation.times, self)
        if self.run.excitation.theta is not None:
            check_newmark_order(self.order + 1)
        return replace(self, order=self.order + 1)
