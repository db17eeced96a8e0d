"""The constraints of `dolfinx_mpc`: slaves that are sums of masters, as on a periodic boundary.

With `u = K x`, the equations for `x` are tested with `K`. The slaves keep their places among the
unknowns, as fixed ones that no equation holds.
"""

import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..common.checks import ASSEMBLY_ROUNDING, AccuracyWarning, Array
from ..full.constraints.solver import ConstraintSolver, broken_start
from ..full.system.full_system import FullSystem
from ..full.system.mass import mass_solver
from ..full.system.operators import Operators
from ..full.system.solvers import solver_pool
from ..linalg.pool import BEST_RTOL
from ..linalg.sparse import SparseMatrix, diagonal_matrix, weighted_sum
from .assembly.assembler import Assembler

_TRACE = 1e-30  # Of its own diagonal: it shows what kind of unknown a slave is, and adds nothing.
_MOST_SQUARINGS = 4  # For masters that are slaves, as in the corner of a periodic cell.


class Ties:
    """The map `K` from all unknowns to the fields that meet some multi-point constraints.

    A Dirichlet condition on a slave wins over its constraint.

    Attributes:
        slaves: For each unknown, whether it is one.
    """

    def __init__(self, assembler: Assembler, constraints: Sequence[Any], fixed: Array) -> None:
        layout = assembler.layout
        rows = scipy.sparse.csr_array((layout.local_size, layout.size))
        slaves = np.zeros(layout.local_size, bool)
        for position, constraint in enumerate(constraints):
            block = _block_of(assembler, constraint, position, len(constraints))
            own, is_slave = _rows_of(assembler, constraint, block)
            rows, slaves = rows + own, slaves | is_slave
        self.slaves = slaves = slaves & ~fixed
        matrix = SparseMatrix(layout, rows)
        matrix = matrix.times_entries(matrix.at_rows(slaves)) + diagonal_matrix(
            layout, 1.0 * ~slaves
        )
        for _ in range(_MOST_SQUARINGS):
            if not layout.any(matrix.magnitude(1.0 * slaves)):
                break
            matrix = matrix.times(matrix)
        else:
            raise ValueError(
                "In constraints, some slaves are their own masters. Break that circle."
            )
        self._matrix = matrix.times_entries(np.ones(1))

    def fields(self, rows: Array) -> Array:
        """Return fields with their slaves set from their masters."""
        return self._matrix(rows)

    def tested(self, rows: Array) -> Array:
        """Return loads or functionals with the share of each slave passed on to its masters."""
        return self._matrix.transposed(rows)

    def operator(self, matrix: SparseMatrix) -> SparseMatrix:
        """Return a matrix between the fields that meet the constraints."""
        trace = diagonal_matrix(matrix.layout, _TRACE * matrix.diagonal * self.slaves)
        return (matrix.galerkin(self._matrix) + trace).times_entries(np.ones(1))

    def system(self, stated: FullSystem) -> FullSystem:
        """Return a problem with the constraints."""
        origin, image = stated.origin, stated.offset_image

        def by_term(vectors: dict[int, Array]) -> dict[int, Array]:
            return {term: self.tested(vector) for term, vector in vectors.items()}

        unknowns = stated.unknowns.with_dependent(self.slaves)
        return replace(
            stated,
            operators=Operators(stated.pencil.mapped(self.operator), unknowns),
            inputs=tuple(
                each
                if each.is_boundary
                else replace(each, vectors=by_term(each.vectors), passed_on=self.tested)
                for each in stated.inputs
            ),
            outputs={name: replace(o, rows=by_term(o.rows)) for name, o in stated.outputs.items()},
            offset_image=image and by_term(image),
            origin=replace(
                origin,
                space=TiedSpace(origin.space, self),  # type: ignore[arg-type]
                assemble=lambda form: self.operator(origin.assemble(form)),
                pattern=lambda: (own := origin.pattern()) and self.operator(own),
                integrals=lambda: self.tested(origin.integrals() * np.ones(len(self.slaves))),
            ),
        )

    def started(self, system: FullSystem, mass: dict[int, SparseMatrix]) -> FullSystem:
        """Return a problem whose start is projected on the constraints, in the stated `mass`."""
        states = {"initial": system.initial, "velocity": system.velocity}
        for name, state in states.items():
            if state is not None:
                label = "u0" if name == "initial" else "v0"
                states[name] = self._projected(system, mass, state, label)
        return replace(system, **states)  # type: ignore[arg-type]

    def _projected(
        self, system: FullSystem, mass: dict[int, SparseMatrix], state: Array, label: str
    ) -> Array:
        layout, free, tied = system.layout, ~system.unknowns.fixed, self.fields(state)
        if not layout.any(np.abs(state - tied) > ASSEMBLY_ROUNDING * self._matrix.magnitude(state)):
            return state
        stated = weighted_sum(mass, system.reference)
        content = (system.equation_factors * self.tested(stated(state - tied)))[None, free]
        with solver_pool(system, True) as pool:
            if system.operators.constraint is not None:
                change = ConstraintSolver(system, pool).rates(content)
            else:
                with closing(mass_solver(system, pool, system.reference)) as solver:
                    change = solver.solve(content, BEST_RTOL)
        result = self.fields(state + system.unknowns.embedded(change[0]))
        roots = np.sqrt(stated.transposed.row_magnitudes())
        jump, size = layout.norms(roots * np.array([result - state, state]))
        if message := size and broken_start(label, jump / size):
            warnings.warn(message, AccuracyWarning, stacklevel=6)
        return result


