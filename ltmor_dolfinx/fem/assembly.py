"""Checking, compiling and assembling forms into real matrices and vectors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from ..common.checks import Array, listing, real_array
from ..full.statement import Parameter
from ..linalg.ranks import Layout, shared_errors
from ..linalg.sparse import SparseMatrix
from .affine import Monomial, SplitError, split
from .state import arrays_in, preserved

_INNER_POINTS = 3  # Random values of the parameters. A wrong split passes none but by chance.
_KINDS = {
    1: "linear form, with one test function",
    2: "bilinear form, with a trial and a test function",
}
_SPLIT_ROUNDING = 1e-10  # The terms are compiled apart from the whole, and round otherwise.
_CANCELLED = 1e-3  # Of the largest entry: a smaller one may hold the rounding of the others.


def is_zero(form: Any) -> bool:
    """Whether UFL has simplified a form to nothing, and so dropped its arguments."""
    if isinstance(form, ufl.Form):
        return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def check_form(form: Any, arity: int, label: str, space: fem.FunctionSpace | None = None) -> Any:
    """Refuse a form of the wrong kind or on another space, and return its space."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{label} must be a UFL {_KINDS[arity]}, not {type(form).__name__}. "
            "Multiply an expression by a measure such as dx, and do not compile it."
        )
    arguments = form.arguments()
    if len({argument.number() for argument in arguments}) != arity:
        hint = "Move known terms into loads, and drop the time step and the previous solution."
        if arity == 1:
            hint = "It must be linear in the field: write it with the test function in its place."
        raise ValueError(f"{label} must be a {_KINDS[arity]}, but has {len(arguments)}. {hint}")
    spaces = [argument.ufl_function_space() for argument in arguments]
    space = spaces[0] if space is None else space
    if not isinstance(space, fem.FunctionSpace) or any(other != space for other in spaces):
        raise ValueError(
            f"{label} is on a different function space. All trial and test functions must come "
            "from one dolfinx.fem.FunctionSpace; use a mixed element for several fields."
        )
    return space


