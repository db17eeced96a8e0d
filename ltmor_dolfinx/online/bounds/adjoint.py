"""How much of a residual each output sees: its adjoint problem, solved on `W`."""

from functools import cached_property

import numpy as np

from ...common.checks import EPS, Array
from ..dynamics import Dynamics
from ..integrators.history import ROUNDING, Norm
from ..integrators.modes import Modes

_CANCELLATION = 8 * ROUNDING  # Pythagoras subtracts sums of many terms.
_SMALL_DEFECTS = 0.1  # Of the residual: up to this, their crude bound will do.


class Adjoint:
    """`M^T z' + A^T z = 0` with `M^T z(0) = c`, for each row `c` of the outputs.

    A gain is the factor from the bound on `sqrt(m(e, e))` to that on an output. Norms in time are
    over all times, with the weight `exp(-2 abscissa t)`; such a gain holds under every scheme.

    Attributes:
        plain: The gains for any residual: from the norms of `c` in the inverse mass.
        dual_norms: Bounds on the dual norms of `c` in `E`.
        modes: Those of `z`. Their `gains` are their values at time 0, by mode and output.
        start: `z(0)` in coordinates of `W`, by vector and output.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        system, free = dynamics.system, dynamics.free
        outputs, self._transposed, self._inertia = system.adjoint_generators
        self._outputs, self._mass = outputs, dynamics.mass[free, free].T
        self._tested = dynamics.output_rows(system.output_fields)[:, free].T
        self._rows = dynamics.output_rows(system.residual[..., outputs].transpose(0, 2, 1)).T
        self._row_defects = dynamics.output_rows(system.defects[:, outputs], magnitudes=True)
        self._norms = dynamics.output_rows(system.output_norms, magnitudes=True)
        self._norms /= np.sqrt(dynamics.mass_coercivity)
        self.plain = self._norms / np.sqrt(2)
        self.dual_norms = np.linalg.norm(self._rows, axis=0) + self._row_defects
        self.dual_norms /= np.sqrt(dynamics.coercivity)
        if system.symmetric:
            rates, shapes = dynamics.modes.rates, dynamics.modes.shapes
            self.modes = Modes(
                rates, shapes.T @ self._tested * (rates + dynamics.shift)[:, None], shapes
            )
        else:
            transposed = dynamics.stiffness[free, free].T
            self.modes = dynamics.decompose(self._mass, transposed, self._tested)
        self._decay = self.modes.rates + dynamics.abscissa
        self.start = (self.modes.shapes @ self.modes.gains).real
        self._to_mass_norm = float(np.sqrt(system.fastest_rate / dynamics.mass_coercivity))

    @cached_property
    def residual(self) -> Norm:
        """From the modes to the coordinates of the residual of `z`."""
        dynamics, modes = self.dynamics, self.modes
        if dynamics.system.symmetric:
            return dynamics.residual_norm.trailing(len(modes.rates))
        inertia, stiffness = (dynamics.generators[:, p] for p in (self._inertia, self._transposed))
        return Norm(inertia @ modes.shapes * modes.rates - stiffness @ modes.shapes)

    @cached_property
    def _start_residual(self) -> Array:
        """The coordinates of `c - M z(0)`, by coordinate and output."""
        return self._rows - self.dynamics.generators[:, self._inertia] @ self.start

    @cached_property
    def start_residual(self) -> Array:
        """The same in the coordinates of `residual`."""
        sharpening = self.dynamics.sharpening
        return self._start_residual if sharpening is None else sharpening(self._start_residual)

    @cached_property
    def gains(self) -> Array:
        """The gains for a residual that is orthogonal to `W`."""
        if not len(self._decay):
            return self.plain
        return np.minimum(
            self.plain, self._shared(self._running + self._running_defects.sum(axis=0))
        )

    @property
    def least_gains(self) -> Array:
        """What no larger `W` takes out of the gains."""
        return 0 * self.plain

    @property
    def other_gains(self) -> Array:
        """Those for rounding and the errors of the data, beside their part in `integrals`."""
        return self.gains

    def worst(self, output: int) -> "Adjoint":
        """The adjoint problem at fixed weights whose residual does most to one gain."""
        return self

    def _shared(self, running: Array) -> Array:
        """With the dissipation of the error shared between the two parts in the best way."""
        return (running + np.sqrt(running**2 + 2 * self._start_error**2)) / 2

    @cached_property
    def integrals(self) -> Array:
        """Bounds on the integral in time of the norm of `z`: the gains for a residual's peak."""
        lengths = np.linalg.norm(self.modes.shapes, axis=0) / self._decay.real
        return lengths @ np.abs(self.modes.gains)

    def weighted_norms(self, weights: Array) -> Array:
        """By output, the norm in time of `z` with a weight on each of its coordinates."""
        return np.sqrt(self._squares(Norm(weights[:, None] * self.modes.shapes)))

    def _squares(self, norm: Norm) -> Array:
        values, decay = self.modes.gains, self._decay
        integrals = norm.form / (decay[:, None] + decay.conj())
        return np.abs(np.einsum("ij,ij->j", values, integrals @ values.conj()))

    def trajectory(self, output: int) -> Array:
        """A narrow root of the covariance of the modes."""
        return self.modes.gains[:, output, None] * self._exponentials

    def residual_root(self, output: int) -> Array:
        """Real columns whose squares add up to that of what a larger `W` lowers of one gain."""
        running = self.residual.operator @ self.trajectory(output)
        running /= np.sqrt(self.dynamics.coercivity)
        return real_columns(running, self.start_weights[output] * self.start_residual[:, output])

    def snapshots(self, output: int) -> Array:
        """Real columns in `W` that weigh its directions by their share in one gain."""
        start = self.start[:, output] / self.start_weights[output]
        return real_columns(self.modes.shapes @ self.trajectory(output), start)

    def parts(self, output: int) -> tuple[float, Array, float]:
        """What a larger `W` lowers of one gain; its defects by generator; and its rounding."""
        dynamics, start = self.dynamics, self.start[:, output]
        defects, weight = self._running_defects[:, output].copy(), self.start_weights[output]
        defects[self._inertia] += weight * dynamics.defects[self._inertia] * abs(start)
        shares = np.abs(dynamics.output_mixing[output])
        defects[self._outputs] += weight * dynamics.defects[self._outputs] * shares
        at_start = weight * np.linalg.norm(self.start_residual[:, output])
        rounding = weight * self._start_rounding[output]
        return float(np.hypot(at_start, self._running[output])), defects, float(rounding)

    @cached_property
    def _start_rounding(self) -> Array:
        inertia = np.linalg.norm(self.dynamics.generators[:, self._inertia], axis=0)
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
        doubt = _CANCELLATION * (norms + roots @ np.abs(start)) ** 2
        dual = np.linalg.norm(self._start_residual, axis=0) + self._start_rounding
        dual += self._row_defects + self.dynamics.defects[self._inertia] @ np.abs(start)
        if not self.dynamics.system.symmetric_mass:  # It has no Pythagoras.
            return self._to_mass_norm * dual
        return np.minimum(np.sqrt(np.abs(square) + doubt), self._to_mass_norm * dual)

    @cached_property
    def _sizes(self) -> Array:
        """The norm in time of each mode, by mode and output."""
        return np.abs(self.modes.gains) / np.sqrt(2 * self._decay.real)[:, None]

    @cached_property
    def _running(self) -> Array:
        """The norm in time of the residual of `z`."""
        residual, squares = self.residual, self._squares(self.residual)
        magnitudes = np.sqrt(residual.form.diagonal().real) @ self._sizes
        norms = np.sqrt(squares + ROUNDING * magnitudes**2)
        for output in np.flatnonzero(ROUNDING * magnitudes**2 > squares).tolist():
            norms[output] = np.linalg.norm(residual.operator @ self.trajectory(output))
            norms[output] += ROUNDING * magnitudes[output]
        return norms / np.sqrt(self.dynamics.coercivity)

    @cached_property
    def _running_defects(self) -> Array:
        """What inexact solves add to that, by generator and output."""
        dynamics, modes = self.dynamics, self.modes
        result = np.zeros((len(dynamics.defects), len(self.plain)))
        for part, operator in (
            (self._transposed, modes.shapes),
            (self._inertia, modes.shapes * modes.rates),
        ):
            defects = dynamics.defects[part] / np.sqrt(dynamics.coercivity)
            result[part] = defects[:, None] * (np.abs(operator) @ self._sizes)
            is_large = result[part].sum(axis=0) > _SMALL_DEFECTS * self._running
            for output in np.flatnonzero(is_large).tolist():
                norms = np.linalg.norm(operator @ self.trajectory(output), axis=1)
                result[part, output] = defects * norms + ROUNDING * result[part, output]
        return result

    @cached_property
    def _exponentials(self) -> Array:
        """`exp(-decay t)` in an orthonormal basis, each entry accurate to rounding.

        This is the pivoted Cholesky factor of their Cauchy matrix, by Blaschke products.
        """
        decay = self._decay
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