@dataclass(frozen=True, eq=False)
class TiedSpace:
    """A `FieldSpace` that gives the slaves their values."""

    space: Any
    ties: Ties

    def from_owned(self, rows: Array) -> Array:
        """Return whole fields, given the entries that this rank owns."""
        return np.asarray(self.space.from_owned(self.ties.fields(rows)))

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "space"), name)


@dataclass(frozen=True, eq=False)
class TiedTerm:
    """A `FullTerm` that is tested with the fields that meet the constraints."""

    term: Any
    ties: Ties

    def matrix(self, *arguments: Any) -> SparseMatrix:
        """Return the term's operator."""
        return self.ties.operator(self.term.matrix(*arguments))

    def jacobian(self, *arguments: Any) -> SparseMatrix:
        """Return the derivative of its residual."""
        return self.ties.operator(self.term.jacobian(*arguments))

    def summed(self, local: Array) -> Array:
        """Return this rank's own unknowns of the sum of all ranks' local vectors."""
        return self.ties.tested(self.term.summed(local))

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "term"), name)


def with_tied_terms(system: FullSystem) -> FullSystem:
    """Return a nonlinear problem whose terms have the constraints of its linear part, if any."""
    if not isinstance(space := system.origin.space, TiedSpace):
        return system
    terms: Any = tuple(TiedTerm(term, space.ties) for term in system.nonlinear)
    return replace(system, nonlinear=terms)


def _block_of(assembler: Assembler, constraint: Any, position: int, count: int) -> int:
    """The number of the block that a constraint is on. `dolfinx_mpc` itself is never imported."""
    if not hasattr(constraint, "finalized"):
        raise TypeError(
            "constraints must be a dolfinx_mpc.MultiPointConstraint, or a list of them for blocks, "
            f"not {type(constraint).__name__}."
        )
    if not constraint.finalized:
        raise ValueError("A MultiPointConstraint is not finalised. Call its finalize() first.")
    own, blocks = constraint.function_space, assembler.space.blocks
    found = [
        i
        for i, block in enumerate(blocks)
        if block.whole.mesh is own.mesh and block.whole.ufl_element() == own.ufl_element()
    ]
    if count == len(blocks) and position in found:
        return position
    if len(found) != 1 or count >= len(blocks):
        raise ValueError(
            "A MultiPointConstraint is on another function space than the forms, or it is not "
            "clear on which block. Make one on the space itself, or a list with one for each block."
        )
    return found[0]


def _rows_of(assembler: Assembler, constraint: Any, block: int) -> tuple[Any, Array]:
    """This rank's rows of `K` for the slaves of one constraint, and which unknowns those are."""
    layout, blocks = assembler.layout, assembler.space.blocks
    size, first = blocks[block].owned_size, sum(each.owned_size for each in blocks[:block])
    dofmap, (coefficients, starts) = constraint.function_space.dofmap, constraint.coefficients()
    nodes, within = np.divmod(constraint.masters.array[: starts[size]], dofmap.index_map_bs)
    masters = (
        dofmap.index_map.local_to_global(nodes.astype(np.int32)) * dofmap.index_map_bs + within
    )
    ends = np.pad(starts[: size + 1], (first, layout.local_size - first - size), "edge")
    values = np.array(assembler.real(coefficients[: starts[size]], "constraints"))
    parts = values, assembler.numbered(block, masters), ends
    slaves = np.zeros(layout.local_size, bool)
    slaves[first : first + size] = constraint.is_slave[:size]
    return scipy.sparse.csr_array(parts, (layout.local_size, layout.size)), slaves
