"""A small system `M y' + A y = B b` as a set of scalar equations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ..common.checks import EPS, Array
from ..rom.system import ReducedSystem

SHORTEST_SPAN = 1e-2 * EPS  # Of the longest time constant. A shorter one is rounding, of any sign.
_NOISY_SPANS = 4  # Roundings of the longest, up to which the phase of a span means nothing.
# The condition of the eigenvectors: always harmless, and the cap, since the bound squares it.
_HARMLESS_CONDITION, _WORST_CONDITION = 1e3, 1e5
_FEW_POINTS, _MANY_POINTS = 4, 8  # On the circle of perturbations.
_FEW_POINTS_REACH = 1e-10  # For a finer accuracy, their circle would be too small to help.
_MODES_SHARE = 1e-3  # Of the tolerance, so that the error of the modes hardly shows in the bound.
_AMPLIFIED_MODES_SHARE = 0.03  # Of it, where errors grow and finer modes cost far more.
_DRAWS = 3  # For the best accuracy: an unlucky perturbation leaves a few times the usual error.
_BEST_ACCURACY = 1e-13  # The mean rounds by this much anyway.


@dataclass(frozen=True, eq=False)
class Modes:
    """`z' + rates * z = gains @ b` with `z(0) = 0`, and `y = shapes @ z`, which is real."""

    rates: Array
    gains: Array
    shapes: Array

    @cached_property
    def coordinates(self) -> Array:
        """The matrix from `y` to `z`. Each of several perturbed systems starts from all of `y`."""
        copies = len(self.rates) // max(len(self.shapes), 1) or 1
        return np.vstack([np.linalg.inv(copies * part) for part in np.hsplit(self.shapes, copies)])


@dataclass(frozen=True, eq=False)
class SmallPencil:
    """A small system, with `operator = A + shift M`. No mode may grow faster than `fastest`.

    Attributes:
        worst_condition: Eigenvectors of a worse condition are never used.
        row_scales: A column of factors under which the rows of `operator` are of one size.
    """

    mass: Array
    operator: Array
    load: Array
    shift: float
    fastest: float = np.inf
    worst_condition: float = _WORST_CONDITION
    row_scales: Array | float = 1.0

    def solve(self, columns: Array) -> Array:
        """Return the inverse of `operator` times some columns."""
        return np.linalg.solve(self.row_scales * self.operator, self.row_scales * columns)


def decompose(pencil: SmallPencil, symmetric: bool, accuracy: float) -> Modes:
    """Diagonalise through `(A + shift M)^-1 M`, which keeps slow modes accurate beside stiff ones.

    The bound is computed from the modes as they come out, so it includes their error.
    """
    mass, operator, load, shift = pencil.mass, pencil.operator, pencil.load, pencil.shift
    if len(mass) == 0:
        return Modes(np.zeros(0), load, mass)
    if symmetric:
        spans, shapes = scipy.linalg.eigh(mass, operator, driver="gvd", check_finite=False)
        spans = np.maximum(spans, SHORTEST_SPAN * spans[-1])
        return Modes(1 / spans - shift, shapes.T @ load / spans[:, None], shapes)

    modes, condition = _diagonalise(pencil)
    if condition < np.clip(accuracy / EPS, _HARMLESS_CONDITION, pencil.worst_condition):
        return modes
    # Far from normal, the eigenvectors are useless; those of a perturbed system are not. The
    # solution is analytic in the perturbation, so its mean over n points of a circle undoes the
    # perturbation to order n. More points allow a wider circle, and so better eigenvectors.
    count = _FEW_POINTS if accuracy > _FEW_POINTS_REACH else _MANY_POINTS
    radius = max(accuracy, _BEST_ACCURACY) ** (1 / count)
    left, right = _harmless_directions(pencil)
    phases = np.exp(1j * np.pi * np.arange(1, count, 2) / count)
    random, draws = np.random.default_rng(0), []
    for _ in range(1 if accuracy else _DRAWS):
        step = radius * left @ random.standard_normal(mass.shape) @ right / (2 * np.sqrt(len(mass)))
        draws.append([_diagonalise(replace(pencil, operator=operator + p * step)) for p in phases])
    best = min(draws, key=lambda draw: sum(condition for _, condition in draw))
    parts = [modes for modes, _ in best]
    parts += [Modes(part.rates.conj(), part.gains.conj(), part.shapes.conj()) for part in parts]
    return Modes(
        np.concatenate([part.rates for part in parts]),
        np.vstack([part.gains for part in parts]),
        np.hstack([part.shapes for part in parts]) / len(parts),
    )


def _harmless_directions(pencil: SmallPencil) -> tuple[Array, Array]:
    """Factors between which a matrix of small norm changes the solution as little."""
    operator, identity = pencil.operator, np.eye(len(pencil.mass))
    if pencil.fastest == np.inf:
        root = np.linalg.cholesky((operator + operator.T) / 2)
        return root, root.T
    # The energy hides how sensitive the slow modes are. Lyapunov's equation gives a better one.
    operator = operator + (2 * pencil.fastest - pencil.shift) * pencil.mass
    spans = replace(pencil, operator=operator).solve(pencil.mass)
    energy = spans.T @ scipy.linalg.solve_sylvester(spans.T, spans, 2 * identity)
    return operator @ np.linalg.pinv(energy), identity


def _diagonalise(pencil: SmallPencil) -> tuple[Modes, float]:
    size, shift = len(pencil.mass), pencil.shift
    solved = pencil.solve(np.hstack([pencil.mass, pencil.load]))
    spans, shapes = np.linalg.eig(solved[:, :size])
    least = EPS * np.abs(spans).max()  # Rounding would make a mode without mass oscillate.
    is_sound = (spans.real > 0) & (np.abs(spans) > _NOISY_SPANS * least)
    spans = np.where(is_sound, spans, np.abs(spans) + least)
    if (excess := (shift - 1 / spans).real - pencil.fastest).max() > 0:
        spans = np.where(excess > 0, 1 / (1 / spans + 2 * excess), spans)  # Mirrored.
    inverse = np.linalg.inv(shapes)
    gains = np.linalg.solve(shapes, solved[:, size:]) / spans[:, None]
    return Modes(1 / spans - shift, gains, shapes), float(np.linalg.norm(inverse))


@dataclass(frozen=True)
class Diagonaliser:
    """Finds the modes of the small matrices of one reduced system.

    Attributes:
        shift: A real point at which `A + shift M` is positive.
        fastest: The fastest growth that a mode may have.
        accuracy: The relative accuracy that the tolerance asks of the modes; 0 for the best.
    """

    symmetric: bool
    shift: float
    fastest: float
    accuracy: float

    @classmethod
    def of(cls, system: ReducedSystem, tol: float) -> "Diagonaliser":
        """Return the one whose modes are accurate enough for a tolerance."""
        share = min(_MODES_SHARE, _AMPLIFIED_MODES_SHARE / system.amplification)
        is_proved = system.stability.growth.is_proved
        # Without an energy, a projection may grow faster than the problem does.
        fastest = np.inf if is_proved else system.abscissa - 0.5 / system.t_end
        accuracy = 0.0 if system.precise_modes else share * tol
        return cls(system.symmetric, system.first_point, fastest, accuracy)

    def __call__(self, mass: Array, stiffness: Array, load: Array) -> Modes:
        """Return the modes of `M y' + A y = load @ b`."""
        pencil = SmallPencil(mass, stiffness + self.shift * mass, load, self.shift, self.fastest)
        return decompose(pencil, self.symmetric, self.accuracy)
