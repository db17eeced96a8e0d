"""Compiling and assembling forms into real matrices and vectors."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from ...common.checks import Array, listing, real_array
from ...full.statement import Parameter
from ...linalg.ranks import Layout, shared_errors
from ...linalg.sparse import SparseMatrix
from ..checks.forms import checked_form, is_zero
from ..spaces.field_space import MeshSpace
from ..symbolic.affine import Monomial, SplitError, split
from ..symbolic.blocks import joined, ordered_arguments
from ..symbolic.state import preserved
from .block_matrix import BlockMatrix
from .compiled_form import CompiledForm

_INNER_POINTS = 3  # Random values of the parameters. A wrong split passes none but by chance.
_SPLIT_ROUNDING = 1e-10  # The terms are compiled apart from the whole, and round otherwise.
_CANCELLED = 1e-3  # Of the largest entry: a smaller one may hold the rounding of the others.


class Assembler:
    """Assembles forms on one space, term by term. Each rank numbers its blocks in turn.

    Attributes:
        monomials: The monomial of each of the terms met so far, in order.
    """

    def __init__(
        self, space: MeshSpace, parameters: Mapping[str, Parameter], options: dict[str, Any]
    ) -> None:
        self.space, self._parameters, self._options = space, parameters, options
        self.layout = Layout(space.comm, space.owned_size)
        self._block_starts = np.array(
            [Layout(space.comm, b.owned_size).starts for b in space.blocks]
        )
        self._patterns: dict[tuple[int, int], Any] = {}
        self.monomials: list[Monomial] = [(0.0,) * len(parameters)]
        self._constants = [parameter.constant for parameter in parameters.values()]

    def matrices(self, form: Any, label: str) -> dict[int, SparseMatrix]:
        """A bilinear form by term."""
        if is_zero(form):
            return {0: self._sum([])}
        return self._by_term(checked_form(form, 2, label, self.space), label, self._matrix)()

    def whole_matrix(self, form: Any, label: str) -> SparseMatrix:
        """A bilinear form with the Constants as they are."""
        return self._matrix(
            self._compile(checked_form(joined(form), 2, label, self.space), label), label
        )

    def changing_matrix(self, form: Any, label: str) -> Callable[[], SparseMatrix]:
        """A function that assembles a bilinear form, with its data as they are at each call."""
        if is_zero(form):
            return lambda: self._sum([])
        return partial(self._matrix, self._compile(form, label), label)

    def vectors(self, form: Any, label: str) -> Callable[[], dict[int, Array]]:
        """A function that assembles a linear form by term."""
        if is_zero(form):
            return lambda: {0: np.zeros(self.layout.local_size)}
        form = checked_form(form, 1, label, self.space)
        if form.arguments()[0].number() == 1:  # Written with the trial function.
            tests = {a: ufl.Argument(a.ufl_function_space(), 0, a.part()) for a in form.arguments()}
            form = ufl.replace(form, {trial: ufl.conj(test) for trial, test in tests.items()})
        return self._by_term(form, label, self._vector)

    def pattern(self) -> SparseMatrix | None:
        """Return 1 for each entry that the blocks of a mixed problem have room for."""
        blocks = [pattern.astype(float) for pattern in self._patterns.values()]
        return self._sum(blocks) if blocks else None

    def integrals(self) -> Array:
        """Return the integral of each shape function, summed over its components."""
        parts = []
        for block in self.space.blocks:
            test = ufl.TestFunction(block.whole)
            entries = [test[index] for index in np.ndindex(test.ufl_shape)]
            form = fem.form(sum(entries) * ufl.dx(block.whole.mesh), dtype=np.float64)
            parts.append(block.owned_sum(lambda array: fem.assemble_vector(array, form)))  # noqa: B023
        return np.concatenate(parts)

    def real(self, values: Any, label: str) -> Array:
        """Return `values` as finite doubles, or raise the same error on all ranks."""
        with shared_errors(self.layout.comm):
            return real_array(values, label)

    def _compile(self, form: ufl.Form, label: str) -> CompiledForm:
        return CompiledForm(form, label, self.space.comm, self._options)

    def _matrix(self, compiled: CompiledForm, label: str) -> SparseMatrix:
        return self._sum([self._block(form, label, *index) for index, form in compiled.ready()[0]])

    def _sum(self, blocks: list[Any]) -> SparseMatrix:
        blocks = blocks or [scipy.sparse.csr_array((self.layout.local_size, self.layout.size))]
        return SparseMatrix(self.layout, sum(blocks[1:], blocks[0]))

    def numbered(self, block: int, numbers: Array) -> Array:
        """Return the global numbers of some unknowns, given those within their block."""
        if len(starts := self._block_starts) == 1:
            return numbers
        # Before each come the earlier ranks, and the earlier blocks on its own.
        ranks = np.searchsorted(starts[block], numbers, "right") - 1
        return numbers + starts[:block, ranks + 1].sum(0) + starts[block + 1 :, ranks].sum(0)

    def _block(self, matrix: BlockMatrix, label: str, row: int, column: int) -> Any:
        """This rank's rows of the whole matrix, with the entries of one block."""
        rows, numbers = matrix.assemble()
        numbers = self.numbered(column, numbers)
        before = sum(block.owned_size for block in self.space.blocks[:row])
        ends = np.pad(
            rows.indptr, (before, self.layout.local_size - before - rows.shape[0]), "edge"
        )
        index = np.int32 if max(self.layout.size, rows.nnz) < 2**31 else np.int64
        data = np.array(self.real(rows.data, label))
        parts = data, numbers.astype(index)[rows.indices], ends.astype(index)
        result = scipy.sparse.csr_array(parts, shape=(self.layout.local_size, self.layout.size))
        if len(self.space.parts) > 1 and (row, column) not in self._patterns:
            pattern = np.ones(len(data), bool), result.indices.copy(), result.indptr.copy()
            self._patterns[row, column] = scipy.sparse.csr_array(pattern, result.shape)
        result.eliminate_zeros()
        return result

    def _vector(self, compiled: CompiledForm, label: str) -> Array:
        pieces, dtype = compiled.ready()

        def fill(number: int, array: Array) -> None:
            for _, form in (piece for piece in pieces if piece[0] == (number,)):
                fem.assemble_vector(array, form)

        blocks = enumerate(self.space.blocks)
        values = [block.owned_sum(partial(fill, i), dtype) for i, block in blocks]
        return self.real(np.concatenate(values), label)

    def _by_term(
        self, form: ufl.Form, label: str, assemble: Callable[[Any, str], Any]
    ) -> Callable[[], dict[int, Any]]:
        whole = self._compile(form, label)
        present = [
            i for i, c in enumerate(self._constants) if any(c is d for d in form.constants())
        ]
        if not present:
            return lambda: {0: assemble(whole, label)}
        # By mesh too: FFCx fails on a Constant from a mesh of another dimension.
        selectors: dict[Monomial, dict[ufl.Mesh, fem.Constant]] = {}

        def selector(monomial: Monomial, mesh: ufl.Mesh) -> fem.Constant:
            if mesh not in selectors.setdefault(monomial, {}):
                selectors[monomial][mesh] = fem.Constant(mesh, np.zeros(()))
            return selectors[monomial][mesh]

        try:
            selected = split(form, self._constants, selector, self._ranges[0] < 0)
            compiled = self._compile(selected, label)
        except SplitError as error:
            raise self._unsplit(
                error.positions, label, f"it stands inside a {error.operation}"
            ) from None
        self.monomials += [monomial for monomial in selectors if monomial not in self.monomials]

        def terms() -> dict[int, Any]:
            result = {}
            for monomial in selectors:
                for other, constants in selectors.items():
                    for constant in constants.values():
                        constant.value = other == monomial
                result[self.monomials.index(monomial)] = assemble(compiled, label)
            return result

        if not self._adds_up(terms(), lambda: assemble(whole, label), present):
            raise self._unsplit(present, label, "its terms do not add up to the form")
        return terms

    def _adds_up(
        self, terms: dict[int, Any], assemble_whole: Callable[[], Any], present: list[int]
    ) -> bool:
        """Compare the sum of the terms with the form itself, at the ends and inside the ranges."""
        low, high = self._ranges
        flips = np.eye(len(low))[present if len(present) > 1 else []]
        inner = np.random.default_rng(0).uniform(0.05, 0.95, (_INNER_POINTS, len(low)))
        fractions = np.vstack([0 * low, 0 * low + 1, flips, inner])
        probe = self.layout.random(1)[0]

        def image(term: Any) -> Array:
            return term(probe) if isinstance(term, SparseMatrix) else term

        images = np.array([image(term) for term in terms.values()])
        sizes = np.array(
            [t.magnitude(probe) if isinstance(t, SparseMatrix) else abs(t) for t in terms.values()]
        )
        for values in np.where(fractions == 1, high, low + (high - low) * fractions):
            with np.errstate(all="ignore"):
                weights = np.prod(values ** np.array(self.monomials)[list(terms)], axis=1)
            if not np.isfinite(weights).all():  # Such a range is refused later, with the reason.
                continue
            with preserved(constant.value for constant in self._constants):
                for constant, value in zip(self._constants, values, strict=True):
                    constant.value = value
                misfits = np.abs(image(assemble_whole()) - weights @ images)
            # Entry by entry, but for those that cancel to the rounding of the others.
            floor = _CANCELLED * self.layout.max((np.abs(weights) @ sizes).max(initial=0))
            if self.layout.any(misfits > _SPLIT_ROUNDING * (np.abs(weights) @ sizes + floor)):
                return False
        return True

    @property
    def _ranges(self) -> Array:
        return np.array([[p.low, p.high] for p in self._parameters.values()], float).T

    def image_of_constant(self, form: ufl.Form, levels: Array, label: str) -> dict[int, Array]:
        """A bilinear form with a level for each component in place of its trial function.

        The gradient of that drops out.
        """
        form, constants = checked_form(form, 2, label, self.space), {}
        values = self.space.constant_values(levels)
        for trial in (argument for argument in ordered_arguments(form) if argument.number() == 1):
            value = values[trial.part() or 0].astype(float)
            constants[trial] = fem.Constant(trial.ufl_function_space().mesh, value)
        linear = apply_derivatives(apply_algebra_lowering(ufl.replace(form, constants)))
        return self.vectors(linear, label)()

    def _unsplit(self, positions: Any, label: str, reason: str) -> ValueError:
        names = listing(list(self._parameters)[i] for i in positions)
        return ValueError(
            f"The parameter {names} does not split out of {label}: {reason}. Parameters may be "
            "added, multiplied, divided and raised to fixed powers. Make any other expression of "
            "them a Constant and a Parameter of its own."
        )
