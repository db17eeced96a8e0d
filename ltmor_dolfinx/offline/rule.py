"""The fixed quadrature rule of Henríquez and Hesthaven."""

from dataclasses import dataclass

from ..common.checks import positive_integer, positive_number


@dataclass(frozen=True)
class MobiusRule:
    """The Laplace points `alpha + i beta cot(pi j / points)` of the paper, for `sampling=`.

    It pays one factorisation for each pair of conjugate points. It is there to reproduce the
    paper: the default sampling is faster and reaches smaller errors.

    Args:
        alpha: The real part of the points, above the growth rate of every signal.
        beta: Their scale, or `"optimal"` for `sqrt((alpha + lambda_min) (alpha + lambda_max))`.
        points: The paper's `M`, which counts the conjugates and the point at infinity.
    """

    alpha: float
    beta: float | str
    points: int

    def __post_init__(self) -> None:
        positive_number(self.alpha, "alpha")
        if not isinstance(self.beta, str):
            positive_number(self.beta, "beta")
        elif self.beta != "optimal":
            raise ValueError(f"beta must be a positive number or 'optimal', not {self.beta!r}.")
        if positive_integer(self.points, "points") < 2:
            raise ValueError("points must be at least 2: one of them is at infinity.")
