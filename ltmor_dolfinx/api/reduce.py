"""The entry to the offline stage."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common.checks import AccuracyWarning, known_names, positive_integer, positive_number
from ..common.progress import Progress
from ..common.threads import one_thread
from ..fem.problem import Problem, system_of
from ..full.system.full_system import FullSystem
from ..linalg.petsc import petsc_scope
from ..linalg.sparse import SparseMatrix
from ..offline.formulation import with_formulation
from ..offline.reduction import build_model
from ..offline.rule import MobiusRule
from ..offline.settings import ROUGH_FIELD, Settings
from ..rom.outputs import OutputTolerances
from .model import ReducedModel


def reduce(
    problem: Problem,
    t_end: float,
    *,
    tol: float = 1e-6,
    output_tol: float | Mapping[str, float] | None = None,
    certify: bool = True,
    rank: int | None = None,
    sampling: MobiusRule | None = None,
    product: Any = None,
    any_input: bool = False,
    t_min: float | None = None,
    groups: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "ltmor_",
    progress: bool | None = None,
) -> ReducedModel:
    """Build a small model whose relative error on `(0, t_end)` is at most `tol`.

    Call it on all ranks of the problem. The error is proved, unless the problem is nonlinear or
    otherwise outside the theorem, or the proof would cost far more than a time loop. It is then
    estimated.

    Args:
        problem: A `ParabolicProblem` or a `WaveProblem`.
        t_end: The end time.
        tol: The tolerance, between 0 and 1: of the field, of each component of a system, and of
            each output at each time, relative to its range over the run. With `math.inf`, only
            `output_tol` counts.
        output_tol: A number in place of `tol` for the outputs; `math.inf` asks for nothing. Or a
            mapping from some of their names to tolerances in their own units. With `rank` or
            `sampling`, outputs get bounds and no tolerance.
        certify: Whether to prove the error where that pays. False asks for estimates from the
            start, which is much faster with parameters, schedules or waves.
        rank: A fixed size in place of `tol`; fewer if fewer modes hold the solution to rounding.
            Solves then warn when their bound is over twice the one that this rank reached.
        sampling: A `MobiusRule` in place of the adaptive Laplace points.
        product: The inner product of the POD, a bilinear form (or matrix). The default is the
            energy of the error norm.
        any_input: Build for every signal on each named input and on each `Parameter` that has a
            signal, not just the given ones. For a nonlinear problem, that is within the range of
            each given signal.
        t_min: The earliest time of interest in a step response. From then on, each keeps to `tol`
            times the largest response of its output at that time, or times a thousandth of its
            final one if that is more. Frequency responses do likewise up to `1 / (2 pi t_min)`.
            It implies `any_input`.
        groups: Into how many groups to split the ranks, each solving its own Laplace points.
            More than there are ranks means one for each.
        petsc_options: Options for the solves at the Laplace points, on top of the chosen ones.
        petsc_options_prefix: The prefix by which PETSc's database reaches those solves too.
        progress: Whether to show a progress bar. By default: on a terminal.

    Warns:
        AccuracyWarning: If the model misses a tolerance, with its error and the cause; and once,
            with the reason, if its errors are estimates though `certify` is True.
        UserWarning: If PETSc does not use one of `petsc_options`, or if MUMPS fails and every rank
            has to factorise the whole matrix.

    Raises:
        ValueError: If a nonlinear solution blows up, a coefficient turns negative or is not
            finite, or the rounds do not settle.
    """
    system = system_of(problem)
    if 1 <= (tol := _tolerance(tol, "tol")) < math.inf:
        raise ValueError(f"tol is a relative error, so it must be below 1, but is {tol:g}.")
    t_end, any_input = positive_number(t_end, "t_end"), any_input or t_min is not None
    if not isinstance(sampling, MobiusRule | None):
        raise TypeError(f"sampling must be a MobiusRule or None, not {type(sampling).__name__}.")
    if sampling is not None and (any_input or system.parameters.names):
        raise ValueError(
            "A MobiusRule serves neither any_input nor parameters. Leave out sampling=."
        )
    if sampling is not None and (
        system.operators.has_singular_mass or not system.operators.has_symmetric_mass
    ):
        raise ValueError("A MobiusRule needs a symmetric, definite mass. Leave out sampling=.")
    if sampling is not None and system.nonlinear:
        raise ValueError("A MobiusRule needs a linear problem. Leave out sampling=.")
    if not isinstance(certify, bool | np.bool_):
        raise TypeError(f"certify must be True or False, not {type(certify).__name__}.")
    output_tolerances = _output_tolerances(system, tol, output_tol)
    if rank is not None or sampling is not None:
        output_tolerances = OutputTolerances.none(len(output_tolerances.values))
    if tol == math.inf and not output_tolerances.wanted.any():
        raise ValueError(_nothing_asked(system, rank is not None or sampling is not None))
    settings = Settings(
        t_end=t_end,
        tol=tol if tol < math.inf else ROUGH_FIELD,
        has_field_tol=tol < math.inf,
        certify=bool(certify),
        output_tolerances=output_tolerances,
        rank=None if rank is None else positive_integer(rank, "rank"),
        rule=sampling,
        product=None if product is None else _free_product(system, product),
        any_input=bool(any_input),
        t_min=None if t_min is None else _first_time(system, t_min, t_end, output_tolerances),
        groups=None if groups is None else positive_integer(groups, "groups"),
        petsc_options=petsc_options,
        prefix=petsc_options_prefix,
    )
    reporter = Progress(system.layout.comm, progress)
    with one_thread(), petsc_scope(system.layout.comm):
        reduction = with_formulation(build_model, system, settings, reporter)
    model = ReducedModel(reduction.contents, reduction.basis)
    model._solver.earlier_runs = reduction.long_runs
    reporter.log("%s", model)
    for message in reduction.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return model


def _tolerance(value: Any, what: str) -> float:
    is_infinite = isinstance(value, float | np.floating) and value == math.inf
    return math.inf if is_infinite else positive_number(value, what)


def _first_time(system: FullSystem, given: Any, t_end: float, outputs: OutputTolerances) -> float:
    if (t_min := positive_number(given, "t_min")) >= t_end:
        raise ValueError(f"t_min must be below t_end = {t_end:g}, but is {t_min:g}.")
    if system.nonlinear:
        raise ValueError(
            "t_min is for step responses, which need a linear problem, but this one is nonlinear. "
            "Leave out t_min=, or freeze the coefficients."
        )
    if not any(each.name is not None and not each.has_update for each in system.inputs):
        raise ValueError(
            "t_min is for the responses to named inputs. Give a Load or a Boundary name=."
        )
    if not np.delete(outputs.wanted, list(system.maxima)).any():
        raise ValueError(
            "t_min sets a tolerance on the responses of outputs, but none has one. Give the "
            "problem outputs= other than a Max, and leave out rank= and output_tol=math.inf."
        )
    return t_min


def _nothing_asked(system: FullSystem, is_fixed: bool) -> str:
    remedy = "Give output_tol= too, or a finite tol."
    if is_fixed:
        remedy = "With rank= or sampling= the outputs have no tolerance, so leave out tol=."
    elif not system.outputs:
        remedy = "Give the problem outputs={name: ...} and an output_tol=, or give a finite tol."
    return f"tol=math.inf asks nothing of the field, and nothing is asked of any output. {remedy}"


def _output_tolerances(system: FullSystem, tol: float, given: Any) -> OutputTolerances:
    absolute = {}
    if isinstance(given, Mapping):
        pairs = known_names(given, system.outputs, "output").items()
        absolute = {name: _tolerance(value, f"output_tol[{name!r}]") for name, value in pairs}
    elif given is not None:
        tol = _tolerance(given, "output_tol")
        if 1 <= tol < math.inf:
            raise ValueError(
                f"A number as output_tol is a share of each output's range, so it must be below 1, "
                f"but is {tol:g}. For a tolerance in an output's units, give {{name: {tol:g}}}."
            )
    names = [n for n, output in system.outputs.items() for _ in range(math.prod(output.shape))]
    return OutputTolerances(
        np.array([absolute.get(name, tol) for name in names]),
        np.array([name in absolute for name in names], bool),
    )


def _free_product(system: FullSystem, product: Any) -> SparseMatrix:
    with petsc_scope(system.layout.comm):
        matrix = system.origin.assemble(product)
        if not matrix.is_symmetric() or system.layout.any(matrix.diagonal < 0):
            raise ValueError("product is not an inner product: it must be symmetric and positive.")
        return matrix.restricted(~system.unknowns.fixed, system.free.layout)
