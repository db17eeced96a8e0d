"""A problem whose forms hold the unknown, as a linear one with nonlinear terms on top."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...common.checks import Array, listing
from ...full.statement import Boundary, Load
from ...full.system.full_system import FullSystem
from ...full.system.ports import Input
from ...integrate.nonlinear.diagnosis import unsound_coefficient
from ...linalg.ranks import shared_errors
from ...signals.signal import Signal
from ..checks.forms import checked_form, is_zero
from ..checks.unknowns import refuse_views, trials_of, unknowns_of
from ..spaces.field_space import FemSpace, MeshSpace
from ..symbolic.blocks import joined
from ..symbolic.scalars import holders_of, real_like
from ..symbolic.state import storage
from .separation import Separated, Separator
from .term import FormTerm
from .varying import Trial

_CHECKED_POINTS = 2000  # At which the coefficients of the start are tried.
_IN_TERM = (
    "a coefficient that stands together with the unknown in {}. Only a Constant may vary there, "
    "and only in a Load that has this update. Write a field as a formula in x and such Constants."
)


@dataclass(frozen=True, eq=False)
class Linearised:
    """A problem with its coefficients frozen at a start, and the terms that make up the rest.

    Attributes:
        guards: Arrays that no update may change, each with the end of a message.
        variables: Inputs without vectors, whose signals are the varying Constants of the terms.
    """

    forms: dict[str, Any]
    loads: list[Load]
    terms: list[FormTerm]
    guards: list[tuple[list[Array], str]]
    variables: list[Signal]

    def added_to(self, system: FullSystem) -> FullSystem:
        """Return the system of the frozen problem with the terms."""
        first, empty = len(system.inputs), {0: np.zeros(system.layout.local_size)}
        for term in self.terms:
            term.inputs = [first + position for position in term.inputs]
        further = [Input(None, False, empty, each, is_sampled=True) for each in self.variables]
        return replace(system, inputs=(*system.inputs, *further), nonlinear=tuple(self.terms))


class NonlinearForms:
    """The forms of a problem in which a Function stands for the solution, parted once.

    Args:
        space: The space of the forms.
        forms: `m` and `a`, by name.
        unknown: The user's argument.
        parts: The `loads`, `bcs`, `outputs` and `parameters` of the problem.
        labels: What messages call the loads, if not by their positions.

    Attributes:
        is_nonlinear: Whether anything is left once all that is linear has joined `a`.
    """

    def __init__(
        self,
        space: MeshSpace,
        forms: Mapping[str, Any],
        unknown: Any,
        parts: Mapping[str, Any],
        labels: Mapping[int, str] | None = None,
    ) -> None:
        self._space, self._forms, self._loads = space, forms, parts["loads"]
        self._unknowns = unknowns = unknowns_of(unknown, space)
        names = [
            (labels or {}).get(i, f"the load {load.name!r}" if load.name else f"loads[{i}]")
            for i, load in enumerate(self._loads)
        ]
        outputs = {f"The output {name!r}": joined(o) for name, o in parts["outputs"].items()}
        of_loads = {name: load.L for name, load in zip(names, self._loads, strict=True)}
        refuse_views(unknowns, {**forms, **of_loads, **outputs}, "the unknown")
        separator = Separator(unknowns, trials_of(space), ())
        for label in (label for label, output in outputs.items() if separator.is_in(output)):
            raise ValueError(
                f"{label} holds the unknown, but an output must be linear in the field. Use a Flux "
                "for the heat through a Dirichlet boundary, or compute it from solution.function."
            )
        self._trial, self._varying = self._tried(parts["bcs"]), list[Any]()
        changed = _constants(self._trial.changed())
        self._part(changed, names)
        # A Constant that may change costs a nonlinear term little, but a linear one its proof.
        further = [each for each in _constants(self._trial.reached()) if each not in changed]
        if self.is_nonlinear and further:
            self._part(changed + further, names)
        if self.is_nonlinear and parts["parameters"]:
            raise ValueError(
                f"A nonlinear problem takes no parameters, such as {listing(parts['parameters'])}. "
                "Move that term into a named Load, with the parameter as its signal: "
                "Load(-T * v * ds, h, name='h')."
            )

    def _part(self, varying: list[Any], names: list[str]) -> None:
        space, forms, self._varying = self._space, self._forms, varying
        separator = Separator(self._unknowns, trials_of(space), varying)
        self._operators = {
            name: separator.operator(checked_form(form, 2, name, space), name, int(name == "m"))
            for name, form in forms.items()
            if separator.is_in(form)
        }
        self._sources: dict[int, Separated] = {}
        for i, (name, load) in enumerate(zip(names, self._loads, strict=True)):
            if separator.is_in(load.L):
                form = checked_form(load.L, 1, name, space)
                form = load.signal * form if _is_plain(load) else form
                self._sources[i] = separator.load(form, name, None if _is_plain(load) else i)
        parted = [*self._operators.values(), *self._sources.values()]
        self.is_nonlinear = any(each.summands for each in parted)

    def _tried(self, bcs: Sequence[Any]) -> Trial:
        """A trial of the updates, which must not read the unknown."""
        updated = [load for load in self._loads if load.update is not None]
        boundaries = [bc for bc in bcs if isinstance(bc, Boundary) and bc.update is not None]
        forms = [load.L for load in updated if isinstance(load.L, ufl.Form)]
        holders = [h for form in forms for h in holders_of(form) if h not in self._unknowns]
        holders += [getattr(boundary.bc, "g", None) for boundary in boundaries]
        functions = [each.update for each in (*updated, *boundaries) if each.update]
        trial = Trial(functions, [h for h in holders if h is not None], self._space.comm)
        if trial.reads(self._unknowns):
            raise ValueError(
                "What update sets depends on the solution, which it is not given: it is called "
                "ahead, for times in any order. Write that dependence in the form, in UFL."
            )
        return trial

    def linearised(self, start: Array, options: dict[str, Any]) -> Linearised:
        """Return the problem with its coefficients frozen at the owned entries of a field."""
        terms: list[FormTerm] = []
        guards: list[tuple[list[Array], str]] = []
        function = real_like(self._unknowns[0])
        if self.is_nonlinear:
            function.x.array[:] = self._space.from_owned(start[None])[0]

        def frozen(parted: Separated, is_source: bool) -> list[ufl.Integral]:
            integrals = []
            for summand in (s for s in parted.summands if (s.order is None) == is_source):
                assert isinstance(self._space, FemSpace)
                with self._trial.at(0.0):
                    arguments = self._space, self._unknowns[0], function, self._varying, options
                    terms.append(FormTerm(summand, *arguments))
                self._check_start(terms[-1], function)
                held = holders_of(summand.form({}))
                fixed = [storage(h) for h in held if h not in (*self._unknowns, *self._varying)]
                guards.append((fixed, _IN_TERM.format(summand.label)))
                integrals += (-terms[-1].frozen if is_source else terms[-1].frozen).integrals()
            return integrals

        forms, loads = dict(self._forms), list(self._loads)
        for name, parted in self._operators.items():
            forms[name] = ufl.Form(parted.linear + frozen(parted, False))
        for i, parted in self._sources.items():
            if stiffness := parted.stiffness + frozen(parted, False):
                own = [] if is_zero(forms["a"]) else list(forms["a"].integrals())
                forms["a"] = ufl.Form(own + stiffness)
            signal = 1.0 if _is_plain(loads[i]) else loads[i].signal
            form = ufl.Form(parted.linear + frozen(parted, True))
            loads[i] = replace(loads[i], L=form, signal=signal)
        entries = list(dict.fromkeys(entry for term in terms for entry in term.signals))
        for term in terms:
            term.inputs = [entries.index(entry) for entry in term.signals]
        label = "a Constant that update sets"
        variables = [Signal(label, self._trial.signal(*entry)) for entry in entries]
        return Linearised(forms, loads, terms, guards, variables)

    def _check_start(self, term: FormTerm, start: fem.Function) -> None:
        field, random = start.x.array[term.support], np.random.default_rng(0)
        readings, data = term.points(np.abs(field), _CHECKED_POINTS, random)
        with shared_errors(self._space.comm), np.errstate(all="ignore"):
            variables = [*(each @ field for each in readings), *data, *term.start]
            values = term.expression(variables, data.shape[1:])
            signs = term.is_positive & (self._space.value_size == 1)
            if message := unsound_coefficient(term.label, values, signs, 0.0):
                raise StartError(message)


class StartError(ValueError):
    """A coefficient is not finite, or wrongly negative, at the initial state."""


def _constants(holders: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(each for each in holders if isinstance(each, fem.Constant)))


def _is_plain(load: Load) -> bool:
    """Whether the signal of a load is a number for good."""
    is_number = isinstance(load.signal, int | float) and np.isfinite(load.signal)
    return bool(is_number and load.signal and (load.name is None or load.update is not None))