class Assembler:
    """Assembles forms on one space, term by term.

    Attributes:
        monomials: Those of the terms met so far, in order.
    """

    def __init__(
        self, space: fem.FunctionSpace, parameters: Mapping[str, Parameter], options: dict[str, Any]
    ) -> None:
        self.space, self._parameters, self._options = space, parameters, options
        dofmap = space.dofmap
        self.layout = Layout(space.mesh.comm, dofmap.index_map.size_local * dofmap.index_map_bs)
        self.monomials: list[Monomial] = [(0.0,) * len(parameters)]
        self._constants = [parameter.constant for parameter in parameters.values()]
        self._buffers: dict[Any, la.Vector] = {}

    def matrices(self, form: Any, label: str) -> dict[int, SparseMatrix]:
        """A bilinear form by term."""
        if is_zero(form):
            shape = (self.layout.local_size, self.layout.size)
            return {0: SparseMatrix(self.layout, scipy.sparse.csr_array(shape))}
        check_form(form, 2, label, self.space)
        return self._by_term(form, label, self._matrix)()

    def whole_matrix(self, form: Any, label: str) -> SparseMatrix:
        """A bilinear form with the Constants as they are."""
        check_form(form, 2, label, self.space)
        return self._matrix(self._compile(form, label), label)

    def vectors(self, form: Any, label: str) -> Callable[[], dict[int, Array]]:
        """A function that assembles a linear form by term."""
        if is_zero(form):
            return lambda: {0: np.zeros(self.layout.local_size)}
        check_form(form, 1, label, self.space)
        if form.arguments()[0].number() == 1:  # Written with the trial function.
            test = ufl.TestFunction(self.space)
            is_complex = np.issubdtype(_scalar_type(form, label), np.complexfloating)
            form = ufl.replace(form, {form.arguments()[0]: ufl.conj(test) if is_complex else test})
        return self._by_term(form, label, self._vector)

    def owned_sum(self, fill: Callable[[Array], Any], dtype: Any = np.float64) -> Array:
        """The owned entries of a vector that each rank fills, ghosts included."""
        if dtype not in self._buffers:
            dofmap = self.space.dofmap
            self._buffers[dtype] = la.vector(dofmap.index_map, dofmap.index_map_bs, dtype=dtype)
        buffer = self._buffers[dtype]
        buffer.array[:] = 0
        fill(buffer.array)
        buffer.scatter_reverse(la.InsertMode.add)
        return buffer.array[: self.layout.local_size].copy()

    def real(self, values: Any, label: str) -> Array:
        """`values` as finite doubles, or the same error on all ranks."""
        with shared_errors(self.layout.comm):
            return real_array(values, label)

    def _compile(self, form: ufl.Form, label: str, dtype: Any = None) -> Any:
        options = {k: dict(v) if isinstance(v, dict) else v for k, v in self._options.items()}
        dtype = dtype or _scalar_type(form, label)
        try:
            if dtype == np.float64 and ufl.algorithms.extract_type(form, ufl.classes.ComplexValue):
                raise ValueError(f"{label} is complex, but only real problems are supported.")
            checked = apply_derivatives(apply_algebra_lowering(form))
            is_complex = bool(np.issubdtype(dtype, np.complexfloating))
            ufl.algorithms.check_arities.check_form_arity(checked, form.arguments(), is_complex)
        except ufl.algorithms.check_arities.ArityMismatch as error:
            raise ValueError(
                f"{label} is not linear in each of its arguments ({error}). Keep known terms in "
                "loads, and write products with inner(..., v), which complex numbers need."
            ) from error
        return fem.form(form, dtype=dtype, **options)

    def _matrix(self, compiled: Any, label: str) -> SparseMatrix:
        matrix = fem.assemble_matrix(compiled)
        matrix.scatter_reverse()
        rows, columns, size = matrix.to_scipy().tocsr(), matrix.index_map(1), matrix.block_size[1]
        blocks = np.append(np.arange(*columns.local_range), columns.ghosts)
        numbers = (size * blocks[:, None] + np.arange(size)).ravel()
        index = np.int32 if max(self.layout.size, rows.nnz) < 2**31 else np.int64
        parts = (
            np.array(self.real(rows.data, label)),
            numbers.astype(index)[rows.indices],
            rows.indptr.astype(index),
        )
        result = scipy.sparse.csr_array(parts, shape=(self.layout.local_size, self.layout.size))
        result.eliminate_zeros()
        return SparseMatrix(self.layout, result)

    def _vector(self, compiled: Any, label: str) -> Array:
        values = self.owned_sum(lambda array: fem.assemble_vector(array, compiled), compiled.dtype)
        return self.real(values, label)

    def _by_term(
        self, form: ufl.Form, label: str, assemble: Callable[[Any, str], Any]
    ) -> Callable[[], dict[int, Any]]:
        whole = self._compile(form, label)
        present = [
            i for i, c in enumerate(self._constants) if any(c is d for d in form.constants())
        ]
        if not present:
            return lambda: {0: assemble(whole, label)}
        selectors: dict[Monomial, fem.Constant] = {}

        def selector(monomial: Monomial) -> fem.Constant:
            if monomial not in selectors:
                selectors[monomial] = fem.Constant(self.space.mesh, np.zeros((), whole.dtype))
            return selectors[monomial]

        try:
            selected = split(form, self._constants, selector, self._ranges[0] < 0)
            compiled = self._compile(selected, label, whole.dtype)
        except SplitError as error:
            raise self._unsplit(
                error.positions, label, f"it stands inside a {error.operation}"
            ) from None
        self.monomials += [monomial for monomial in selectors if monomial not in self.monomials]

        def terms() -> dict[int, Any]:
            result = {}
            for monomial in selectors:
                for other, constant in selectors.items():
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

    def image_of_constant(self, form: ufl.Form, value: Array, label: str) -> dict[int, Array]:
        """A bilinear form with a constant for its trial function, whose gradient then drops out."""
        constant = fem.Constant(self.space.mesh, value.astype(_scalar_type(form, label)))
        linear = apply_derivatives(
            apply_algebra_lowering(ufl.replace(form, {form.arguments()[1]: constant}))
        )
        return self.vectors(linear, label)()

    def _unsplit(self, positions: Any, label: str, reason: str) -> ValueError:
        names = listing(list(self._parameters)[i] for i in positions)
        return ValueError(
            f"The parameter {names} does not split out of {label}: {reason}. Parameters may be "
            "added, multiplied, divided and raised to fixed powers. Make any other expression of "
            "them a Constant and a Parameter of its own."
        )


def _scalar_type(form: ufl.Form, label: str) -> Any:
    """That of the form's data. A form without any is real in both builds."""
    types = {array.dtype for array in arrays_in(form)} or {np.dtype(np.float64)}
    if len(types) > 1 or not types <= {np.dtype(np.float64), np.dtype(np.complex128)}:
        raise TypeError(
            f"The Constants and Functions in {label} have the types {listing(map(str, types))}. "
            "Give them all one type of double precision, such as dolfinx.default_scalar_type."
        )
    return types.pop()
