"""The equation that the form of one time step tends to, as the step goes to 0.

Let `F = dt^k (F0 + dt F1 + ...)`, each a form in the new solution `u` and the previous one. If `F0`
vanishes where the two are equal, the limit is `(dF0/du) u' + F1 = 0`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..common.checks import Array
from ..full.statement import Boundary, Load
from .assembly.assembler import Assembler
from .checks.forms import is_zero
from .checks.unknowns import refuse_views, trials_of, unknowns_of
from .nonlinear.jumps import refuse_jumps
from .nonlinear.varying import Trial
from .spaces.blocked_space import mesh_space
from .spaces.field_space import MeshSpace
from .symbolic.affine import SplitError, split
from .symbolic.blocks import joined, ordered_arguments
from .symbolic.quadrature import with_fixed_degrees
from .symbolic.scalars import holders_of, real_like
from .symbolic.state import storage

_NUDGE = 0.01  # Of the start: how far the states of the numerical check are from it.
_VANISHES = 1e-10  # Of the change that such a nudge makes. It is a hundred roundings of the start.
_MAKE_CONSTANT = "Make it dt = dolfinx.fem.Constant(mesh, dt), and write F with that."
_IN_RATE = (
    "a coefficient of the term with the difference of the two solutions, which must not depend on "
    "time. Divide F by that coefficient, or use a time loop."
)


@dataclass(frozen=True, eq=False)
class Step:
    """The limit of a step's form, as the arguments of a problem.

    Attributes:
        unknowns: Functions that stand for the solution in `mass` and `load`.
        load: All of the equation but the mass, on its right-hand side.
        start: The user's previous solution.
        guards: Arrays that no update may change, each with the end of a message.
    """

    unknowns: list[fem.Function]
    mass: ufl.Form
    load: Load
    bcs: list[Any]
    start: Any
    guards: list[tuple[list[Array], str]]


def step_of(
    form: Any,
    unknown: Any,
    previous: Any,
    dt: Any,
    update: Callable[[float], Any] | None,
    bcs: Sequence[Any],
    options: dict[str, Any],
) -> Step:
    """Return the limit of the arguments of `ParabolicProblem.from_step`. Collective."""
    form, space = _checked(form, dt)
    olds = unknowns_of(previous, space, "previous")
    given = _new_solution(unknown, form, space, olds)
    functions = [each for each in given if isinstance(each, fem.Function)]
    refuse_views([*functions, *olds], {"F": form}, "unknown or previous")
    news, lagged = ([real_like(old) for old in olds] for _ in range(2))
    changes = dict(zip([*given, *olds], [*news, *lagged], strict=True))
    form = _replaced(with_fixed_degrees(form), changes)
    leading, following = _leading_parts(form, dt)
    sign = _sign_of_limit(leading, space, (news, lagged), olds, options)
    refuse_jumps(leading, space, news, lagged, olds, options)

    # The derivatives in the two agree, but one of them may hold a product with their difference.
    same, trials = dict(zip(lagged, news, strict=True)), trials_of(space)
    masses = [_derivative(s * sign * leading, f, trials) for s, f in ((1, news), (-1, lagged))]
    mass = _replaced(min(masses, key=_length), same)
    source = _replaced(-sign * following, same)
    data = [each for each in holders_of(leading) if each not in (*news, *lagged)]
    guards = [([storage(each) for each in data], _IN_RATE)]
    start = olds if space.is_blocked else olds[0]
    load = Load(source, update=update)
    if update is not None:
        holders = [each for each in holders_of(source) if each not in news]
        bcs = _updated(bcs, update, holders, space, ([*functions, *olds], dt))
    return Step(news, mass, load, list(bcs), start, guards)


def _checked(form: Any, dt: Any) -> tuple[ufl.Form, MeshSpace]:
    if isinstance(form, ufl.equation.Equation) or not isinstance(form := joined(form), ufl.Form):
        raise TypeError(
            f"F must be a UFL form, not {type(form).__name__}. For a loop that solves a == L, give "
            "a - L, and do not compile it."
        )
    if not isinstance(dt, fem.Constant) or dt.ufl_shape:
        raise TypeError(
            f"dt must be a scalar Constant, not {type(dt).__name__}: a plain number cannot be told "
            f"from the other numbers in F. {_MAKE_CONSTANT}"
        )
    if not any(dt is constant for constant in form.constants()):
        raise ValueError(f"dt does not stand in F, which may hold its value. {_MAKE_CONSTANT}")
    tests = [argument for argument in ordered_arguments(form) if argument.number() == 0]
    if not tests:
        raise ValueError("F has no test function. Give the residual of one step.")
    spaces = [test.ufl_function_space() for test in tests]
    return form, mesh_space(spaces[0] if tests[0].part() is None else spaces)


def _new_solution(
    unknown: Any, form: ufl.Form, space: MeshSpace, olds: list[fem.Function]
) -> list[Any]:
    """What stands for the new solution in the form: a Function or a trial function by block."""
    given = list(unknown) if isinstance(unknown, list | tuple) else [unknown]
    trials = [argument for argument in ordered_arguments(form) if argument.number() == 1]
    if trials and given != trials:
        # The parts of a mixed space's trial function, or the Function that the loop solves into.
        is_part = all(isinstance(each, classes.Expr) for each in given)
        if not is_part or any(each in form.coefficients() for each in given):
            raise ValueError("F has a trial function, so give that as unknown.")
    if not trials:
        given = unknowns_of(unknown, space)
    given, present = trials or given, [*trials, *form.coefficients()]
    if any(new is old for new in given for old in olds):
        raise ValueError("unknown and previous are one Function. Give the two that F tells apart.")
    for name, functions in ("unknown", given), ("previous", olds):
        if not any(function in present for function in functions):
            raise ValueError(f"{name} does not stand in F. Give the very Function that F holds.")
    return given


def _replaced(form: ufl.Form, changes: dict[Any, Any]) -> ufl.Form:
    integrals = [i.reconstruct(ufl.replace(i.integrand(), changes)) for i in form.integrals()]
    return _without_zeros(integrals)


def _without_zeros(integrals: Sequence[ufl.Integral]) -> ufl.Form:
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), classes.Zero)])


def _leading_parts(form: ufl.Form, dt: fem.Constant) -> tuple[ufl.Form, ufl.Form]:
    """The factors on the lowest power of `dt`, and on the next."""
    powers: set[float] = set()

    def part(wanted: float) -> ufl.Form:
        def selector(monomial: tuple[float, ...], _: object) -> int:
            powers.add(monomial[0])
            return int(monomial[0] == wanted)

        return _without_zeros(split(form, [dt], selector, np.zeros(1, bool)).integrals())

    try:
        part(0.0)
    except SplitError as error:
        raise ValueError(
            f"In F, dt stands inside a {error.operation}, as in a stabilisation. F may only be "
            "multiplied or divided by it. Write that coefficient with another Constant."
        ) from None
    lowest = min(powers)
    if any(lowest < power < lowest + 1 for power in powers):
        raise ValueError(
            "F holds a root of dt, as noise does, and so has no limit. Leave that out."
        )
    return part(lowest), part(lowest + 1)


def _sign_of_limit(
    leading: ufl.Form,
    space: MeshSpace,
    functions: tuple[list[fem.Function], list[fem.Function]],
    starts: list[fem.Function],
    options: dict[str, Any],
) -> int:
    """Check that the leading part vanishes without a change, and return the sign of its mass."""
    assembler = Assembler(space, {}, options)
    assemble, layout, labels = assembler.vectors(leading, "F"), assembler.layout, space.components()
    start = space.owned(np.concatenate([each.x.array.real for each in starts]))
    masks = labels == np.arange(1 + int(layout.max(labels.max(initial=0))))[:, None]

    def peaks(vector: Array) -> Array:
        return layout.max((masks * np.abs(vector)).max(axis=1, initial=0))

    def at(*fields: Array) -> Array:
        for own, field in zip(functions, space.from_owned(np.array(fields)), strict=True):
            ends = np.cumsum([len(function.x.array) for function in own])
            for function, values in zip(own, np.split(field, ends[:-1]), strict=True):
                function.x.array[:] = values
        return assemble()[0]

    sizes = _NUDGE * np.where(peaks(start) > 0, peaks(start), 1)[labels]
    first, second = sizes * np.random.default_rng(layout.comm.rank).uniform(0.5, 1, (2, len(start)))
    resting, moving = at(start + first, start + first), at(start + first + second, start + first)
    if (peaks(resting) > _VANISHES * peaks(moving - resting)).any():
        raise ValueError(
            "F has no limit as dt goes to 0: its terms with the lowest power of dt do not vanish "
            "when unknown equals previous. Either divide the difference of the two by dt, or "
            "multiply every other term by dt, in all equations alike. A scheme of several steps, "
            "such as BDF2 or one for a wave, is not taken: give backward Euler's form."
        )
    return 1 if layout.sum(second @ (moving - resting)) >= 0 else -1


def _derivative(form: ufl.Form, functions: list[fem.Function], trials: list[Any]) -> ufl.Form:
    parts = (ufl.derivative(form, *pair) for pair in zip(functions, trials, strict=True))
    expanded = [ufl.algorithms.expand_derivatives(part) for part in parts]
    return _without_zeros([i for part in expanded if not is_zero(part) for i in part.integrals()])


def _length(form: ufl.Form) -> int:
    return sum(1 for i in form.integrals() for _ in unique_pre_traversal(i.integrand()))


def _updated(
    bcs: Sequence[Any],
    update: Callable[[float], Any],
    holders: list[Any],
    space: MeshSpace,
    unread: tuple[list[fem.Function], fem.Constant],
) -> list[Any]:
    """The conditions, each with the update if that may set its values."""
    values = {i: bc.g for i, bc in enumerate(bcs) if isinstance(bc, fem.DirichletBC)}
    trial = Trial([update], [*holders, *values.values()], space.comm)
    if trial.reads(unread[0]):
        raise ValueError(
            "What update sets depends on unknown or previous, which it is not given: it is called "
            "ahead, for times in any order. Write that dependence in F, in UFL."
        )
    if trial.reads(unread[1:]):
        raise ValueError(
            "What update sets depends on dt, which goes to 0. Set all data for the time t itself, "
            "those of the previous step too."
        )
    moving = [*trial.changed(), *trial.reached()]
    chosen = [i for i, value in values.items() if any(value is other for other in moving)]
    return [Boundary(bc, update=update) if i in chosen else bc for i, bc in enumerate(bcs)]
