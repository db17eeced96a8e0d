"""A small system `M y'' + C y' + A y = B b` as scalar equations of first order."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ...common.checks import EPS, Array
from ...rom.galerkin import Ode
from ..modes import SHORTEST_SPAN, Modes, SmallPencil, decompose

_COUPLING_ROUNDING = 64 * EPS  # Of the damping: a smaller coupling of the modes is rounding.
# The gap that parts a double root, over its rate. It cancels two digits, and its error is 1e-14.
_SPLIT = 0.03
_CIRCLE = np.exp(1j * np.pi * np.array([1, 3]) / 4)  # With their conjugates, four points.
_POLE_ROUNDING = 1e3 * EPS  # Of the longest time constant, for modes that are far from normal.
_WITHOUT_MASS = 1e-7  # Of the longest time constant: the root of the rounding of a zero mass.
_NO_MASS = 1e-26  # Of the largest span, for a vector that has exactly none.
_RIGID_SPRING = 8.0  # It changes a rigid motion by half as many times the accuracy.
_AT_ONCE = 1e11  # Times the shift. A faster mode is that of a field without mass.
_NO_DISPLACEMENT = 1e-10  # Of all that a signal causes.
_WELL_SCALED = 1e-3  # The least eigenvalue over the largest, down to which all keep their digits.
_REFINEMENTS = 2  # The second mends the squares of the first one's corrections.
_LARGEST_CORRECTION = 1e-4  # And the least gap. Modes of nearly one frequency may stay mixed.


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _refined(shapes: Array, mass: Array, energy: Array) -> tuple[Array, Array]:
    """A step of perturbation theory, which gives stiff modes the digits that LAPACK leaves out."""
    mass, energy = (_symmetric(shapes.T @ matrix @ shapes) for matrix in (mass, energy))
    spans = mass.diagonal() / energy.diagonal()
    misfits, gaps = mass - energy * spans, spans - spans[:, None]
    apart = np.abs(misfits) < _LARGEST_CORRECTION * np.abs(gaps)
    apart &= np.abs(gaps) > _LARGEST_CORRECTION * spans
    corrections = np.divide(
        misfits, gaps, out=(np.eye(len(spans)) - energy) / 2, where=apart & apart.T
    )
    return spans, shapes + shapes @ corrections


class Oscillators:
    """The undamped modes of a small system.

    Attributes:
        shapes: The modes as columns, orthonormal in the energy `A + shift^2 M`.
        units: The modes scaled to be orthonormal in `M`.
        squares: The squares of the frequencies.
    """

    def __init__(self, mass: Array, stiffness: Array, shift: float) -> None:
        mass = energy = _symmetric(mass)
        self._massless = np.arange(len(mass)) < np.count_nonzero(~mass.any(axis=0))
        self._shift, spans, self.shapes = shift, np.zeros(0), mass
        if len(mass):  # As for heat, this order keeps slow modes accurate beside stiff ones.
            energy = _symmetric(stiffness) + shift**2 * mass
            spans, self.shapes = scipy.linalg.eigh(mass, energy, driver="gvd", check_finite=False)
            for _ in range(_REFINEMENTS * (spans[0] < _WELL_SCALED * spans[-1])):
                spans, self.shapes = _refined(self.shapes, mass, energy)
            spans = np.maximum(spans, SHORTEST_SPAN * spans.max())
            spans[self._massless] = _NO_MASS * (spans.max() or shift**-2)
        self._roots = np.sqrt(spans)
        self.units, self.squares = self.shapes / self._roots, 1 / spans - shift**2
        self._coordinates = self.shapes.T @ energy

    def kinetic(self, velocities: Array) -> Array:
        """Columns of coordinates in `units`, whose Euclidean norm is that in `M`."""
        return self._roots[:, None] * (self._coordinates @ velocities)

    def in_norm(self, fields: Array, velocities: Array) -> Array:
        """Return columns of norm `A + 2 shift^2 M` on the fields and `M` on the velocities."""
        weights = np.hypot(1, self._shift * self._roots)[:, None]
        return np.vstack([weights * (self._coordinates @ fields), self.kinetic(velocities)])

    def modes(
        self, damping: Array, load: Array, momentum: Array, noise: float, accuracy: float
    ) -> Modes:
        """Return the modes with damping: one of each conjugate pair, so `y = Re(shapes @ z)`.

        Args:
            damping: `C`.
            load: `B`. The first signal is the constant 1.
            momentum: `M y'(0)`, while `y(0) = 0`.
            noise: The relative rounding error of the matrices.
            accuracy: The relative accuracy that the modes need; 0 for the best.
        """
        damping = self.shapes.T @ damping @ self.shapes
        coupling = np.linalg.norm(damping - np.diag(damping.diagonal()))
        is_modal = coupling <= (_COUPLING_ROUNDING + noise) * np.linalg.norm(damping)
        damping = damping / self._roots / self._roots[:, None]
        load, velocity = self.units.T @ load, ~self._massless * (self.units.T @ momentum)
        if is_modal:
            return self._finite(self._one_by_one(damping.diagonal() / 2, load, velocity))
        return self._of_pencil(self._pencil(damping, load, velocity), accuracy, self.shapes)

    def _finite(self, modes: Modes) -> Modes:
        """The modes without those of a mass that is exactly zero.

        With damping, they only let a velocity jump. Any that carry a displacement settle at once.
        """
        if not self._massless.any():
            return modes
        rates, is_fast = modes.rates, np.abs(modes.rates) > _AT_ONCE * self._shift
        static = np.linalg.norm(modes.shapes, axis=0)[:, None] * np.abs(modes.gains)
        static /= np.abs(rates).clip(self._shift)[:, None]
        kept = ~is_fast | (static > _NO_DISPLACEMENT * static.sum(axis=0)).any(axis=1)
        turns = np.divide(np.abs(rates), rates, out=1 + 0 * rates, where=is_fast)
        gains = turns[:, None] * modes.gains
        return Modes((turns * rates)[kept], gains[kept], modes.shapes[:, kept])

    def _one_by_one(self, decay: Array, load: Array, velocity: Array) -> Modes:
        """The modes from each oscillator's quadratic, so that an undamped one stays undamped."""
        decay = np.maximum(decay, -self._shift)  # The theorem allows less; this is rounding.
        discriminant = decay**2 - self.squares
        radius = (_SPLIT * np.maximum(decay, self._shift)) ** 2
        is_double = np.abs(discriminant) < radius / 4
        under, over = (np.flatnonzero(~is_double & (s * discriminant > 0)) for s in (-1, 1))
        frequency, spread = np.sqrt(-discriminant[under]), np.sqrt(discriminant[over])
        fast = decay[over] + spread
        parts = [
            (under, decay[under] + 1j * frequency, 1j / frequency),
            (over, self.squares[over] / fast, 0.5 / spread),
            (over, fast, -0.5 / spread),
        ]
        # A rigid or critically damped mode is the mean of those on a circle around it.
        double = np.flatnonzero(is_double)
        for point in _CIRCLE:
            root = np.sqrt(discriminant[double] + radius[double] * point)
            parts += [(double, decay[double] - r, 0.5 / len(_CIRCLE) / r) for r in (root, -root)]
        owners, rates, factors = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        gains = load[owners].astype(complex)
        gains[:, 0] -= rates * velocity[owners]
        return Modes(rates, gains, self.units[:, owners] * factors)

    def first_order(self, damping: Array, squares: Array) -> Array:
        """`K` in `x' + K x = 0`, where `x` holds `y` by `shapes` and then `y'` by `units`."""
        springs = -np.diag(1 / self._roots), np.diag(squares * self._roots)
        return np.block([[0 * damping, springs[0]], [springs[1], damping]])

    def _pencil(self, damping: Array, load: Array, velocity: Array) -> SmallPencil:
        """One coupled system of first order, whose Euclidean norm is the energy."""
        operator, forcing = self.first_order(damping, self.squares), np.vstack([0 * load, load])
        forcing[:, 0] += np.append(velocity / self._roots, -damping @ velocity)
        identity = np.eye(len(operator))
        pencil = SmallPencil(identity, operator + self._shift * identity, forcing, self._shift)
        if self._massless.any():
            return replace(pencil, row_scales=np.tile(self._roots, 2)[:, None])
        return pencil

    def coupled_modes(self, ode: Ode, limit: float, accuracy: float) -> tuple[Modes, float]:
        """Return the modes of equations that have couplings, and their rate of growth.

        Beyond the rate `limit`, the modes are mirrored so as to stay finite.
        """
        units, size = self.units, len(self.units)
        damping, of_mass, of_stiffness = (
            units.T @ ode.operators[name] @ units
            for name in ("damping", "mass_coupling", "stiffness_coupling")
        )
        mass, stiffness = np.eye(size) + of_mass, np.diag(self.squares) + of_stiffness
        # Where a vector without mass stands in others' accelerations, it takes them along.
        trials, heavy, light = np.eye(size), ~self._massless, self._massless
        trials[np.ix_(heavy, light)] = -np.linalg.solve(
            mass[heavy][:, heavy], mass[heavy][:, light]
        )
        mass[np.ix_(heavy, light)] = 0
        inverse = np.linalg.inv(mass)
        velocity = heavy * (inverse @ (units.T @ ode.momentum))
        pencil = self._pencil(inverse @ damping @ trials, inverse @ (units.T @ ode.load), velocity)
        stiffness = inverse @ stiffness @ trials
        # The double root of a rigid mode has no eigenvectors. The estimates allow for its spring.
        stiffness += _RIGID_SPRING * accuracy * self._shift**2 * np.eye(size)
        pencil.operator[size:, :size] = stiffness * self._roots
        spans = np.linalg.eigvals(pencil.solve(pencil.mass))
        least = _POLE_ROUNDING * np.abs(spans).max(initial=0)
        spans = spans[np.abs(spans) > _WITHOUT_MASS * np.abs(spans).max(initial=0)]
        growth = float((self._shift - (spans.real + least) / np.abs(spans) ** 2).max(initial=0))
        more = 2 * min(growth, limit)
        operator, fastest = pencil.operator + more * pencil.mass, more + self._shift / 2
        pencil = replace(
            pencil,
            operator=operator,
            shift=self._shift + more,
            fastest=fastest,
            worst_condition=np.inf,
        )
        return self._of_pencil(pencil, accuracy, units @ trials * self._roots), growth

    def _of_pencil(self, pencil: SmallPencil, accuracy: float, fields: Array) -> Modes:
        """The modes of a system of first order, whose first half are the factors on `fields`."""
        modes = decompose(pencil, False, accuracy)
        rates, gains, shapes = (a.astype(complex) for a in (modes.rates, modes.gains, modes.shapes))
        order = np.lexsort([np.abs(rates.imag), rates.real])
        upper, lower = (order[sign * rates.imag[order] > 0] for sign in (1, -1))
        gains[upper] += gains[lower].conj()
        kept = rates.imag >= 0
        return self._finite(Modes(rates[kept], gains[kept], fields @ shapes[: len(fields), kept]))
