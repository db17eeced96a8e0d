"""What a reduction reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """The work that went into a model.

    Attributes:
        laplace_points: The values of `s` at which `s M + A` was solved.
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
