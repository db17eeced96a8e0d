"""The space of some forms, and the refusal of a form that is not of the kind asked for."""

from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem

from ..spaces.blocked_space import mesh_space
from ..spaces.field_space import MeshSpace
from ..symbolic.blocks import is_blocked, with_parts
from .linearity import nonlinear_function

_KINDS = {
    1: "linear form, with one test function",
    2: "bilinear form, with a trial and a test function",
}


def is_zero(form: Any) -> bool:
    """Whether UFL has simplified a form to nothing, and so dropped its arguments."""
    if isinstance(form, ufl.Form):
        return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def has_derivatives(form: Any) -> bool:
    """Whether a form holds a derivative in space."""
    return not is_zero(form) and bool(ufl.algorithms.extract_type(form, ufl.classes.Derivative))


def space_of(forms: Mapping[str, Any]) -> MeshSpace:
    """Return the function space that the bilinear forms share. They are given by their labels."""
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
        hint = (nonlinear_function(form) if count == 1 else None) or (
            "Write the unknown as a TrialFunction, and move the known terms into loads. Give the "
            "residual of a time step to ParabolicProblem.from_step."
        )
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
