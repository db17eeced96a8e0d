"""The parts of a problem as users state them. They are checked when the problem is made."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..common.checks import real_array, real_number


def _check_input(kind: str, signal: Any, names: Sequence[Any], update: Any) -> None:
    for name in names:
        if not isinstance(name, str | None) or name == "":
            raise TypeError(f"The name of a {kind} must be a non-empty string, not {name!r}.")
    if update is not None and not callable(update):
        raise TypeError(f"update must be a function of t, not {type(update).__name__}.")
    if update is not None and not (isinstance(signal, int | float) and signal == 1):
        raise ValueError(
            f"A {kind} takes a signal or update, not both. Apply the signal in update."
        )


@dataclass(frozen=True, eq=False)
class Load:
    """The right-hand side `signal(t) * L`.

    Args:
        L: A linear form, a vector, or a `Probe` for a point source. For `from_matrices`, also a
            matrix with a column for each signal.
        signal: A number, a function of `t`, an `Analytic` or a `Table`; for a matrix, a list.
        name: By this, `solve(inputs=...)` can give it another signal; for a matrix, a list.
        update: In place of a signal, a function of `t` that sets the Constants and Functions in
            `L`. It is called for times in any order, and what it sets is put back afterwards.
    """

    L: Any
    signal: Any = 1.0
    _: KW_ONLY
    name: Any = None
    update: Callable[[float], Any] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.name, list):
            object.__setattr__(self, "name", tuple(self.name))
        names = self.name if isinstance(self.name, tuple) else [self.name]
        _check_input("Load", self.signal, names, self.update)


@dataclass(frozen=True, eq=False)
class Boundary:
    """Dirichlet data: `signal(t)` times the values of `bc`.

    Args:
        bc: A `dolfinx.fem.DirichletBC`.
        signal: A number, a function of `t`, an `Analytic` or a `Table`.
        name: By this, `solve(inputs=...)` can give it another signal.
        update: In place of a signal, a function of `t` that sets the values of `bc`.
    """

    bc: Any
    signal: Any = 1.0
    _: KW_ONLY
    name: str | None = None
    update: Callable[[float], Any] | None = None

    def __post_init__(self) -> None:
        _check_input("Boundary", self.signal, [self.name], self.update)


@dataclass(frozen=True, eq=False)
class Probe:
    """The value at a point or, inside a `Load`, a unit source there.

    Args:
        point: One to three coordinates.
        component: For a vector, mixed or blocked space, which of its flattened components. Without
            it an output has them all.
    """

    point: Any
    _: KW_ONLY
    component: int | None = None

    def __post_init__(self) -> None:
        point = np.atleast_1d(real_array(self.point, "The point of a Probe"))
        if point.ndim != 1 or not 1 <= len(point) <= 3:
            raise ValueError(f"A Probe takes one point of 1 to 3 coordinates, not {self.point!r}.")
        if not isinstance(self.component, int | np.integer | None):
            raise TypeError(f"component must be an integer, not {type(self.component).__name__}.")
        object.__setattr__(self, "point", tuple(point.tolist()))


@dataclass(frozen=True, eq=False)
class Flux:
    """The conservative (reaction) flux through a Dirichlet boundary, positive into the body.

    For a wave it is the force of the support on the body, summed over the unknowns of `bc`.

    Args:
        bc: One of the problem's `DirichletBC`s or `Boundary`s.
    """

    bc: Any


@dataclass(frozen=True, eq=False)
class Max:
    """The largest nodal value on some cells, such as the hottest point of a chip.

    Args:
        cells: This rank's numbers of the cells, as from `cell_tags.find(tag)` or
            `dolfinx.mesh.locate_entities`. The default is all cells.
        component: For a vector, mixed or blocked space, which of its flattened components.
    """

    cells: Any = None
    _: KW_ONLY
    component: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.component, int | np.integer | None):
            raise TypeError(f"component must be an integer, not {type(self.component).__name__}.")
        if self.cells is None:
            return
        cells = np.array(self.cells)
        if cells.ndim != 1 or (cells.size and cells.dtype.kind not in "iu"):
            raise TypeError(
                "The cells of a Max must be an array of their numbers, as from cell_tags.find(tag) "
                f"or np.flatnonzero(mask), not this {type(self.cells).__name__}."
            )
        object.__setattr__(self, "cells", cells.astype(int))


@dataclass(frozen=True, eq=False)
class Parameter:
    """The range of a coefficient for which one model is to serve.

    Args:
        low: The lowest value.
        high: The highest value.
        constant: The scalar `dolfinx.fem.Constant` that stands for it in the forms.
        stiffness: For `from_matrices`: `A` is the given `A` plus the parameter times this.
        mass: For `from_matrices`: `M` is the given `M` plus the parameter times this.
        damping: For `WaveProblem.from_matrices`: the damping gains the parameter times this.
        signal: What it follows in time: a function of `t`, a `Table` or a number. With
            `any_input`, the model is built for any signal in its range. It must be a parameter of
            a heat problem, and not stand in the mass.
    """

    low: float
    high: float
    _: KW_ONLY
    constant: Any = None
    stiffness: Any = None
    mass: Any = None
    damping: Any = None
    signal: Any = None

    def __post_init__(self) -> None:
        if real_number(self.low, "low") > real_number(self.high, "high"):
            raise ValueError(f"A Parameter needs low <= high, but has {self.low} > {self.high}.")
        matrices = self.stiffness, self.mass, self.damping
        if (self.constant is None) == all(matrix is None for matrix in matrices):
            raise ValueError(
                "A Parameter needs either constant= (for forms), or stiffness= or mass= or "
                "damping= (for matrices)."
            )
