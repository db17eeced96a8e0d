"""The three roles in time integration: states, a trajectory, and the integrator between them.

A trajectory is a vector `s(t)` that starts with the signals `b`. Its `States` say what the other
entries are. A matrix with fewer columns than `s` has entries acts on the leading ones.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from ..common.checks import Array
from ..rom.galerkin import GalerkinSystem, Ode
from ..rom.inputs.excitation import Excitation
from ..rom.terms import Rows, Term
from .modes import Diagonaliser, Modes


class States(Protocol):
    """Coordinates in which the equations `ode` are integrated, such as modes.

    Attributes:
        galerkin: The reduced system at one setting.
        ode: Its equations on the trial space, or on a subspace.
        modes: The modes of `ode`. Under a schedule they are those at its middle.
        diagonalise: Finds the modes of other matrices, as accurately as `modes`.
    """

    galerkin: GalerkinSystem
    ode: Ode
    modes: Modes
    diagonalise: Diagonaliser

    def derivative(self, order: int) -> Array:
        """Return a derivative of the state `y` as a matrix on `s`."""

    def matrix(self, summands: Mapping[Term, Array]) -> Array:
        """Return the sum of each matrix times the factor of its term, as one matrix on `s`."""

    def express(self, rows: Rows) -> Rows:
        """Return functions of `y` as the rows that `Trajectory.read` takes."""

    def state_rows(self, order: int) -> Rows:
        """Return a derivative of the state `y` itself as the rows that `Trajectory.read` takes."""

    def nested(self, basis: Array) -> tuple["States", "States", Array]:
        """Return what a `SmallModel` on `W @ basis` is made of: `space`, `own` and `to_basis`."""


class Moments(NamedTuple):
    """Integrals in time over a trajectory.

    Attributes:
        upper: The integral of `s s^H`, or a matrix just above it.
        lower: The same integral over all of the time or a little less, for lower bounds.
        switching_error: The sum of the jumps that rounding leaves in `y`, in the norm of `m`.
        weight_errors: By varying term and entry of `[b; y]`: the norm in time of that entry times
            the error of the term's weight.
    """

    upper: Array
    lower: Array
    switching_error: float = 0.0
    weight_errors: Array | float = 0.0


class Trajectory(Protocol):
    """The vector `s(t)` of one run. Integrals under a stepping scheme are sums over its steps."""

    @property
    def length(self) -> int:
        """The number of pieces or steps."""

    def read(self, times: Array, rows: Rows) -> Array:
        """Return the part `rows.on_state` of some functions, by time and row."""

    def expect(self, times: Array) -> None:
        """Take note of the times that will be read, which may spare a pass over a long record."""

    def samples(self) -> Iterator[Array]:
        """Yield blocks `S` whose products `S S^H` add up to the integral of `s s^H`."""

    def moments(self) -> Moments:
        """Return the integrals of the products of the entries of `s`."""


class Integrator(Protocol):
    """A way to solve the reduced equations in time. `integrate.choice` lists them."""

    @property
    def theta(self) -> float | None:
        """The implicit weight of a stepping scheme; None if there is no step error."""

    @property
    def states(self) -> Callable[[GalerkinSystem, float], States]:
        """Makes the states of a system, accurate enough for a tolerance."""

    def __call__(self, states: Any, excitation: Excitation) -> Trajectory:
        """Return the trajectory of such states under some signals."""
