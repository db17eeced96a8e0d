"""What is easily left in when a time loop is ported, and gives a valid but different problem."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..offline.full_system import FullSystem
from .state import storage


def previous_solution(u0: Any, forms: Mapping[str, Any]) -> Iterator[str]:
    """A warning for each form that holds the Function given as `u0`, or a part of it."""
    if not isinstance(u0, fem.Function):
        return
    for label, form in forms.items():
        coefficients = form.coefficients() if isinstance(form, ufl.Form) else ()
        shared = any(c is u0 or np.may_share_memory(storage(c), storage(u0)) for c in coefficients)
        if any(u0.function_space.mesh.comm.allgather(shared)):
            yield (
                f"The Function given as u0 also stands in {label}, where it keeps its initial "
                "values for all time. If it is the previous solution of a time loop, drop that "
                "term: m(u', v) replaces it. If it is meant as fixed data, give u0 a copy."
            )


def empty_inputs(system: FullSystem) -> Iterator[str]:
    """A warning for each input whose signal varies, but has nothing to multiply."""
    for source in system.inputs:
        if system.layout.any(np.array(list(source.vectors.values()))):
            continue
        signal, pieces = source.signal, source.signal.pieces
        if pieces is None or np.ptp(pieces.outline(pieces.breaks[-1])) > 0:
            remedy = (
                "Give its DirichletBC the value 1, and see that no later condition covers it."
                if source.is_boundary
                else "Take the Constant that the loop used to set out of the form, or set it to 1; "
                "and check the tags of the measure."
            )
            yield f"The signal of {signal.label} has no effect: it multiplies zero. {remedy}"
