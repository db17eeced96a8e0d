"""The course of a nonlinear system: polynomial steps, and why they ended early if they did."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ...rom.inputs.excitation import Excitation
from ...rom.terms import Rows
from ...signals import legendre
from ...signals.piecewise import Piecewise
from ..protocols import Moments, Trajectory


@dataclass(frozen=True)
class Breakdown:
    """Why a run could not go on beyond some time.

    Attributes:
        message: Sentences for the user, with the time, the cause and a remedy.
    """

    time: float
    message: str


@dataclass(frozen=True, eq=False)
class NonlinearTrajectory:
    """A `Trajectory` whose state is a polynomial on each step.

    Attributes:
        state: `y`. Under a stepping scheme it is linear between the steps.
        excitation: The signals that drove it.
        breakdown: If there is one, the state stays as it was from then on, and means nothing.
        is_coarse: Whether its steps were the poorer ones, for a comparison.
        trials: The number of adaptive steps that were tried.
    """

    state: Piecewise
    excitation: Excitation
    breakdown: Breakdown | None
    is_coarse: bool = False
    trials: int = 0

    @property
    def length(self) -> int:
        """The number of steps."""
        return len(self.state.errors)

    def derivative(self, times: Array, order: int) -> Array:
        """Return a derivative of `y` by time. At t = 0, `y` is 0 even if it then jumps."""
        if not self.state.columns:
            return np.zeros((len(times), 0))
        values = self.state.derivative(order)(times)
        return values if order else values * (times > 0)[:, None]

    def read(self, times: Array, rows: Rows) -> Array:
        """Return the part `rows.on_state` of some functions, by time and row."""
        values = np.zeros((len(times), rows.count))
        for order, matrix in enumerate(rows.on_state):
            values += self.derivative(times, order) @ matrix.T if matrix.any() else 0
        return values

    def expect(self, times: Array) -> None:
        """Do nothing, since all steps are kept."""

    def samples(self) -> Iterator[Array]:
        """Yield columns of `[b; y; y']` at the Gauss points of each step, with their weights."""
        points, weights = legendre.gauss(self.state.degree + 1)
        starts, lengths = self.state.breaks[:-1, None], np.diff(self.state.breaks)[:, None]
        times = (starts + lengths * points).ravel()
        parts = self.excitation.signal(times), self.derivative(times, 0), self.derivative(times, 1)
        yield np.hstack(parts).T * np.sqrt(lengths * weights).ravel()

    def moments(self) -> Moments:
        """Return the integrals of the products of the entries of `[b; y; y']`."""
        (block,) = self.samples()
        return Moments(block @ block.T, block @ block.T)


def breakdown_of(trajectory: Trajectory | None) -> Breakdown | None:
    """Return why any kind of trajectory ended early, if it did."""
    return trajectory.breakdown if isinstance(trajectory, NonlinearTrajectory) else None


def trajectory_of(
    steps: list[tuple[float, Array]],
    excitation: Excitation,
    breakdown: Breakdown | None,
) -> NonlinearTrajectory:
    """Return the trajectory of some steps, each given by its start and its Legendre coefficients.

    After a breakdown, the last of them must be the state that is held.
    """
    starts, polynomials = zip(*steps, strict=True)
    coefficients = np.array(polynomials)
    breaks = np.append(starts, max(excitation.end, np.nextafter(starts[-1], np.inf)))
    state = Piecewise(breaks, coefficients, np.zeros(coefficients.shape[::2]))
    return NonlinearTrajectory(state, excitation, breakdown)
