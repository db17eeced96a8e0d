"""Splitting a form into terms, each a monomial in the parameters times a form without them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from ...common.checks import Array

Monomial = tuple[float, ...]
Polynomial = dict[Monomial, Any]

LINEAR_IN_FIRST = (
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.Conj,
    classes.Real,
    classes.Restricted,
    classes.Variable,
)
_MAX_POWER = 8  # Of a sum, whose terms each cost a matrix.


class SplitError(Exception):
    """Parameters, by their positions, stand inside an operation that does not split."""

    def __init__(self, positions: Sequence[int], operation: str) -> None:
        self.positions, self.operation = positions, operation


def split(
    form: ufl.Form,
    constants: Sequence[Any],
    selector: Callable[[Monomial, ufl.Mesh], Any],
    may_be_negative: Array,
) -> ufl.Form:
    """`form` with each monomial in `constants` replaced by its `selector` on that mesh.

    One form for all terms needs one compilation, and keeps the quadrature of the original.
    """
    one = (0.0,) * len(constants)

    @cache
    def expand(node: Any) -> Polynomial:
        for position, constant in enumerate(constants):
            if node is constant:
                return {tuple(np.eye(len(constants))[position].tolist()): ufl.as_ufl(1.0)}
        parts = [expand(operand) for operand in node.ufl_operands]
        varies = [list(part) != [one] for part in parts]
        if not any(varies):
            return {one: node}
        if (result := _combine(node, parts, varies)) is not None:
            if isinstance(node, classes.Sqrt | classes.Power) and len(result) == 1:
                before, after = (np.array(next(iter(part))) for part in (parts[0], result))
                # The root of a square is an absolute value.
                lost = may_be_negative & (before % 2 == 0) & (after % 2 == 1)
                if lost.any():
                    raise SplitError(np.flatnonzero(lost).tolist(), "root of an even power")
            return result
        exponents = np.array(
            [monomial for part in parts[isinstance(node, classes.Division) :] for monomial in part]
        )
        raise SplitError(np.flatnonzero(exponents.any(axis=0)).tolist(), type(node).__name__)

    integrals = []
    for integral in apply_derivatives(apply_algebra_lowering(form)).integrals():
        terms, mesh = expand(integral.integrand()).items(), integral.ufl_domain()
        integrals.append(integral.reconstruct(sum(selector(m, mesh) * term for m, term in terms)))
    return ufl.Form(integrals)


def _combine(node: Any, parts: list[Polynomial], varies: list[bool]) -> Polynomial | None:
    """The polynomial of `node` from those of its operands, if there is one."""
    operands, rebuild = node.ufl_operands, node._ufl_expr_reconstruct_
    if isinstance(node, classes.Product):
        return _product(*parts)
    if isinstance(node, classes.Division) and len(parts[1]) == 1:
        ((divisor, below),) = parts[1].items()
        return {_times(m, divisor, -1): rebuild(above, below) for m, above in parts[0].items()}
    if isinstance(node, LINEAR_IN_FIRST):
        return {m: rebuild(term, *operands[1:]) for m, term in parts[0].items()}
    if isinstance(node, classes.Sqrt):
        return _power(parts[0], 0.5)
    if isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue):
        return _power(parts[0], float(operands[1]))
    fixed = int(isinstance(node, classes.Conditional))
    if isinstance(node, classes.Sum | classes.ListTensor | classes.Conditional) and not any(
        varies[:fixed]
    ):
        zeros = [
            classes.Zero(o.ufl_shape, o.ufl_free_indices, o.ufl_index_dimensions)
            for o in operands[fixed:]
        ]
        return {
            m: rebuild(*operands[:fixed], *map(lambda p, z: p.get(m, z), parts[fixed:], zeros))
            for m in dict.fromkeys(m for part in parts[fixed:] for m in part)
        }
    return None


def _times(left: Monomial, right: Monomial, power: float = 1) -> Monomial:
    return tuple(a + power * b for a, b in zip(left, right, strict=True))


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for a, first in left.items():
        for b, second in right.items():
            monomial, term = _times(a, b), classes.Product(first, second)
            result[monomial] = classes.Sum(result[monomial], term) if monomial in result else term
    return result


def _power(base: Polynomial, exponent: float) -> Polynomial | None:
    if len(base) == 1:
        ((monomial, term),) = base.items()
        return {_times(monomial, monomial, exponent - 1): term**exponent}
    if exponent not in range(1, _MAX_POWER + 1):
        return None
    result = base
    for _ in range(int(exponent) - 1):
        result = _product(result, base)
    return result
