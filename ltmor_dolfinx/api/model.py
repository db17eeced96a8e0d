"""The reduced model, and opening a saved one."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.abort import alone
from ..common.checks import (
    Array,
    frequencies,
    listing,
    output_times,
    positive_integer,
    positive_number,
)
from ..formats import model_file
from ..formats.stored_basis import StoredBasis
from ..integrate.choice import check_scheme
from ..rom.contents import Contents, Report, split_outputs
from ..rom.fields import FieldBasis
from ..rom.inputs.channels import Channel, input_names, unchanged, with_signals
from ..rom.parameters.ranges import Parameters
from ..rom.parameters.signals import resolve
from ..simulate.diagnosis import Case
from ..simulate.loop.simulation import Simulation
from ..simulate.network import Network, network_of
from ..simulate.periodic import periodic_run
from ..simulate.response import Response
from ..simulate.responses import frequency_response, step_response
from ..simulate.sensitivities import sensitivities_of, sensitivity_names
from ..simulate.solution import Solution, solution_of
from ..simulate.solver import Solver, truncated
from ..simulate.steady import steady_state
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

    @property
    def input_names(self) -> list[str]:
        """The names of the loads and the boundaries that have one."""
        return input_names(self._contents.channels)

    @property
    def output_names(self) -> list[str]:
        """The names of the outputs."""
        return list(self._contents.outputs)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest value of each parameter, by its name."""
        space = self._contents.system.parameters
        ranges = zip(space.low.tolist(), space.high.tolist(), strict=True)
        return dict(zip(space.names, ranges, strict=True))

    @property
    def t_end(self) -> float:
        """The end time for which the model was built."""
        return self._contents.system.t_end

    def solve(
        self,
        times: Any,
        *,
        inputs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        scheme: str = "exact",
        period: float | None = None,
        sensitivities: Iterable[str] = (),
        bounds: bool = True,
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
            period: Gives the state that repeats when the signals on `[0, period]` do, in place of
                the run from `u0`. Later times wrap around. It needs a linear model.
            sensitivities: Names of parameters. The derivatives of the outputs in those go to
                `Solution.sensitivities`. No parameter may then follow a signal.
            bounds: With False, the errors are not computed. They are infinite, with no warning.

        Warns:
            AccuracyWarning: If the bound of the field or of an output is above its tolerance, or
                a parameter is outside its range.
        """
        contents, solver, places = self._contents, self._solver, None
        with self._local_work():
            times = output_times(times)
            check_scheme(scheme, contents.system.equation.order, allow_exact=True)
            if not isinstance(bounds, bool | np.bool_):
                raise TypeError(f"bounds must be True or False, not {type(bounds).__name__}.")
            names = sensitivity_names(contents, sensitivities)
            channels, space = self._signals(from_u0=period is None)
            case = Case(with_signals(channels, inputs), *resolve(space, parameters), bool(inputs))
            if period is None:
                run = solver.run if bounds else solver.run_without_bounds
                trace = run(np.append(0.0, times[times > 0]), case, scheme)
            else:
                period = positive_number(period, "period")
                trace, places = periodic_run(solver, times, period, case, scheme, bounds)
            solution = self._solution(trace, times, places)
            if names:
                slopes = sensitivities_of(contents, trace.run, names, bounds)
                for name, values in zip(names, slopes, strict=True):
                    values = values[-len(times) :] if places is None else values[places]
                    solution.sensitivities[name] = split_outputs(contents.outputs, values)
        return solution

    def steady(
        self,
        *,
        inputs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Solution:
        """Return the state that constant inputs lead to, as a `Solution` with the one time `t_end`.

        Args:
            inputs: Numbers for named loads and boundaries. Any other has its value at `t_end`.
            parameters: Numbers by name. One that follows a signal has its value at `t_end`.

        Warns:
            AccuracyWarning: If an error is above its tolerance, as when `t_end` is far too short
                for the body to settle.

        Raises:
            ValueError: If there is no steady state: the body is insulated, free or unstable.
        """
        contents = self._contents
        with self._local_work():
            channels, space = self._signals(from_u0=False)
            case = Case(with_signals(channels, inputs), *resolve(space, parameters), bool(inputs))
            trace, certified = steady_state(self._solver, case)
        fields = self._fields(contents.modes.shape[1])
        return solution_of(
            trace, np.array([self.t_end]), contents.outputs, fields, certified=certified
        )

    def step_response(
        self, times: Any, *, parameters: Mapping[str, float] | None = None
    ) -> Response:
        """Return the change of each output after a unit step of each named input at t = 0.

        For powers and temperatures, that is the matrix of thermal impedances. All other inputs, and
        `u0`, are left out. A `Max` and a wave's support have none.

        Args:
            times: Ascending times.
            parameters: Numbers by name. One that follows a signal in the model needs a number.

        Warns:
            AccuracyWarning: If a bound is above its tolerance, or a time is before `t_min` or after
                `t_end`. For early times, give `reduce` a `t_min`.
        """
        with self._local_work():
            return step_response(self._solver, output_times(times), parameters)

    def frequency_response(
        self, hertz: Any, *, parameters: Mapping[str, float] | None = None
    ) -> Response:
        """Return the complex amplitude of each output for a unit sine on each named input.

        Args:
            hertz: Frequencies, in cycles per unit of time.
            parameters: Numbers by name. One that follows a signal in the model needs a number.

        Warns:
            AccuracyWarning: If a bound is above its tolerance, or a frequency is above
                `1 / (2 pi t_min)`.

        Raises:
            ValueError: At an undamped resonance, or at 0 for a body that is insulated or free.
        """
        with self._local_work():
            return frequency_response(self._solver, frequencies(hertz), parameters)

    def network(
        self,
        output: str,
        input: str,
        *,
        kind: str = "foster",
        terms: int | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Network:
        """Return resistors and capacitors that have the step response of an output to an input.

        They are fitted from `t_min` on. If `reduce` had none, they start as early as the model's
        own error allows, between a millionth and a thousandth of `t_end`.

        Args:
            output: The name of an output, or that of a component, such as `"probe[1]"`.
            input: The name of an input.
            kind: `"foster"` or `"cauer"`. The second needs a self-impedance.
            terms: The most pairs to take. The default is the fewest that are within 1%.
            parameters: Numbers by name. One that follows a signal in the model needs a number.

        Warns:
            AccuracyWarning: If the model's own error is over 1%, or no number of terms reaches 1%.
        """
        with self._local_work():
            return network_of(self._solver, output, input, kind, terms, parameters)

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
            return state_space(self._solver.as_matrices(parameters, "A state space"), contents)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        parameters: Mapping[str, float] | None = None,
        ports: Mapping[str, tuple[str, str]] | None = None,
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
            ports: For a subcircuit, thermal pins by name, each as `(input, output)`. The current
                into such a pin is the input, and its voltage is the output. They come first.

        Warns:
            UserWarning: If there is no C compiler, so that the FMU holds only its sources.
            AccuracyWarning: If a subcircuit cannot hold a signal without a name well enough,
                or has `ports` on a model that was not built with `any_input`.
        """
        from ..formats.export.by_suffix import export

        with self._local_work():
            export(path, self._solver, parameters, ports)

    def _signals(self, *, from_u0: bool) -> tuple[Sequence[Channel], Parameters]:
        """The inputs and the parameters. Only a run `from_u0` must start where that is steady."""
        channels, space = self._contents.channels, self._contents.system.parameters
        if from_u0:
            return channels, space
        signals = tuple(replace(each, steady_at=None) for each in space.signals)
        return [replace(each, steady_at=None) for each in channels], replace(space, signals=signals)

    @contextmanager
    def _local_work(self) -> Iterator[None]:
        with alone(), nullcontext() if self._basis is None else self._basis.space.local_work():
            yield

    def _solution(self, trace: RunTrace, times: Array, places: Array | None = None) -> Solution:
        shapes, fields = self._contents.outputs, self._fields(trace.run.model.rank)
        certified = trace.errors.is_proved
        return solution_of(trace, times, shapes, fields, certified=certified, places=places)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves the function space and the functions of time behind, as a file does."""
        return ReducedModel, (self._contents.frozen(), self._stored)

    def __copy__(self) -> "ReducedModel":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "ReducedModel":
        return self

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
