"""Refusing an enthalpy that jumps with the solution, since its derivative would miss the jump."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ...linalg.ranks import shared_errors
from ..spaces.field_space import MeshSpace
from ..symbolic.components import holds, in_scalars, parts_of
from ..symbolic.scalars import Typed
from .points import Region, Sampler
from .translation import translated

_POINTS, _SECANTS = 200, 20
_GAPS = 1e-4, 1e-10  # Of the state at a switch: how far the two solutions are on either side of it.
_SHRINKS = 1e-3  # Between those gaps, a continuous function's change falls to a millionth.


def refuse_jumps(
    leading: ufl.Form,
    space: MeshSpace,
    news: Sequence[fem.Function],
    olds: Sequence[fem.Function],
    starts: Sequence[fem.Function],
    options: dict[str, Any],
) -> None:
    """Refuse the leading part of a step if it does not vanish across the switch of a conditional.

    Args:
        leading: That part, lowered.
        space: Its space.
        news: The Functions that stand for the new solution in it.
        olds: Those that stand for the previous one.
        starts: The initial state.
        options: For the compiler.
    """
    if space.is_blocked:  # A nonlinear form is then refused anyway.
        return
    (new,), (old,), whole = news, olds, space.blocks[0].whole
    is_state, trial = holds([new, old]), ufl.TrialFunction(whole)
    for integral in remove_complex_nodes(Typed(leading, np.float64).ufl).integrals():
        if integral.integral_type() not in ("cell", "exterior_facet") or not any(
            map(is_state, ufl.algorithms.extract_type(integral.integrand(), classes.Condition))
        ):
            continue
        integrand = in_scalars(integral.integrand())
        kinds = classes.LT, classes.LE, classes.GT, classes.GE
        conditions = sorted(ufl.algorithms.extract_type(integrand, kinds), key=str)
        levels = [
            ufl.replace(c.ufl_operands[0] - c.ufl_operands[1], {old: new}) for c in conditions
        ]
        levels = [level for level in dict.fromkeys(levels) if is_state(level)]
        coefficients = list(parts_of(integrand, None, False).values())
        found = translated([*levels, *coefficients], [new, old], [], "F")
        is_new = holds([new])
        signs = np.array([1 if is_new(each) else -1 for each in found.readings])[:, None]
        readings = [ufl.replace(each, {new: trial, old: trial}) for each in found.readings]
        region = Region(whole, [integral])
        start = starts[0].x.array.real[region.support]
        sampler = Sampler(region, readings, found.data, options["jit_options"])
        matrices, data = sampler(np.abs(start), _POINTS, np.random.default_rng(0))
        first = np.array([matrix @ start for matrix in matrices])

        def at(
            shifts: Any, expression: Any = found.expression, first: Any = first, data: Any = data
        ) -> Any:
            return expression([*(first + shifts), *data], first.shape[1:])

        with shared_errors(space.comm), np.errstate(all="ignore"):
            for number in range(len(levels)):
                shift = _root(lambda x, n=number: at(x)[n], 1 + np.abs(first).max(axis=0))
                size = np.abs(first + shift).max(axis=0) + np.abs(shift) + 1e-3
                wide, narrow = (at(shift + signs * gap * size)[len(levels) :] for gap in _GAPS)
                if (np.abs(narrow) > _SHRINKS * np.abs(wide)).any():
                    raise ValueError(
                        "F has no limit as dt goes to 0: what it stores jumps with the solution, "
                        "as at a sharp melting point. Spread the latent heat over a range of "
                        "temperatures, or use a time loop."
                    )


def _root(function: Any, step: Any) -> Any:
    """A root of each entry of a function, by the secant method from 0."""
    before, now = 0 * step, step
    for _ in range(_SECANTS):
        values, earlier = function(now), function(before)
        change = np.nan_to_num(values * (now - before) / (values - earlier), posinf=0, neginf=0)
        before, now = now, now - change
    return now
