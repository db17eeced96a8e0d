"""The reduced model, and opening a saved one."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.abort import alone
from ..common.checks import Array, listing, output_times, positive_integer
from ..formats import model_file
from ..formats.stored_basis import StoredBasis
from ..integrate.choice import check_scheme
from ..rom.contents import Contents, Report
from ..rom.fields import FieldBasis
from ..rom.inputs.channels import input_names, unchanged, with_signals
from ..rom.parameters.signals import resolve
from ..simulate.diagnosis import Case
from ..simulate.loop.simulation import Simulation
from ..simulate.solution import Solution, solution_of
from ..simulate.solver import Solver, truncated
from ..simulate.trace import RunTrace
from .lazy import import_with_dolfinx


class ReducedModel:
    """A small model that knows its error, made by `reduce` or `load`. It never changes."""

    def __init__(self, contents: Contents, basis: FieldBasis | StoredBasis | None) -> None:
        self._contents = contents
        self._basis = basis if isinstance(basis, FieldBasis) else None
        self._stored = basis if isinstance(basis, StoredBasis) else None
        self._solver = Solver(contents)

    @property
    def rank(self) -> int:
        """The number of unknowns of the small system."""
        return self._contents.rank

    @property
    def singular_values(self) -> Array:
        """The singular values of the POD, the dropped ones included."""
        return self._contents.singular_values.copy()

    @property
    def report(self) -> Report:
        """Laplace points, factorisations, solves and seconds by stage."""
        return self._contents.report

    def solve(
        self,
        times: Any,
        *,
        inputs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        scheme: str = "exact",
    ) -> Solution:
        """Run the model from t = 0. It does not communicate, so each rank may run its own case.

        Args:
            times: Ascending times; they need not hold 0.
            inputs: Other signals for named loads and boundaries.
            parameters: Values by name or, for heat, signals. Those left out keep the problem's own.
            scheme: `"exact"` has no step error. With `"backward-euler"` or `"crank-nicolson"` for
                heat, and `"newmark"` for waves, `times` are the steps, and the bound is against the
                full problem under that scheme.
                If `rank` modes then miss the tolerance, those that the POD dropped join them, as
                they do under any scheme for an output, a component of a system, or parameters.

        Warns:
            AccuracyWarning: If the bound of the field or of an output is above its tolerance, or
                a parameter is outside its range.
        """
        contents, parameter_space = self._contents, self._contents.system.parameters
        with self._local_work():
            times = output_times(times)
            check_scheme(scheme, contents.system.equation.order, allow_exact=True)
            channels = with_signals(contents.channels, inputs)
            case = Case(channels, *resolve(parameter_space, parameters), bool(inputs))
            trace = self._solver.run(np.append(0.0, times[times > 0]), case, scheme)
        return self._solution(trace, times)

    def start(self) -> Simulation:
        """A run at t = 0, to be stepped from a controller or another simulation."""
        with self._local_work():
            return Simulation(self._solver, self._solution, self._local_work)

    def truncate(self, rank: int) -> "ReducedModel":
        """The model on the first `rank` modes. It keeps the tolerance, and warns above it."""
        with self._local_work():
            rank = positive_integer(rank, "rank")
            if rank > self.rank:
                raise ValueError(
                    f"The model has rank {self.rank}, so it cannot be truncated to {rank}. "
                    f"Build a larger one with reduce(..., rank={rank})."
                )
            return ReducedModel(truncated(self._contents, rank), self._fields(rank) or self._stored)

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the model to one `.npz` file, atomically. Call it on all ranks.

        Args:
            path: The file, named exactly so.
            basis: Whether to keep the fields, which a model loaded without `V` does too. Without
                them the file gives outputs and bounds.
        """
        with alone() if self._basis is None else nullcontext():
            fields = self._basis or self._stored
            if loss := model_file.save(path, self._contents, fields, keep_basis=basis):
                warnings.warn(loss, stacklevel=2)

    def to_state_space(self, *, parameters: Mapping[str, float] | None = None) -> Any:
        """The model as a `scipy.signal.StateSpace`, which carries no error bound.

        Started at its `initial_state` and driven by the signals, its outputs plus its
        `output_offset` are those of a `Simulation` for t > 0. It also has `input_names`,
        `output_names` and `input_signals`, the model's own signals as functions of an array of
        times. Like a `Simulation` it takes all modes, so it may have more states than `rank`.

        Args:
            parameters: Numbers by name. One that follows a signal in the model needs a number.
        """
        from ..formats.state_space import state_space

        with self._local_work():
            contents = replace(self._contents, channels=tuple(unchanged(self._contents.channels)))
            return state_space(self._solver.at_fixed(parameters, "A state space"), contents)

    def export(
        self, path: str | os.PathLike[str], *, parameters: Mapping[str, float] | None = None
    ) -> None:
        """Write the model for another program, atomically. The file carries no error bound.

        It does not communicate, so one rank may call it.

        Args:
            path: Ends in `.fmu` for an FMI 2.0 co-simulation unit, whose variables are named as the
                inputs and outputs. That needs FMPy, and for its binary a C compiler; the variable
                `CC` may name one for another platform. Or ends in `.cir` for a SPICE subcircuit,
                whose pins are the named inputs and then the outputs.
            parameters: Numbers to fix by name. In an FMU, each other parameter that may vary in
                time is an input. For a subcircuit, one that follows a signal needs a number.

        Warns:
            UserWarning: If there is no C compiler, so that the FMU holds only its sources.
            AccuracyWarning: If a subcircuit cannot hold a signal without a name well enough.
        """
        from ..formats.export.by_suffix import export

        with self._local_work():
            export(path, self._solver, parameters)

    @contextmanager
    def _local_work(self) -> Iterator[None]:
        with alone(), nullcontext() if self._basis is None else self._basis.space.local_work():
            yield

    def _solution(self, trace: RunTrace, times: Array) -> Solution:
        fields = self._fields(trace.run.model.rank)
        certified = trace.errors.is_proved
        return solution_of(trace, times, self._contents.outputs, fields, certified=certified)

    def _fields(self, rank: int) -> FieldBasis | None:
        """The known fields and the first `rank` modes."""
        if self._basis is None:
            return None
        dropped = self._contents.modes.shape[1] - rank
        return replace(self._basis, fields=self._basis.fields[: len(self._basis.fields) - dropped])

    def __repr__(self) -> str:
        contents, report = self._contents, self.report
        space = contents.system.parameters
        error = "error bound" if contents.why_estimated is None else "estimate"
        lines = {
            error: f"{report.error_bound:.2e} (tol {contents.field_tol:.2e})",
            "inputs": listing(input_names(contents.channels)),
            "outputs": listing(contents.outputs),
            "built from": f"{_count(len(report.laplace_points), 'Laplace point')}, "
            f"{_count(report.factorisations, 'factorisation')} and "
            f"{_count(report.solves, 'solve')} in {sum(report.seconds.values()):.2f} s",
        }
        if reason := contents.why_estimated:
            lines["certified"] = f"False. The errors are estimated, because {reason}"
        if space.names:
            lines[error] += f", the worst on a sample of {report.parameter_samples} points"
            own = {
                name: f"{value:g}" for name, value in zip(space.names, space.default, strict=True)
            }
            own |= dict.fromkeys(input_names(space.signals), "a signal")
            ranges = zip(space.names, space.low, space.high, own.values(), strict=True)
            lines["parameters"] = ", ".join("{} in [{:g}, {:g}] ({})".format(*r) for r in ranges)
        head = (
            f"ReducedModel of rank {self.rank} for {contents.unknowns:,} unknowns, "
            f"up to t = {contents.system.t_end:g}"
        )
        return "\n".join([head, *(f"  {key:12} {text}" for key, text in lines.items())])


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def load(path: str | os.PathLike[str], V: Any = None) -> ReducedModel:
    """Open a model that `ReducedModel.save` wrote.

    Args:
        path: The file.
        V: The function space of the problem, or the `ufl.MixedFunctionSpace` of its blocks. It may
            be on any number of ranks; call `load` on all of them. Without it the model gives
            outputs and bounds, and needs NumPy and SciPy alone.
    """
    if V is None:
        with alone():
            return ReducedModel(*model_file.load(path, None))
    space = import_with_dolfinx(
        "fem.spaces.blocked_space", "load(path, V)", solvers=False
    ).mesh_space(V)
    with space.reading():
        return ReducedModel(*model_file.load(path, space))
