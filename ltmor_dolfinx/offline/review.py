"""Judging the trial space at one value of the parameters, and finding what it lacks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..online.bound import Certificate, certify
from ..online.dynamics import Dynamics
from ..online.history import History, outer_square
from ..online.system import ProjectedSystem
from ..online.transform import laplace_transform
from .cases import Drive

_MAX_DIRECTIONS = 64
_DIRECTION_RANGE = 0.05
_POINTS_PER_DECADE = 6
_HOPELESS = 1e-3

ROUNDING = (
    "rounding errors are as large as the residual (they grow with the contrast of the "
    "coefficients, with a finer mesh and, for an insulated body, with t_end)"
)
DATA = "a signal or an update function is too rough or noisy to be approximated well enough"
SOLVES = "the linear solves cannot be made accurate enough"


@dataclass(frozen=True, eq=False)
class Review:
    """The verdict at one value of the parameters.

    Attributes:
        excess: The worst ratio of a bound to its target; at most 1 when all is well.
        error: The worst bound, capped at 1.
        obstacle: Why a larger space would not help, if so.
        tighten: Factors by which to shrink the defects, when they stand in the way.
        directions: The main directions of the residual, in coordinates of the Riesz basis.
        spectrum: The weight of the residual at each frequency of the reviewer.
    """

    excess: float
    error: float
    obstacle: str | None = None
    tighten: Array | None = None
    directions: Array | None = None
    spectrum: Array | None = None

    @property
    def settled(self) -> bool:
        """Whether there is nothing more to do here."""
        return self.excess <= 1 or self.obstacle is not None


class Reviewer:
    """Reviews a space for some drives.

    Attributes:
        frequencies: A logarithmic grid along the line `Re s = 1 / T`.
    """

    def __init__(self, drives: Sequence[Drive], t_end: float, fastest_rate: float) -> None:
        self._drives = drives
        steps = np.ceil(_POINTS_PER_DECADE * np.log10(max(fastest_rate * t_end, 100)))
        self.frequencies = 10 ** (np.arange(steps + 1) / _POINTS_PER_DECADE) / t_end
        self._line = 1 / t_end + 1j * self.frequencies
        self._transforms: dict[Drive, Array] = {}

    def review(self, system: ProjectedSystem, values: Array, target: float, advise: bool) -> Review:
        """Compare the bounds with `target` and, if asked, say how to lower them."""
        if np.linalg.norm(system.noise) > _HOPELESS:
            return Review(np.inf, 1.0, ROUNDING)
        dynamics = Dynamics(system, values, target * min(drive.share for drive in self._drives))
        excess = error = 0.0
        obstacle, lacking, factors = None, [], np.ones(system.defects.shape[1])
        for drive in self._drives:
            history = dynamics.history(drive.signal)
            certificate, goal = certify(dynamics, history), target * drive.share
            if certificate.relative() <= goal:
                continue
            # With a poor space the bound is infinite; this measure of it still shows progress.
            rough = certificate.error / max(certificate.size, 1e-6 * certificate.error)
            relative = min(certificate.relative(), 10 * max(rough, goal))
            excess, error = max(excess, relative / goal), max(error, min(relative, 1))
            allowed = certificate.error * goal / relative
            defects = certificate.defects.sum()
            if not np.isfinite(certificate.error):
                return Review(np.inf, 1.0, "the liftings or the stability constant are not certain")
            if defects > max(0.4 * allowed, 0.5 * certificate.residual):
                share = (
                    0.1
                    * allowed
                    / np.count_nonzero(certificate.defects > 0.01 * allowed / len(factors))
                )
                factors = np.minimum(factors, share / np.maximum(certificate.defects, share))
            elif certificate.data > max(0.8 * allowed, 3 * certificate.residual):
                obstacle = DATA
            elif certificate.residual < 1.3 * certificate.rounding:
                obstacle = ROUNDING
            else:
                lacking.append((drive, history, certificate, allowed))
        if (factors < 1).any():
            return Review(excess, error, tighten=factors)
        if not lacking or not advise:
            return Review(excess, error, None if lacking else obstacle)
        spectrum = sum(
            self._spectrum(dynamics, drive) / allowed**2 for drive, *_, allowed in lacking
        )
        directions = _directions(dynamics, [entry[1:] for entry in lacking])
        return Review(excess, error, directions=directions, spectrum=np.asarray(spectrum))

    def _spectrum(self, dynamics: Dynamics, drive: Drive) -> Array:
        """`|r(s)|^2` for each logarithmic interval of the line, smoothed."""
        if drive not in self._transforms:
            self._transforms[drive] = laplace_transform(drive.signal, self._line).T
        signals, modes = self._transforms[drive], dynamics.modes
        states = np.vstack([signals, modes.gains @ signals / (self._line + modes.rates[:, None])])
        if np.isrealobj(dynamics.residual):
            residual = (dynamics.residual @ np.ascontiguousarray(states).view(float)).view(complex)
        else:
            residual = dynamics.residual @ states
        weights = self.frequencies * np.sum(np.abs(residual) ** 2, axis=0)
        return np.convolve(weights, [1, 2, 3, 2, 1], "same")


def _directions(dynamics: Dynamics, lacking: list[tuple[History, Certificate, float]]) -> Array:
    """The POD of the residuals in time, down to those that no longer matter."""
    roots = np.hstack(
        [
            history.root(dynamics.residual, 0.03 * certificate.residual / certificate.gain)
            * (certificate.gain / allowed)
            for history, certificate, allowed in lacking
        ]
    )
    wide = roots.shape[1] >= len(roots)
    squares, vectors = np.linalg.eigh(outer_square(roots if wide else roots.T))
    sizes, vectors = np.sqrt(np.abs(squares[::-1])), vectors[:, ::-1]
    count = np.count_nonzero(sizes >= max(_DIRECTION_RANGE * sizes[0], min(0.3, sizes[0])))
    vectors = vectors[:, : min(count, _MAX_DIRECTIONS)]
    return vectors if wide else roots @ vectors / sizes[: vectors.shape[1]]
