"""One nonlinear term as forms that DOLFINx assembles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ...common.checks import Array, real_array
from ...linalg.ranks import shared_errors
from ...linalg.sparse import SparseMatrix
from ..assembly.assembler import Assembler
from ..spaces.field_space import FemSpace
from ..symbolic.components import base_of, is_slope
from ..symbolic.scalars import holders_of, real_like
from ..symbolic.state import storage
from .points import Region, Sampler
from .translation import component_of, translated

_NUDGE, _LEAST_NUDGE = 1e-9, 1e-100

Products = Mapping[tuple[Any, Any], Any]
"""Coefficients, by a scalar of the test function and one of the trial function or None."""


@dataclass(frozen=True, eq=False)
class Summand:
    """Products that depend on the unknown, and the integrals over which they are taken.

    Attributes:
        integrals: They give the regions and the rule of quadrature. Their integrands mean nothing.
        order: The derivative in time that the trial function stands for; None for a load.
        factor: The position of the load whose signal multiplies it, if any does.
        is_whole: Whether no other integral adds to its coefficients, so that their signs count.
    """

    label: str
    products: Products
    integrals: list[ufl.Integral]
    order: int | None
    factor: int | None = None
    is_whole: bool = True

    def form(self, changes: Mapping[Any, Any], state: Any = None) -> ufl.Form:
        """Return the form with some terminals replaced, and perhaps a Function as the unknown."""
        total = ufl.as_ufl(0)
        for (test, trial), coefficient in self.products.items():
            if trial is not None and state is not None:
                trial = ufl.replace(trial, {base_of(trial): state})
            total += ufl.replace(coefficient, changes) * (test if trial is None else trial * test)
        return ufl.Form([integral.reconstruct(total) for integral in self.integrals])


class FormTerm:
    """A `FullTerm` that keeps its own copies of the user's Constants and Functions.

    Args:
        summand: The term.
        space: The space of the unknown.
        unknown: The user's Function for it.
        start: A Function that holds `u0`.
        varying: The Constants that vary in time, which hold their values at t = 0.
        options: For `dolfinx.fem.form`.

    Attributes:
        frozen: The form with the coefficients of the start.
        signals: For each of the `inputs`, its Constant and its index there.
    """

    def __init__(
        self,
        summand: Summand,
        space: FemSpace,
        unknown: fem.Function,
        start: fem.Function,
        varying: Sequence[Any],
        options: dict[str, Any],
    ) -> None:
        self._summand, self._space, self._options = summand, space, options
        self.label, self.order, self.factor = summand.label, summand.order, summand.factor
        self._field, self._rate = real_like(unknown), real_like(unknown)
        holders = [h for h in holders_of(summand.form({})) if h is not unknown]
        with shared_errors(space.comm):
            fixed = {holder: self._copy(holder) for holder in holders}
        moving = {h: self._copy(h) for h in holders if any(h is c for c in varying)}
        self._now, self._then = fixed | moving | {unknown: self._field}, fixed | {unknown: start}
        self.frozen = summand.form(self._then)

        coefficients = list(dict.fromkeys(summand.products.values()))
        own = [ufl.replace(coefficient, self._now) for coefficient in coefficients]
        translation = translated(own, [self._field], list(moving.values()), self.label)
        self.expression, self._variables = translation.expression, translation.signals
        originals = {copy: holder for holder, copy in moving.items()}
        self.signals = [(originals[base_of(s)], component_of(s)) for s in translation.signals]
        self.start = np.array([storage(c)[index].real for c, index in self.signals])
        self.inputs: Sequence[int] = ()
        self.partners: Sequence[Array] = self._partners()
        diagonal = [c for key, c in summand.products.items() if self._is_diagonal(*key)]
        self.is_positive = np.array([any(c == d for d in diagonal) for c in coefficients])

        region, trial = Region(space.whole, summand.integrals), ufl.TrialFunction(space.whole)
        readings = [ufl.replace(each, {self._field: trial}) for each in translation.readings]
        self.support, self._start = region.support, start.x.array[region.support]
        self.points = Sampler(region, readings, translation.data, options["jit_options"])

    def _partners(self) -> list[Array]:
        whole, tests = self._space.whole, [test for test, _ in self._summand.products]
        if self.order is not None or not 1 < whole.num_sub_spaces == whole.value_size:
            return []
        views = [whole.sub(i) for i in sorted({component_of(test)[0] for test in tests})]
        dofs = [view.dofmap.list for view in views if view.ufl_element() == views[0].ufl_element()]
        firsts = np.unique(dofs[0], return_index=True)[1]
        aligned = np.array([each.ravel()[firsts] for each in dofs])
        return list(aligned[:, (aligned < self._space.owned_size).all(axis=0)])

    def _copy(self, holder: Any) -> Any:
        copy = real_like(holder)
        storage(copy)[...] = real_array(storage(holder), f"A Constant or Function in {self.label}")
        return copy

    def _is_diagonal(self, test: Any, trial: Any) -> bool:
        """Whether the coefficient of a product is a capacity or a conductivity."""
        if trial is None or not self._summand.is_whole or not (self.order or is_slope(test)):
            return False
        return is_slope(test) == is_slope(trial) and component_of(test) == component_of(trial)

    def _compiled(self, form: ufl.Form) -> Any:
        options = {k: dict(v) if isinstance(v, dict) else v for k, v in self._options.items()}
        return fem.form(form, dtype=np.float64, **options)

    def _set(self, field: Array, values: Array, rate: Array | float = 0.0) -> None:
        self._field.x.array[self.support], self._rate.x.array[self.support] = field, rate
        for scalar, value in zip(self._variables, values, strict=True):
            base_of(scalar).value[component_of(scalar)] = value

    def _vector(self, form: Any) -> Array:
        local = np.zeros(self._space.local_size)
        fem.assemble_vector(local, form)
        return local[self.support]

    @cached_property
    def _operator(self) -> tuple[Callable[[], Array], Array, Array]:
        """A function that assembles the entries, and their pattern on the `support`."""
        form, count = self._compiled(self._summand.form(self._now)), len(self.support)
        if self.order is None:
            return (
                lambda: self._vector(form),
                np.zeros(count, np.int32),
                np.arange(count + 1, dtype=np.int32),
            )
        matrix = fem.create_matrix(form)
        matrix.data[:] = 1 + np.arange(len(matrix.data))
        order = scipy.sparse.csr_array(matrix.to_scipy(ghosted=True))[self.support][:, self.support]
        places = order.data.astype(np.int32) - 1

        def entries() -> Array:
            matrix.data[:] = 0
            return fem.assemble_matrix(matrix, form).data[places]

        return entries, order.indices, order.indptr

    @cached_property
    def _frozen_entries(self) -> Array:
        self._set(self._start, self.start)
        return self._operator[0]()

    def operator(self, field: Array, values: Array) -> Any:
        """Return the local sparse matrix with the coefficients of a field; for a load, a column.

        The first call compiles, and is collective.
        """
        (entries, *pattern), frozen, count = self._operator, self._frozen_entries, len(self.support)
        self._set(field, values)
        shape = count, 1 if self.order is None else count
        return scipy.sparse.csr_array((entries() - frozen, *pattern), shape)

    def matrix(self, field: Array, values: Array) -> SparseMatrix:
        """Return the `operator` of all ranks together, if it is no load. Collective."""
        self._set(field, values)
        form = self._summand.form(self._now) - self.frozen
        return Assembler(self._space, {}, self._options).changing_matrix(form, self.label)()

    @cached_property
    def _residual(self) -> tuple[ufl.Form, Any]:
        state = self._rate if self.order else self._field
        form = self._summand.form(self._now, state) - self._summand.form(self._then, state)
        return form, self._compiled(form)

    def residual(self, field: Array, rate: Array, values: Array) -> Array:
        """Return the local vector at a field and its rate. The first call is collective."""
        self._set(field, values, rate)
        return self._vector(self._residual[1])

    @cached_property
    def _jacobian(self) -> tuple[Any, Callable[[], SparseMatrix]]:
        factors, form = fem.Constant(self._space.whole.mesh, np.zeros(2)), self._residual[0]
        trial, holders = ufl.TrialFunction(self._space.whole), form.coefficients()
        parts = [
            factors[i] * ufl.derivative(form, function, trial)
            for i, function in enumerate((self._field, self._rate))
            if any(function is holder for holder in holders)
        ]
        whole = ufl.algorithms.expand_derivatives(sum(parts, ufl.Form([])))
        return factors, Assembler(self._space, {}, self._options).changing_matrix(whole, self.label)

    def jacobian(
        self, field: Array, rate: Array, values: Array, factors: tuple[float, float]
    ) -> SparseMatrix:
        """Return a sum of the derivatives of `residual` in the field and its rate. Collective."""
        # At rest, the derivative of `T |T|^p` or of `|grad T|` would be 0 times infinity.
        nudge = _NUDGE * np.abs(field) + _LEAST_NUDGE
        self._set(field + nudge * np.random.default_rng(0).uniform(1, 2, len(field)), values, rate)
        self._jacobian[0].value = factors
        return self._jacobian[1]()

    def summed(self, local: Array) -> Array:
        """Return this rank's own unknowns of the sum of all ranks' local vectors. Collective."""
        return self._space.owned_sum(lambda array: np.put(array, self.support, local))
