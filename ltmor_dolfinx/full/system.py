"""The assembled problem, as the offline stage sees it.

Operators and vectors are sums of terms: dicts from the number of a term (a row of
`Parameters.exponents`) to a matrix, or to this rank's part of a vector.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..common.checks import EPS, Array
from ..linalg.choices import AFFORDABLE_3D, CHEAP_3D
from ..linalg.nodes import Nodes
from ..linalg.pool import SolverPool
from ..linalg.ranks import Layout
from ..linalg.solver import PRIVATE_PREFIX
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..online.fields import FieldSpace
from ..online.growth import Growth
from ..online.inputs import Channel
from ..online.parameters import Parameters
from ..online.varying.signals import require_may_vary
from .pencil import Pencil
from .ports import Input, Output, Vectors
from .scales import fastest_rate, with_weakest_films

_FEW_COLUMNS = 4  # With more, the solves repay a larger factorisation.
_DIRECT_3D_MANY_SOLVES = 120_000  # Unknowns. Beyond, a 3D factor takes gigabytes.
_BLOCK_ROUNDING = 256 * EPS  # Of a block's largest entry, which is less than the sum of a row.


@dataclass(frozen=True, eq=False)
class FullSystem:
    """The equation on all unknowns, of which `fixed` follow Dirichlet data.

    Attributes:
        components: For each unknown, its component of a vector or mixed space, from 0.
        dimension: That of the mesh, or an estimate from the matrices; it guides the solvers.
        assemble: Turns a user's inner product into a matrix.
        nodes: Those of a vector field, for multigrid.
        offset_image: `A` times the offset of `u0`, by term, where a form gives it without `A`.
        check_parameters: Refuses signals and updates that depend on a parameter up to a time.
        units: For each unknown, the user's value of a 1 here.
        equation_factors: For each unknown, what the user's equation was multiplied by.
        velocity: The initial one, if the equation is of second order.
        finer_components: Finds others, whose weights may give bare matrices a positive energy.
        has_hidden_null_space: Whether the mass is singular beyond its rows of zeros.
        growth: What the energy and the bounds allow for.
        sign_advice: What to tell a user whose `a` has the wrong sign throughout.
    """

    pencil: Pencil
    parameters: Parameters
    initial: Array
    fixed: Array
    components: Array
    inputs: tuple[Input, ...]
    outputs: dict[str, Output]
    dimension: int
    space: FieldSpace
    assemble: Callable[[Any], SparseMatrix]
    nodes: Nodes | None = None
    offset_image: Vectors | None = None
    check_parameters: Callable[[float], None] = lambda _: None
    units: Array | float = 1.0
    equation_factors: Array | float = 1.0
    velocity: Array | None = None
    finer_components: Callable[[], Array | None] = lambda: None
    has_hidden_null_space: bool = False
    growth: Growth = field(default_factory=Growth)
    sign_advice: str = "Check the sign of a: the equation is m(u', v) + a(u, v) = loads."

    @property
    def is_wave(self) -> bool:
        """Whether the equation is of second order in time."""
        return self.pencil.equation.order == 2

    @property
    def layout(self) -> Layout:
        """The layout of all unknowns."""
        return self.pencil.layout

    @cached_property
    def free(self) -> Pencil:
        """The pencil on the free unknowns."""
        layout = Layout(self.layout.comm, int(np.count_nonzero(~self.fixed)))
        return self.pencil.mapped(lambda matrix: matrix.restricted(~self.fixed, layout), layout)

    @cached_property
    def component_count(self) -> int:
        """The number of components."""
        return 1 + int(self.layout.max(self.components.max(initial=0)))

    def by_component(self, values: Array) -> Array:
        """The sum of the entries of each component."""
        sums = np.bincount(self.components, values, self.component_count)
        return self.layout.sum(sums.astype(float))

    @cached_property
    def couplings(self) -> Array:
        """For two components, whether the equation of the first holds the second."""
        matrices = [a for terms in self.pencil.operators.values() for a in terms.values()]
        return np.any([a.block_peaks(self.components, self.component_count) for a in matrices], 0)

    @property
    def is_coupled(self) -> bool:
        """Whether the equation of any component holds another."""
        return bool(self.couplings.sum() > self.couplings.trace())

    @cached_property
    def clusters(self) -> Array:
        """For each component, the first of those that a chain of couplings ties it to."""
        linked = self.couplings | self.couplings.T | np.eye(self.component_count, dtype=bool)
        return np.linalg.matrix_power(linked, self.component_count).argmax(axis=1)

    @cached_property
    def symmetric(self) -> bool:
        """Whether every term of `A` and `M` is symmetric."""
        stiffness = self.pencil.stiffness.values()
        return all(map(self.is_symmetric, stiffness)) and self.has_symmetric_mass

    @cached_property
    def has_symmetric_mass(self) -> bool:
        """Whether every term of `M` is."""
        return all(map(self.is_symmetric, self.pencil.mass.values()))

    @cached_property
    def massless(self) -> Array:
        """Which unknowns have no mass of their own."""
        return ~np.any([matrix.diagonal for matrix in self.pencil.mass.values()], axis=0)

    @cached_property
    def has_singular_mass(self) -> bool:
        """Whether some free field has no mass."""
        return self.has_hidden_null_space or self.layout.any(self.massless & ~self.fixed)

    @cached_property
    def fastest_rate(self) -> float:
        """About the largest eigenvalue of the pencil."""
        return fastest_rate(self.free, np.abs(self.reference), self.massless[~self.fixed])

    def is_symmetric(self, matrix: SparseMatrix) -> bool:
        """To the rounding of each row, and of each block between components, however small."""
        if not matrix.is_symmetric():
            return False
        if self.component_count == 1:
            return True
        skew = matrix.skew_part()
        gaps, peaks = (a.block_peaks(self.components, self.component_count) for a in (skew, matrix))
        return bool((gaps <= _BLOCK_ROUNDING * peaks).all())

    @cached_property
    def reference_values(self) -> Array:
        """Where the norms are taken."""
        if not self.parameters.names or not self.symmetric or self.is_wave:
            return self.parameters.reference
        return with_weakest_films(self.parameters, self.free)

    @cached_property
    def reference(self) -> Array:
        """The weights of the terms at the reference value of the parameters."""
        return self.parameters.weights(self.reference_values)

    def prefers_direct(self, columns: int, real_points: bool = False) -> bool:
        """Whether to factorise: always in 1D and 2D, and in 3D while the factor repays its cost."""
        limit = CHEAP_3D if real_points else AFFORDABLE_3D
        if columns > _FEW_COLUMNS or self.parameters.names or self.is_wave:
            limit = _DIRECT_3D_MANY_SOLVES
        return self.dimension < 3 or self.free.layout.size <= limit

    def solver_pool(
        self, direct: bool, options: Mapping[str, Any] | None = None, prefix: str = PRIVATE_PREFIX
    ) -> SolverPool:
        """Solvers for matrices on the free unknowns."""
        nodes = None
        if self.nodes is not None and self.is_coupled:  # Else each component is a scalar problem.
            nodes = self.nodes.selected(lambda values: values[..., ~self.fixed])
        return SolverPool(direct, self.dimension, options, prefix, nodes)

    def _with(self, name: str, value: Any) -> "FullSystem":
        """Unlike `replace`, this keeps what is known of the matrices."""
        system = copy.copy(self)
        object.__setattr__(system, name, value)
        return system

    def with_inputs(self, inputs: Iterable[Input]) -> "FullSystem":
        """The same system under other inputs."""
        return self._with("inputs", tuple(inputs))

    def with_parameter_signals(self, signals: Iterable[Channel]) -> "FullSystem":
        """The same system with others."""
        return self._with("parameters", replace(self.parameters, signals=tuple(signals)))

    def require_may_vary(self, signals: Iterable[Channel]) -> None:
        """Refuse signals for parameters that may follow none."""
        names = [str(channel.name) for channel in signals]
        require_may_vary(self.parameters, names, self.pencil.equation.order, self.pencil.mass)

    def with_initial(self, initial: Array) -> "FullSystem":
        """The same system from another `u0`."""
        return self._with("initial", initial)

    @property
    def transposed(self) -> "FullSystem":
        """With the operators of the adjoint problem."""
        if self.symmetric:
            return self
        return replace(self, pencil=self.pencil.mapped(lambda matrix: matrix.transposed))

    def with_growth(self, growth: Growth) -> "FullSystem":
        """The same system with another energy."""
        return self._with("growth", growth)

    def extended(self) -> "FullSystem":
        """The same system with its matrices in extended precision."""
        if not self.is_wave:
            return replace(self, pencil=self.pencil.mapped(SparseMatrix.extended))
        # Only its stiffness cancels. What rounding leaves of a skew part would count as much.
        stiffness = {q: a.extended().symmetric_part() for q, a in self.free.stiffness.items()}
        operators = self.free.operators | {"stiffness": stiffness}
        return self._with("free", replace(self.free, operators=operators))

    def scaled(self, equation_factors: Array, units: Array) -> "FullSystem":
        """With a factor on the equation of each component, and a unit for it."""
        factors, sizes = equation_factors[self.components], units[self.components]
        image = self.offset_image

        def matrix(given: SparseMatrix) -> SparseMatrix:
            return given.times_entries(given.at_rows(factors) * given.at_columns(sizes))

        return replace(
            self,
            pencil=self.pencil.mapped(matrix),
            nodes=self.nodes and self.nodes.scaled(sizes),
            initial=self.initial / sizes,
            velocity=None if self.velocity is None else self.velocity / sizes,
            inputs=tuple(i.times(1 / sizes if i.is_boundary else factors) for i in self.inputs),
            outputs={name: output.scaled(factors, sizes) for name, output in self.outputs.items()},
            offset_image=None if image is None else {q: factors * v for q, v in image.items()},
            units=self.units * sizes,
            equation_factors=self.equation_factors * factors,
        )

    def energy(self, t_end: float) -> dict[str, float]:
        """The factor on the symmetric part of each operator in the energy `E`."""
        factors = self.pencil.equation.energy(t_end)
        return factors | {"mass": factors["mass"] + self.growth.shift}

    def energy_diagonal(self, t_end: float) -> Array:
        """The size of the diagonal of the energy `E`, with no term cancelling another."""
        mass, stiffness = (
            weighted_sum({q: np.abs(a.diagonal) for q, a in terms.items()}, np.abs(self.reference))
            for terms in (self.pencil.mass, self.pencil.stiffness)
        )
        diagonal = stiffness + mass * self.energy(t_end)["mass"]
        return np.where(diagonal > 0, diagonal, 1)  # A fixed unknown needs no equation.

    def for_massless_fields(self, matrix: SparseMatrix) -> SparseMatrix:
        """In extended precision, if there are any: beside a weak gauge, their products cancel."""
        return matrix.extended() if self.has_singular_mass else matrix

    def symmetric_part(self, matrix: SparseMatrix) -> SparseMatrix:
        """That of a term of an operator."""
        return matrix if self.symmetric else matrix.symmetric_part()

    def energy_terms(self, pencil: Pencil, t_end: float) -> dict[int, SparseMatrix]:
        """The terms of the energy `E`, such as `A_sym + M / t_end`."""
        operators = dict(pencil.operators)
        for name in ["stiffness"] + ["mass"] * (not self.has_symmetric_mass):
            operators[name] = {q: self.symmetric_part(a) for q, a in operators[name].items()}
        return replace(pencil, operators=operators).combined(self.energy(t_end))

    def embedded(self, free_rows: Array) -> Array:
        """Rows on the free unknowns, with zeros on the fixed ones."""
        if not free_rows.size:
            return np.zeros((*free_rows.shape[:-1], len(self.fixed)))
        # Several times faster than an assignment through the mask.
        rows = free_rows.take(np.cumsum(~self.fixed) - 1, axis=-1)
        rows[..., np.flatnonzero(self.fixed)] = 0
        return rows
