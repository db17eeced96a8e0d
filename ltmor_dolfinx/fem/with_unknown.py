"""The full system of a problem whose forms hold the unknown."""

from dataclasses import replace
from typing import Any

from ..full.steady import nonlinear_steady_state
from ..full.system.full_system import FullSystem
from .checks.arguments import is_steady
from .from_forms import Stated
from .from_step import Step
from .initial import initial_state
from .multipoint import with_tied_terms
from .nonlinear.statement import NonlinearForms, StartError

_GUESSES = (1.0, 300.0, 0.01)  # Uniform starts of the search for a steady state, in any units.


def with_unknown(stated: Stated, unknown: Any, step: Step | None) -> tuple[Stated, FullSystem]:
    """Return a problem whose forms hold the `unknown`: frozen at its start, and assembled whole.

    If it comes from a `step`, its last load is that step's.
    """
    space, parts, u0 = stated.space, stated.parts, stated.initial["u0"]
    labels = {len(parts["loads"]) - 1: "F"} if step else {}
    forms = NonlinearForms(space, stated.forms, unknown, parts, labels)

    def made(start: Any) -> tuple[Stated, FullSystem]:
        frozen = forms.linearised(initial_state(space, start), stated.options)
        changes = {"loads": frozen.loads, "guards": frozen.guards + (step.guards if step else [])}
        linear = replace(stated, forms=frozen.forms, initial={"u0": start}, parts=parts | changes)
        system = linear.system()
        if frozen.terms and system.operators.constraint is not None:
            raise ValueError(
                "A nonlinear saddle-point problem, as Navier-Stokes's is, is not supported. "
                "Linearise it about a typical flow, which gives Oseen's, or use a time loop."
            )
        if frozen.terms and system.operators.has_singular_mass:
            raise ValueError(
                "A nonlinear problem needs a mass on every unknown, but this one's is singular at "
                "u0. Give the fields or cells that have none a small capacity."
            )
        if frozen.terms or step:
            system = replace(system, inputs=tuple(replace(i, may_rest=True) for i in system.inputs))
        return linear, with_tied_terms(frozen.added_to(system))

    if not (is_steady("u0", u0) and forms.is_nonlinear):
        return made(u0)
    errors = []
    for guess in _GUESSES:
        try:
            field = nonlinear_steady_state(system := made(guess)[1])
        except ValueError as error:
            errors.append(error)
        else:
            return made(space.function(system.origin.space.from_owned(field[None])[0], "u0"))
    raise next((error for error in errors if not isinstance(error, StartError)), errors[0])
