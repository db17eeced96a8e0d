"""The assembled problem, as the offline stage sees it.

Operators and vectors are sums of terms: dicts from the number of a term (a row of
`Parameters.exponents`) to a matrix, or to this rank's part of a vector.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...common.checks import Array
from ...linalg.ranks import Layout
from ...linalg.sparse import SparseMatrix
from ...rom.fields import FieldSpace
from ...rom.inputs.channels import Channel
from ...rom.parameters.ranges import Parameters
from ...rom.stability import Growth
from .operators import Operators
from .pencil import Pencil
from .ports import Input, Output, Vectors
from .scales import constrained_rate, fastest_rate, with_weakest_films
from .terms import FullTerm
from .unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class Origin:
    """The ties of an assembled problem to the forms or the matrices that the user gave.

    Attributes:
        space: Turns vectors into the user's fields.
        assemble: Turns a user's inner product into a matrix.
        check_parameters: Refuses signals and updates that depend on a parameter, up to a time.
        finer_components: Finds a finer split into components. Weights on those may give bare
            matrices a positive energy.
        sign_advice: What to tell a user whose `a` has the wrong sign throughout.
        fields: For each unknown, its field of a mixed space. None for bare matrices.
        integrals: Gives the integral of each shape function; for bare matrices, 1.
        pattern: Gives a matrix with 1 between all unknowns that share a cell, if there are cells.
    """

    space: FieldSpace
    assemble: Callable[[Any], SparseMatrix]
    check_parameters: Callable[[float], None] = lambda _: None
    finer_components: Callable[[], Array | None] = lambda: None
    sign_advice: str = "Check the sign of a: the equation is m(u', v) + a(u, v) = loads."
    fields: Array | None = None
    integrals: Callable[[], Array | float] = lambda: 1.0
    pattern: Callable[[], SparseMatrix | None] = lambda: None


@dataclass(frozen=True, eq=False)
class FullSystem:
    """An equation on all unknowns, with its initial state, its inputs and its outputs.

    Attributes:
        velocity: The initial velocity, if the equation is of second order.
        offset_image: `A` times the offset of `u0`, by term, where a form gives it without `A`.
        units: For each unknown, the user's value of a 1 here.
        equation_factors: For each unknown, what the user's equation was multiplied by.
        growth: The growth of errors that the energy and the bounds allow for.
        nonlinear: The terms whose coefficients depend on the solution. The operators and the
            inputs hold those coefficients as they are at `u0`.
    """

    operators: Operators
    parameters: Parameters
    initial: Array
    inputs: tuple[Input, ...]
    outputs: dict[str, Output]
    origin: Origin
    velocity: Array | None = None
    offset_image: Vectors | None = None
    units: Array | float = 1.0
    equation_factors: Array | float = 1.0
    growth: Growth = field(default_factory=Growth)
    nonlinear: tuple[FullTerm, ...] = ()

    @property
    def pencil(self) -> Pencil:
        """The operators on all unknowns."""
        return self.operators.pencil

    @property
    def free(self) -> Pencil:
        """The operators on the free unknowns."""
        return self.operators.free

    @property
    def unknowns(self) -> Unknowns:
        """The degrees of freedom."""
        return self.operators.unknowns

    @property
    def layout(self) -> Layout:
        """The layout of all unknowns."""
        return self.pencil.layout

    @property
    def is_wave(self) -> bool:
        """Whether the equation is of second order in time."""
        return self.pencil.equation.order == 2

    @cached_property
    def reference_values(self) -> Array:
        """The values of the parameters at which the norms are taken."""
        if not self.parameters.names or not self.operators.symmetric or self.is_wave:
            return self.parameters.reference
        return with_weakest_films(self.parameters, self.free)

    @cached_property
    def reference(self) -> Array:
        """The weights of the terms at the reference value of the parameters."""
        return self.parameters.weights(self.reference_values)

    @cached_property
    def fastest_rate(self) -> float:
        """About the largest eigenvalue of the pencil."""
        if self.operators.constraint is not None:
            return constrained_rate(self.operators)
        return fastest_rate(
            self.free, np.abs(self.reference), self.operators.massless[~self.unknowns.fixed]
        )

    @cached_property
    def maxima(self) -> dict[int, Array]:
        """By the row of each `Max` among the outputs: whether it reads each unknown."""
        firsts = np.cumsum([0, *(np.prod(o.shape, dtype=int) for o in self.outputs.values())])
        pairs = zip(firsts.tolist(), self.outputs.values(), strict=False)
        return {row: output.nodes for row, output in pairs if output.nodes is not None}

    def as_stated(self, fields: Array) -> Array:
        """Return fields in the user's units, with values for any slaves. Collective."""
        return self.origin.space.owned(self.origin.space.from_owned(fields * self.units))

    def with_parameter_signals(self, signals: Iterable[Channel]) -> "FullSystem":
        """Return the system with other signals for the parameters that vary in time."""
        return replace(self, parameters=replace(self.parameters, signals=tuple(signals)))

    def transposed(self) -> "FullSystem":
        """Return the system with the operators of the adjoint problem."""
        if self.operators.has_symmetric_pencil:
            return self
        return replace(self, operators=self.operators.mapped(lambda matrix: matrix.transposed))

    def extended(self) -> "FullSystem":
        """Return the system with its matrix products in extended precision."""
        return replace(self, operators=self.operators.extended())
