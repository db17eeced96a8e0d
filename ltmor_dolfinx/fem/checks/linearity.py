"""The refusal of a form that is not linear, with the term or the operation at fault."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ...common.checks import complex_refusal
from ..symbolic.affine import LINEAR_IN_FIRST
from ..symbolic.blocks import with_one_part
from ..symbolic.scalars import is_written_complex

_ONLY_LINEAR = (
    "For nonlinear heat, write the coefficient with a Function T, and give ParabolicProblem "
    "unknown=T; or give a loop's own form to ParabolicProblem.from_step. A wave must be linear."
)
_LINEAR_IN_FIRST = (*LINEAR_IN_FIRST, classes.Grad, classes.CellAvg, classes.FacetAvg)
_OPERATIONS = {
    classes.Product: "is multiplied by itself",
    classes.Power: "is raised to a power",
    classes.Division: "stands in a denominator",
    classes.Condition: "stands in a condition",
}


class _Nonlinear(Exception):
    """A nonlinear operation in a form. The message is a predicate: "is raised to a power"."""


def check_linear(form: ufl.Form, label: str) -> None:
    """Refuse a form that is not linear in each of its arguments, over the real numbers."""
    lowered = _lowered(with_one_part(form))
    if not is_written_complex(form):
        lowered = remove_complex_nodes(lowered)  # Only `inner` conjugates; `*` and `dot` do not.
    if not _has_right_arity(lowered, is_complex=False):
        if fault := _fault(lowered):
            raise ValueError(f"{label} is not linear{fault}")
        raise _complex(label)


def check_sesquilinear(form: ufl.Form, label: str) -> None:
    """Refuse a form with complex data that does not conjugate its test function."""
    if not _has_right_arity(_lowered(with_one_part(form)), is_complex=True):
        raise _complex(label)


def is_affine(form: ufl.Form, functions: Sequence[Any]) -> bool:
    """Return whether each term of a lowered form holds some Functions linearly, or not at all."""
    try:
        _degrees(form, set(functions))
    except (_Nonlinear, RecursionError):
        return False
    return True


def nonlinear_function(form: ufl.Form) -> str | None:
    """Return advice if a form is nonlinear in a Function that may be meant as its unknown.

    That is a Function on the space of the test function. Without one, the result is None.
    """
    spaces, lowered = [a.ufl_function_space() for a in form.arguments()], _lowered(form)
    for function in (f for f in form.coefficients() if f.ufl_function_space() in spaces):
        try:
            _degrees(lowered, {function})
        except _Nonlinear as error:
            return (
                f"The Function {function.name!r} {error}: if that is the unknown, the problem is "
                f"nonlinear. {_ONLY_LINEAR}"
            )
    return None


def _complex(label: str) -> ValueError:
    return ValueError(
        f"{complex_refusal(label)} If only its data are complex, and its value is real, write each "
        "product with the test function as inner(..., v)."
    )


def _lowered(form: ufl.Form) -> ufl.Form:
    return apply_derivatives(apply_algebra_lowering(form))


def _has_right_arity(form: ufl.Form, is_complex: bool) -> bool:
    try:
        check_form_arity(form, form.arguments(), is_complex)
    except (ArityMismatch, ValueError):  # An old UFL fails as it prints the form.
        return False
    return True


def _fault(form: ufl.Form) -> str | None:
    """The end of a message: why a lowered form is not linear, and what to do."""
    test, trial = ({a for a in form.arguments() if a.number() == number} for number in (0, 1))
    try:
        of_unknown = _degrees(form, trial or test)
    except _Nonlinear as error:
        advice = _ONLY_LINEAR
        if not trial:
            advice = "Use a linear form, and compute any nonlinear quantity from the results."
        return f": the {'unknown' if trial else 'test function'} {error}. {advice}"
    if not trial:
        offset = (
            ": it has an offset, a term without the test function. Leave that out; for an output, "
            "add it to the result, as in solution.outputs[name] - 273.15."
        )
        return offset if 0 in of_unknown else None
    if 0 in of_unknown:
        return (
            ": a term lacks the unknown, like the ambient T in h*(u - T)*v*ds. Move it to loads, "
            "as ufl.lhs and ufl.rhs do. Give the residual of a time step, with its previous "
            "solution, to ParabolicProblem.from_step."
        )
    try:
        is_linear = _degrees(form, test) == {1}
    except _Nonlinear:
        is_linear = False
    return None if is_linear else " in the test function, which each term must hold exactly once."


def _degrees(form: ufl.Form, unknowns: set[Any]) -> set[int]:
    """The degrees, 0 or 1, that the terms of a lowered form have in `unknowns`.

    Raises:
        _Nonlinear: If a term has neither.
    """

    @cache
    def degrees(node: Any) -> frozenset[int]:
        if isinstance(node, classes.Zero):
            return frozenset()
        if not node.ufl_operands:
            return frozenset([int(node in unknowns)])
        parts = [degrees(operand) for operand in node.ufl_operands]
        if not any(1 in part for part in parts):
            return frozenset([0])
        if isinstance(node, classes.Sum | classes.ListTensor | classes.Conditional):
            return frozenset().union(*parts[isinstance(node, classes.Conditional) :])
        if isinstance(node, classes.Product) and not all(1 in part for part in parts):
            return frozenset(i + j for i in parts[0] for j in parts[1])
        if isinstance(node, _LINEAR_IN_FIRST) or (
            isinstance(node, classes.Division) and 1 not in parts[1]
        ):
            return parts[0]
        known = (text for kind, text in _OPERATIONS.items() if isinstance(node, kind))
        raise _Nonlinear(next(known, f"stands inside {type(node).__name__.lower()}"))

    return set().union(*(degrees(integral.integrand()) for integral in form.integrals()))
