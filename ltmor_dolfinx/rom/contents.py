"""Everything in a model but its fields, with the report of its reduction."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.checks import Array
from .inputs.channels import Channel
from .outputs import OutputTolerances
from .system import ReducedSystem

LOOSEST_TOL = 1.0
"""The largest tolerance. A larger relative bound says nothing, and always gives a warning."""


@dataclass(frozen=True)
class Report:
    """The work that went into a model.

    Attributes:
        laplace_points: The values of `s` at which `s M + A`, or `s^2 M + s C + A`, was solved.
        factorisations: Factorisations, counting the set-ups of preconditioners too.
        solves: Right-hand sides solved, those for the bound included.
        seconds: Wall time by stage.
        solver: The linear solver of the first Laplace point.
        groups: The number of groups of ranks.
        trial_dimension: The size of the space from which the basis was drawn.
        error_bound: The bound for the problem's own signals up to `t_end`. With parameters it is
            the worst one on a sample, not on the whole range.
        parameter_samples: The size of that sample; 0 without parameters.
    """

    laplace_points: tuple[complex, ...]
    factorisations: int
    solves: int
    seconds: dict[str, float]
    solver: str
    groups: int
    trial_dimension: int
    error_bound: float
    parameter_samples: int


@dataclass(frozen=True)
class Nesting:
    """How a model without a proof estimates its errors.

    Attributes:
        coarse_size: So many leading vectors of the trial space are the space to compare with.
        accuracy: The relative error that matters to the integrators.
        reason: A clause on why there is no proof.
    """

    coarse_size: int
    accuracy: float
    reason: str


@dataclass(frozen=True, eq=False)
class Contents:
    """The part of a model whose size does not depend on the mesh.

    Attributes:
        modes: In coordinates of `W`: the basis of the small model, then any modes in reserve.
        rank: How many of them the small model has.
        outputs: The shape of each output at one time. Their rows follow each other in this order.
        unknowns: The number of free unknowns of the full problem.
        any_input: Whether it was built for any signals; None if its file does not say.
        has_field_tol: Whether `tol` holds for the field. If not, it only sets how rough the field
            may be while the outputs are proved.
        nesting: None if the errors come from the residual.
        t_min: The time from which step responses keep to their own size, if one was asked for.
    """

    system: ReducedSystem
    modes: Array
    rank: int
    singular_values: Array
    channels: tuple[Channel, ...]
    outputs: dict[str, tuple[int, ...]]
    tol: float
    output_tolerances: OutputTolerances
    unknowns: int
    report: Report
    any_input: bool | None
    has_field_tol: bool = True
    nesting: Nesting | None = None
    t_min: float | None = None

    def frozen(self) -> "Contents":
        """Return the model with each function of time as its pieces alone, as a file holds it."""

        def of(channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
            return tuple(replace(each, signal=each.signal.frozen()) for each in channels)

        parameters = replace(self.system.parameters, signals=of(self.system.parameters.signals))
        maxima = tuple(replace(each, all_nodes=None) for each in self.system.maxima)
        system = replace(self.system, parameters=parameters, maxima=maxima)
        return replace(self, system=system, channels=of(self.channels))

    @property
    def field_tol(self) -> float:
        """The tolerance of the field as the user gave it, which may be infinite."""
        return self.tol if self.has_field_tol else np.inf

    @property
    def accuracy(self) -> float:
        """The relative error that matters to the integrators."""
        return self.tol if self.nesting is None else self.nesting.accuracy

    @cached_property
    def coarse(self) -> tuple[ReducedSystem, Array | None]:
        """What `ReducedSystem.leading` gives for the coarse space of the `nesting`."""
        assert self.nesting is not None
        return self.system.leading(self.nesting.coarse_size)

    @property
    def why_estimated(self) -> str | None:
        """A clause on why the errors are estimates; None if they are bounds."""
        if self.nesting is None:
            return self.system.stability.growth.why_estimated
        return self.nesting.reason

    @property
    def error_word(self) -> str:
        """What to call its errors: "bound" or "estimate"."""
        return "bound" if self.why_estimated is None else "estimate"


def split_outputs(shapes: dict[str, tuple[int, ...]], values: Array) -> dict[str, Array]:
    """Values by time and row, as one array for each output."""
    outputs, first = {}, 0
    for name, shape in shapes.items():
        last = first + int(np.prod(shape))
        outputs[name] = values[:, first:last].reshape(len(values), *shape).copy()
        first = last
    return outputs


def row_names(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """Return a name for each row of the outputs, such as `tip[2]` for a component."""
    return [
        f"{name}[{i}]" if shape else name
        for name, shape in shapes.items()
        for i in range(int(np.prod(shape)))
    ]


def describe_misses(shapes: dict[str, tuple[int, ...]], bound_ratios: Array) -> str:
    """Return a clause on the rows whose bound exceeds their tolerance; empty if none does."""
    pairs = zip(row_names(shapes), bound_ratios.tolist(), strict=True)
    return "; of ".join(
        f"the output {name!r} is {bound_ratio:.3g} times its tolerance"
        for name, bound_ratio in pairs
        if not bound_ratio <= 1
    )
