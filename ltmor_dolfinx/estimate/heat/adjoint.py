"""How much of a residual each output sees: its adjoint problem, solved on `W`."""

from functools import cached_property
from typing import Protocol

import numpy as np

from ...common.checks import EPS, ROUNDING, UNBOUNDED, Array
from ...integrate.modes import Modes
from ...integrate.norms import Norm
from ...rom.residual import transposed_part
from ..certificates import SolverErrors
from ..dual_residual import DualResidual

_CANCELLATION = 8 * ROUNDING  # Pythagoras subtracts sums of many terms.
_SMALL_SOLVER_ERRORS = 0.1  # Of the residual: up to this, their crude bound will do.


class Adjoint:
    """`M^T z' + A^T z = 0` with `M^T z(0) = c`, for each row `c` of the outputs.

    A gain is the factor from the bound on `sqrt(m(e, e))` to that on an output. Norms in time are
    over all times, with the weight `exp(-2 abscissa t)`; such a gain holds under every scheme.

    Attributes:
        plain: The gains for any residual: from the norms of `c` in the inverse mass.
        dual_norms: Bounds on the dual norms of `c` in `E`.
        modes: The modes of `z`. Their `gains` are the values at time 0, by mode and output.
        start: `z(0)` in coordinates of `W`, by vector and output.
    """

    def __init__(self, dual: DualResidual) -> None:
        self.dual, system, constants = dual, dual.system, dual.constants
        mixing, ode, rows = dual.galerkin.mixing, dual.galerkin.ode, system.residual["outputs"]
        self.transposed = transposed_part(system.residual, "stiffness")
        self.inertia, self._mass = transposed_part(system.residual, "mass"), ode.mass.T
        self._tested = mixing(system.outputs.fields)[:, system.free].T
        self._rows = mixing(rows.coordinates.transpose(0, 2, 1)).T
        self._row_errors = mixing.bound(rows.solver_errors)
        self._norms = mixing.bound(system.outputs.norms) / np.sqrt(constants.mass_coercivity)
        self.plain = self._norms / np.sqrt(2)
        self.dual_norms = np.linalg.norm(self._rows, axis=0) + self._row_errors
        self.dual_norms /= np.sqrt(constants.coercivity)
        self.dual_norms[system.is_max] = UNBOUNDED
        if system.symmetric:
            rates, shapes = dual.states.modes.rates, dual.states.modes.shapes
            starts = shapes.T @ self._tested * (rates + system.first_point)[:, None]
            self.modes = Modes(rates, starts, shapes)
        else:
            self.modes = dual.states.diagonalise(self._mass, ode.stiffness.T, self._tested)
        self.decay = self.modes.rates + constants.abscissa
        self.start = (self.modes.shapes @ self.modes.gains).real
        self._to_mass_norm = float(
            np.sqrt(system.stability.fastest_rate / constants.mass_coercivity)
        )

    @cached_property
    def residual(self) -> Norm:
        """The dual norm of the residual of `z`, as a norm on its modes."""
        dual, modes = self.dual, self.modes
        if dual.system.symmetric:
            return dual.norm.trailing(len(modes.rates))
        inertia, stiffness = dual.parts[self.inertia], dual.parts[self.transposed]
        return Norm(inertia @ modes.shapes * modes.rates - stiffness @ modes.shapes)

    @cached_property
    def _start_residual(self) -> Array:
        """The coordinates of `c - M z(0)`, by coordinate and output."""
        return self._rows - self.dual.parts[self.inertia] @ self.start

    @cached_property
    def start_residual(self) -> Array:
        """The residual `c - M z(0)` in the coordinates of `residual`, by coordinate and output."""
        return self.dual.corrected(self._start_residual)

    @cached_property
    def gains(self) -> Array:
        """The gains for a residual that is orthogonal to `W`."""
        if not len(self.decay):
            return self.plain
        return np.minimum(self.plain, self.shared(self.running_bound))

    @property
    def least_gains(self) -> Array:
        """The part of each gain that no larger `W` removes, which is zero here."""
        return 0 * self.plain

    @property
    def other_gains(self) -> Array:
        """The gains for rounding and for the errors of the data, which are `gains` here."""
        return self.gains

    def worst(self, output: int) -> "Adjoint":
        """Return this problem, since at fixed parameters there is no other."""
        return self

    def shared(self, running: Array) -> Array:
        """Return the gains for some `running` norms, sharing the error's dissipation best."""
        return (running + np.sqrt(running**2 + 2 * self._start_error**2)) / 2

    @cached_property
    def integrals(self) -> Array:
        """Bounds on the integral in time of the norm of `z`: the gains for a residual's peak."""
        lengths = np.linalg.norm(self.modes.shapes, axis=0) / self.decay.real
        return np.where(self.dual.system.is_max, UNBOUNDED, lengths @ np.abs(self.modes.gains))

    def weighted_norms(self, weights: Array) -> Array:
        """Return for each output the norm in time of `z`, with a weight on each coordinate."""
        norms = np.sqrt(self.squares(Norm(weights[:, None] * self.modes.shapes)))
        return np.where(self.dual.system.is_max, weights.max(initial=0) * self.plain, norms)

    def squares(self, norm: Norm) -> Array:
        """Return by output the integral in time of the square of a norm of the modes."""
        values, decay = self.modes.gains, self.decay
        integrals = norm.form / (decay[:, None] + decay.conj())
        return np.abs(np.einsum("ij,ij->j", values, integrals @ values.conj()))

    def trajectory(self, output: int) -> Array:
        """Return a narrow root of the covariance of the modes, for one output."""
        return self.modes.gains[:, output, None] * self._exponentials

    def residual_root(self, output: int) -> Array:
        """Return real columns whose squares add up to what a larger `W` lowers of one gain."""
        running = self.residual.operator @ self.trajectory(output)
        running /= np.sqrt(self.dual.constants.coercivity)
        return real_columns(running, self.start_weights[output] * self.start_residual[:, output])

    def snapshots(self, output: int) -> Array:
        """Return real columns in `W` that weigh its directions by their share in one gain."""
        start = self.start[:, output] / self.start_weights[output]
        return real_columns(self.modes.shapes @ self.trajectory(output), start)

    def parts(self, output: int) -> tuple[float, SolverErrors, float]:
        """Split one gain into what a larger `W` lowers, its solver errors, and its rounding."""
        dual, start, weight = self.dual, self.start[:, output], self.start_weights[output]
        errors = dual.no_errors()
        for name, running in self.running_errors.items():
            errors[name] += running[:, output]
        errors[self.inertia] += weight * dual.solver_errors[self.inertia] * abs(start)
        shares = np.abs(dual.galerkin.mixing.matrix[output])
        errors["outputs"] += weight * dual.solver_errors["outputs"] * shares
        at_start = weight * np.linalg.norm(self.start_residual[:, output])
        rounding = weight * self._start_rounding[output]
        return float(np.hypot(at_start, self.running[output])), errors, float(rounding)

    @property
    def running_bound(self) -> Array:
        """By output, the norm in time of the residual of `z` with its solver errors."""
        return np.asarray(
            self.running + sum(part.sum(axis=0) for part in self.running_errors.values())
        )

    @cached_property
    def _start_rounding(self) -> Array:
        inertia = np.linalg.norm(self.dual.parts[self.inertia], axis=0)
        return ROUNDING * (np.linalg.norm(self._rows, axis=0) + inertia @ np.abs(self.start))

    @cached_property
    def start_weights(self) -> Array:
        """The norm of `c - M z(0)` in the inverse mass, over its dual norm: a root of a rate."""
        duals = np.linalg.norm(self.start_residual, axis=0)
        in_reference = np.linalg.norm(self._start_residual, axis=0)
        errors = np.minimum(self._start_error, self._to_mass_norm * in_reference)
        return np.divide(errors, duals, out=0 * duals + self._to_mass_norm, where=errors > 0)

    @cached_property
    def _start_error(self) -> Array:
        """`c - M z(0)` in the inverse mass: by Pythagoras, or else from its dual norm."""
        start, norms = self.start, self._norms
        square = norms**2 + np.einsum("ij,ij->j", start, self._mass @ start - 2 * self._tested)
        roots = np.sqrt(np.abs(self._mass.diagonal()))
        rounding = _CANCELLATION * (norms + roots @ np.abs(start)) ** 2
        in_dual = np.linalg.norm(self._start_residual, axis=0) + self._start_rounding
        in_dual += self._row_errors + self.dual.solver_errors[self.inertia] @ np.abs(start)
        in_dual[self.dual.system.is_max] = UNBOUNDED  # It has `z = 0`, and the norm of any node.
        if not self.dual.system.symmetric_mass:  # It has no Pythagoras.
            return self._to_mass_norm * in_dual
        return np.minimum(np.sqrt(np.abs(square) + rounding), self._to_mass_norm * in_dual)

    @cached_property
    def sizes(self) -> Array:
        """The norm in time of each mode, by mode and output."""
        return np.abs(self.modes.gains) / np.sqrt(2 * self.decay.real)[:, None]

    @cached_property
    def running(self) -> Array:
        """By output, the norm in time of the residual of `z`."""
        residual, squares = self.residual, self.squares(self.residual)
        magnitudes = np.sqrt(residual.form.diagonal().real) @ self.sizes
        norms = np.sqrt(squares + ROUNDING * magnitudes**2)
        for output in np.flatnonzero(ROUNDING * magnitudes**2 > squares).tolist():
            norms[output] = np.linalg.norm(residual.operator @ self.trajectory(output))
            norms[output] += ROUNDING * magnitudes[output]
        return norms / np.sqrt(self.dual.constants.coercivity)

    @cached_property
    def running_errors(self) -> dict[str, Array]:
        """What inexact solves add to `running`: for each part, by functional and output."""
        modes, result = self.modes, {}
        for part, operator in (
            (self.transposed, modes.shapes),
            (self.inertia, modes.shapes * modes.rates),
        ):
            errors = self.dual.solver_errors[part] / np.sqrt(self.dual.constants.coercivity)
            result[part] = found = errors[:, None] * (np.abs(operator) @ self.sizes)
            for output in np.flatnonzero(
                found.sum(axis=0) > _SMALL_SOLVER_ERRORS * self.running
            ).tolist():
                norms = np.linalg.norm(operator @ self.trajectory(output), axis=1)
                found[:, output] = errors * norms + ROUNDING * found[:, output]
        return result

    @cached_property
    def _exponentials(self) -> Array:
        """`exp(-decay t)` in an orthonormal basis, each entry accurate to rounding.

        This is the pivoted Cholesky factor of their Cauchy matrix, by Blaschke products.
        """
        decay = self.decay
        remainder, columns = np.ones(len(decay), decay.dtype), []
        for _ in decay:
            if np.abs(remainder).max() < EPS:
                break
            pivot = decay[np.abs(remainder).argmax()]
            columns.append(remainder * np.sqrt(2 * pivot.real) / (decay + pivot.conjugate()))
            remainder = remainder * (decay - pivot) / (decay + pivot.conjugate())
        return np.reshape(columns, (len(columns), len(decay))).T


def real_columns(block: Array, column: Array) -> Array:
    """The real and the imaginary part of `block`, and `column`, side by side."""
    return np.column_stack([block.real, *[block.imag] * np.iscomplexobj(block), column])


class OutputGains(Protocol):
    """The factors from the residual of a run to the error of each output. Arrays go by output."""

    @property
    def plain(self) -> Array:
        """The gains for any residual, from the norms of the rows in the inverse mass."""

    @property
    def dual_norms(self) -> Array:
        """Bounds on the dual norms of the rows."""

    @property
    def gains(self) -> Array:
        """The gains for a residual that is orthogonal to `W`."""

    @property
    def least_gains(self) -> Array:
        """The part of `gains` that no larger `W` removes."""

    @property
    def other_gains(self) -> Array:
        """The gains for rounding and for the errors of the data, beside `integrals`."""

    @property
    def integrals(self) -> Array:
        """The gains for the peak in time of a residual."""

    def worst(self, output: int) -> Adjoint:
        """Return the adjoint problem at fixed weights whose residual does most to one gain."""

    def snapshots(self, output: int) -> Array:
        """Return real columns in `W` that weigh its directions by their share in one gain."""
