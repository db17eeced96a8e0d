"""The space of some forms, and the refusal of a form that is not of the kind asked for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from ..common.checks import complex_refusal, listing
from .blocked_space import mesh_space
from .blocks import is_blocked, with_one_part, with_parts
from .field_space import MeshSpace
from .state import arrays_in

_KINDS = {
    1: "linear form, with one test function",
    2: "bilinear form, with a trial and a test function",
}
_RESIDUAL = (
    "If it is a residual, move its known terms into loads, and drop the time step and the "
    "previous solution."
)


def is_zero(form: Any) -> bool:
    """Whether UFL has simplified a form to nothing, and so dropped its arguments."""
    if isinstance(form, ufl.Form):
        return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def has_derivatives(form: Any) -> bool:
    """Whether a form holds a derivative in space."""
    return not is_zero(form) and bool(ufl.algorithms.extract_type(form, ufl.classes.Derivative))


def space_of(forms: Mapping[str, Any]) -> MeshSpace:
    """That of the bilinear forms of a problem, by their labels."""
    first = _check_kind(forms["m"], 2, "m")
    if not is_blocked(first):
        return mesh_space(_dolfinx_space(first.arguments()[0], "m"))
    spaces: dict[int, Any] = {}
    for label, form in forms.items():
        for argument in _check_kind(form, 2, label).arguments() if not is_zero(form) else ():
            if argument.part() is not None:
                spaces.setdefault(argument.part(), _dolfinx_space(argument, label))
    if missing := set(range(max(spaces))) - set(spaces):
        raise ValueError(f"Block {min(missing)} of the space stands in no form. Leave it out.")
    return mesh_space([spaces[part] for part in sorted(spaces)])


def checked_form(form: Any, arity: int, label: str, space: MeshSpace) -> ufl.Form:
    """Refuse a form of the wrong kind or on another space. One on a single block gets its part."""
    parts = {}
    for argument in _check_kind(form, arity, label).arguments():
        own, part = argument.ufl_function_space(), argument.part()
        found = [i for i, b in enumerate(space.blocks) if part in (None, i) and b.whole == own]
        if len(found) != 1 or (part is not None and not space.is_blocked):
            raise _other_space(label)
        parts[argument] = found[0]
    return with_parts(form, parts) if space.is_blocked else form


def _check_kind(form: Any, arity: int, label: str) -> ufl.Form:
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{label} must be a UFL {_KINDS[arity]}, not {type(form).__name__}. "
            "Multiply an expression by a measure such as dx, and do not compile it."
        )
    try:
        count = len({argument.number() for argument in form.arguments()})
    except ValueError:  # UFL finds two test functions, and would print them.
        raise _other_space(label) from None
    if count != arity:
        hint = f"Write the unknown as a TrialFunction. {_RESIDUAL}"
        if arity == 1:
            hint = "It must be linear in the field: write it with the test function in its place."
        raise ValueError(f"{label} must be a {_KINDS[arity]}, but has {count}. {hint}")
    return form


def _dolfinx_space(argument: Any, label: str) -> fem.FunctionSpace:
    if not isinstance(argument.ufl_function_space(), fem.FunctionSpace):
        raise _other_space(label)
    return argument.ufl_function_space()


def _other_space(label: str) -> ValueError:
    return ValueError(
        f"{label} is on a different function space. All trial and test functions must come from "
        "one dolfinx.fem.FunctionSpace, or from one ufl.MixedFunctionSpace of such."
    )


def check_linear(form: ufl.Form, label: str, dtype: Any) -> None:
    """Refuse a form that is not linear in each argument, or is complex in real arithmetic."""
    if dtype == np.float64 and ufl.algorithms.extract_type(form, ufl.classes.ComplexValue):
        raise complex_refusal(label)
    checked = apply_derivatives(apply_algebra_lowering(with_one_part(form)))
    arities = ufl.algorithms.check_arities
    faults = {
        False: f"is not linear in each of its arguments, as it must be. {_RESIDUAL}",
        True: "is not linear in complex numbers. Write each product as inner(..., v).",
    }
    for is_complex in [False, True][: 1 + np.issubdtype(dtype, np.complexfloating)]:
        try:
            arities.check_form_arity(checked, checked.arguments(), is_complex)
        except (arities.ArityMismatch, ValueError):  # An old UFL fails as it prints the form.
            raise ValueError(f"{label} {faults[is_complex]}") from None


def scalar_type(form: ufl.Form, label: str) -> Any:
    """That of the form's data. A form without any is real in both builds."""
    types = {array.dtype for array in arrays_in(form)} or {np.dtype(np.float64)}
    if len(types) > 1 or not types <= {np.dtype(np.float64), np.dtype(np.complex128)}:
        raise TypeError(
            f"The Constants and Functions in {label} have the types {listing(map(str, types))}. "
            "Give them all one type of double precision, such as dolfinx.default_scalar_type."
        )
    return types.pop()
