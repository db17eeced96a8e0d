"""Everything in a model but its fields, with the report of its reduction."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.checks import Array
from ..signals.piecewise import stack
from .bounds.components import field_bound
from .bounds.outputs import OutputTolerances
from .inputs import Channel, approximations
from .system import ProjectedSystem
from .varying.schedule import own_setting

LOOSEST_TOL = 1.0
"""A larger relative bound says nothing, so it always gives a warning."""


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


@dataclass(frozen=True, eq=False)
class Contents:
    """The part of a model whose size does not depend on the mesh.

    Attributes:
        modes: In coordinates of `W`: the basis of the small model, then any modes in reserve.
        rank: How many of them the small model has.
        outputs: The shape of each output at one time. Their rows follow each other in this order.
        unknowns: The number of free unknowns of the full problem.
        any_input: Whether it was built for any signals; None if its file does not say.
    """

    system: ProjectedSystem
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

    def truncated(self, rank: int) -> "Contents":
        """On the first `rank` modes, with the bound that they reach at the default parameters."""
        system, modes = self.system, self.modes[:, :rank]
        own = own_setting(system.parameters, system.parameters.default, system.t_end)
        small = system.equation.small_model(system.equation.dynamics(system, own, self.tol), modes)
        parts = approximations(self.channels, system.t_end, self.tol)
        parts = system.equation.driving(parts, system.boundary_columns)
        history = small.history(stack(parts, system.t_end))
        certificate = system.equation.certify(small.dynamics, history, sharp=True)
        report = replace(
            self.report,
            error_bound=field_bound(small, history, certificate),
            parameter_samples=min(self.report.parameter_samples, 1),
        )
        return replace(self, modes=modes, rank=rank, report=report)


def split_outputs(shapes: dict[str, tuple[int, ...]], values: Array) -> dict[str, Array]:
    """Values by time and row, as one array for each output."""
    outputs, first = {}, 0
    for name, shape in shapes.items():
        last = first + int(np.prod(shape))
        outputs[name] = values[:, first:last].reshape(len(values), *shape).copy()
        first = last
    return outputs


def row_names(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """One name for each row of the outputs."""
    return [
        f"{name}[{i}]" if shape else name
        for name, shape in shapes.items()
        for i in range(int(np.prod(shape)))
    ]


def describe_excesses(shapes: dict[str, tuple[int, ...]], excesses: Array) -> str:
    """For a message: the rows whose bound exceeds its tolerance; empty if none does."""
    pairs = zip(row_names(shapes), excesses.tolist(), strict=True)
    return "; of ".join(
        f"the output {name!r} is {excess:.3g} times its tolerance"
        for name, excess in pairs
        if not excess <= 1
    )
