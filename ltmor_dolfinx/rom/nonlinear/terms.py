"""Nonlinear terms on a basis: fixed operators whose weights follow a few points' values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ...common.checks import EPS, Array
from .expression import Expression

_NOISE = 256 * EPS  # Of a coefficient: a smaller misfit is rounding.
_SLOPE_STEP = 1e-7  # Of a variable's size, for the difference quotients of a coefficient.


@dataclass(frozen=True, eq=False)
class NonlinearTerm:
    """What one form adds to the residual beyond its value with the coefficients of `u0`.

    That is the sum of `weights[j] * operators[j] @ x`. Here `x` is the coefficients of the fields,
    their rates, or 1 for a load. The weights are linear in the coefficients at some points.

    Attributes:
        label: What messages call the term.
        order: `x` is this derivative of the coefficients of the fields; None for a load.
        expression: The coefficients. Its variables are the readings, the data and the signals.
        sampling: The *readings* of each field, such as its value or a slope, by reading, point and
            field.
        data: What does not change in time, by variable and point.
        signals: Rows on the signals `b`: a factor on the whole term, and then the variables.
        reference: The coefficients at the start, by point and coefficient.
        is_positive: For each coefficient, whether it is a conductivity or a capacity.
        fit: From the change of the coefficients to the weights, by operator, point and coefficient.
        coarse_fit: A poorer fit, for the leading operators and points.
        usual_misfit: The relative `misfit` that the fit was made to keep to.
        operators: By operator, row and entry of `x`. The rows are the fluxes and then `W`.
        ranges: Two rows: the least and the largest value of each reading and signal in training.
    """

    label: str
    order: int | None
    expression: Expression
    sampling: Array
    data: Array
    signals: Array
    reference: Array
    is_positive: Array
    fit: Array
    coarse_fit: Array
    usual_misfit: float
    operators: Array
    ranges: Array

    def readings(self, fields: Array) -> Array:
        """Return the readings by reading, time and point, given the fields by time and field."""
        return fields @ self.sampling.swapaxes(1, 2)

    def coefficients(self, readings: Array, signals: Array) -> Array:
        """Return the coefficients by coefficient, time and point, given the signals `b` by time."""
        of_signals = (self.signals[1:] @ signals.T)[..., None] if len(self.signals) > 1 else ()
        return self.expression([*readings, *self.data, *of_signals], readings.shape[1:])

    @cached_property
    def _flat_fit(self) -> Array:
        return np.ascontiguousarray(self.fit.reshape(len(self.fit), self.reference.size).T)

    def weights(self, fields: Array, signals: Array) -> Array:
        """Return the weight of each operator, by time and operator."""
        values = self.coefficients(self.readings(fields), signals).transpose(1, 2, 0)
        changes = (values - self.reference).reshape(len(fields), self.reference.size)
        return changes @ self._flat_fit * (signals @ self.signals[0])[:, None]

    def misfit(self, fields: Array, signals: Array) -> float:
        """Return the share of the coefficients' change that the fit misses, over some states."""
        values = self.coefficients(self.readings(fields), signals).transpose(1, 2, 0)
        factors = np.abs(signals @ self.signals[0])[:, None]
        changes = factors * (values - self.reference).reshape(len(fields), self.reference.size)
        span = np.linalg.qr(self._flat_fit)[0]
        left, size = np.linalg.norm(changes - changes @ span @ span.T), np.linalg.norm(changes)
        noise = _NOISE * (size + np.linalg.norm(factors) * np.linalg.norm(self.reference))
        return 0.0 if left <= noise else float(left / size)

    def combined(self, weights: Array) -> Array:
        """Return the weighted sum of the operators, by time, row and entry of `x`."""
        count, rows, entries = self.operators.shape
        flat = self.operators.reshape(count, rows * entries)
        return (weights @ flat).reshape(len(weights), rows, entries)

    def __call__(self, fields: Array, rates: Array, signals: Array) -> Array:
        """Return the term by time and row, given the fields, their rates and `b` by time."""
        matrices = self.combined(self.weights(fields, signals))
        if self.order is None:
            return matrices[..., 0]
        return (matrices @ (rates if self.order else fields)[..., None])[..., 0]

    def derivatives(self, fields: Array, rates: Array, signals: Array) -> tuple[Array, Array]:
        """Return the derivatives of the term at one time: in the fields, and in their rates."""
        readings, count = self.readings(fields[None]), len(self.sampling)
        sizes = np.abs(readings) + np.abs(self.ranges[:, :count]).max(axis=0)[:, None, None]
        steps = _SLOPE_STEP * np.where(sizes > 0, sizes, 1)
        moved = readings + steps * np.eye(count, count + 1, 1)[..., None]
        values = self.coefficients(moved, signals[None]).transpose(1, 2, 0)
        slopes = (values[1:] - values[0]) / steps[:, 0, :, None]
        slopes[~np.isfinite(slopes)] = 0
        factor, images, matrix = signals @ self.signals[0], self.operators[..., 0], np.zeros(())
        if self.order is not None:
            images = self.operators @ (rates if self.order else fields)
            weights = (values[0] - self.reference).reshape(1, -1) @ self._flat_fit
            matrix = self.combined(factor * weights)[0]
        of_weights = np.zeros((len(self.fit), len(fields)))
        for slope, rows in zip(slopes, self.sampling, strict=True):
            of_weights += np.einsum("jpc,pc->jp", self.fit, slope) @ rows
        in_fields = factor * images.T @ of_weights
        return (in_fields, matrix) if self.order else (in_fields + matrix, 0 * in_fields)

    def restricted(self, fields: Array, tests: Array) -> "NonlinearTerm":
        """Return the term on columns of combinations of the fields, and of its rows."""
        operators = tests.T @ (self.operators if self.order is None else self.operators @ fields)
        return replace(self, sampling=self.sampling @ fields, operators=operators)

    def leading_rows(self, count: int) -> "NonlinearTerm":
        """Return the term with only its first rows."""
        return replace(self, operators=self.operators[:, :count])

    def coarser(self) -> "NonlinearTerm":
        """Return the term with its poorer fit."""
        count, points, _ = self.coarse_fit.shape
        return replace(
            self,
            sampling=self.sampling[:, :points],
            data=self.data[:, :points],
            reference=self.reference[:points],
            fit=self.coarse_fit,
            operators=self.operators[:count],
        )


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """The nonlinear terms of a reduced system, and what its integrator needs to choose steps.

    Attributes:
        accuracy: The relative error that the steps may leave.
        sizes: Typical sizes from training: of the field, of each component, and of each output.
            A 0 is unknown, and an infinite one asks for nothing.
    """

    terms: tuple[NonlinearTerm, ...]
    accuracy: float
    sizes: Array

    def restricted(self, fields: Array, subspace: Array) -> "Nonlinearity":
        """Return the terms on columns of combinations of the fields, tested with `subspace`."""
        fluxes = self.terms[0].operators.shape[1] - len(subspace)
        tests = scipy.linalg.block_diag(np.eye(fluxes), subspace)
        return replace(self, terms=tuple(term.restricted(fields, tests) for term in self.terms))

    def coarser(self) -> "Nonlinearity":
        """Return the terms with their poorer fits."""
        return replace(self, terms=tuple(term.coarser() for term in self.terms))
