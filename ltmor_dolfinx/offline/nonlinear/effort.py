"""What the rounds of a nonlinear problem have cost, and when a time loop would be faster.

The costs are seconds on a usual core, from sizes and counts alone.
"""

from ...full.system.full_system import FullSystem
from ...rom.nonlinear.terms import Nonlinearity
from ..cost import loop_seconds
from ..enrich.effort import TOO_SHARP
from ..settings import Settings

_LOOP = 2.5  # A step that assembles its residual, over a linear one.
_SHORTEST_LOOP = 4.0  # Any problem may take so long.
_MANY_RUNS = 4  # The loops that a model for `any_input` stands for.
_UNRESOLVED = 0.03  # An error above this, after a share of the loop's time, will not fall in time.
_EARLY, _LATE, _NEARLY_THERE = 0.4, 3.0, 30.0  # Shares of the loop; and tolerances.

# One step of the small system: its overhead, and each of its sizes.
_STEP, _TERM, _NODE, _OPERATOR, _CUBE = 6e-4, 4e-4, 2e-5, 8e-9, 7e-10
_FIT = 4e-8  # For the cube of the number of operators: the choice of them and of the points.
_FULL_OPERATOR = 1e-8  # For each operator, unknown and vector: its projection and its residuals.


class Effort:
    """Adds up the work of the fits and the runs."""

    def __init__(self, system: FullSystem, settings: Settings) -> None:
        loop = max(_LOOP * loop_seconds(system), _SHORTEST_LOOP)
        self._loop = loop * (_MANY_RUNS if settings.any_input else 1)
        self._unknowns, self._spent = system.layout.size, 0.0

    def charge(self, nonlinear: Nonlinearity, steps: int) -> None:
        """Count one fit, and runs of so many steps in all."""
        step, size = _STEP, nonlinear.terms[0].sampling.shape[2]
        for term in nonlinear.terms:
            step += (
                _TERM
                + _NODE * len(term.expression.nodes)
                + _OPERATOR * (term.operators.size + term.fit.size + term.sampling.size)
            )
            entries = len(term.operators) * term.operators.shape[2]
            self._spent += _FIT * len(term.fit) ** 3
            self._spent += _FULL_OPERATOR * self._unknowns * entries
        self._spent += max(steps, 0) * (step + _CUBE * size**3)

    @property
    def is_spent(self) -> bool:
        """Whether the work so far is that of a time loop."""
        return self._spent > self._loop

    def why_out_of_reach(self, error: float, ratio: float) -> str | None:
        """Return why to give up at a relative `error` that is `ratio` tolerances, if so."""
        share = _LATE if ratio < _NEARLY_THERE else _EARLY if error > _UNRESOLVED else 1.0
        return TOO_SHARP if self._spent > share * self._loop else None
