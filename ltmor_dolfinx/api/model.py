"""The reduced model, and opening a saved one."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.abort import alone
from ..common.checks import AccuracyWarning, Array, listing, output_times, positive_integer
from ..formats import model_file
from ..formats.stored_basis import StoredBasis
from ..online.bounds.outputs import OutputCertifier
from ..online.contents import Contents, Report, describe_excesses
from ..online.dynamics import SmallModel
from ..online.fields import FieldBasis
from ..online.inputs import Channel, as_built, input_names, with_signals
from ..online.integrators.stepping import check_scheme
from ..online.run import Run, excite
from ..online.solution import Solution, solution_of
from .lazy import import_with_dolfinx

_SAME_END = 1e-9  # A sum of time steps misses t_end by rounding.


class ReducedModel:
    """A small model with an error bound, made by `reduce` or `load`. It never changes."""

    def __init__(self, contents: Contents, basis: FieldBasis | StoredBasis | None) -> None:
        self._contents = contents
        self._basis = basis if isinstance(basis, FieldBasis) else None
        self._stored = basis if isinstance(basis, StoredBasis) else None
        self._latest: tuple[SmallModel, OutputCertifier] | None = None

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
        parameters: Mapping[str, float] | None = None,
        scheme: str = "exact",
    ) -> Solution:
        """Run the model from t = 0. It does not communicate, so each rank may run its own case.

        Args:
            times: Ascending times; they need not hold 0.
            inputs: Other signals for named loads and boundaries.
            parameters: Values by name. Those left out keep the problem's values.
            scheme: `"exact"` has no step error. With `"backward-euler"` or `"crank-nicolson"` for
                heat, and `"newmark"` for waves, `times` are the steps, and the bound is against the
                full problem under that scheme.
                If `rank` modes then miss the tolerance, those that the POD dropped join them, as
                they do under any scheme for an output, a component of a system, or parameters.

        Warns:
            AccuracyWarning: If the bound of the field or of an output is above its tolerance, or
                a parameter is outside its range.
        """
        contents = self._contents
        with self._local_work():
            times = output_times(times)
            check_scheme(scheme, contents.system.equation.order, allow_exact=True)
            channels = _unchanged(with_signals(contents.channels, inputs))
            small, certifier = self._small_model(parameters)
            steps = np.append(0.0, times[times > 0])  # A copy: the user may change solution.times.
            excitation = excite(channels, steps, scheme, contents.tol, contents.system)
            run = Run(small, certifier, excitation, contents.output_tolerances)
            if self._takes_reserve(run, scheme):
                whole = contents.system.equation.small_model(small.dynamics, contents.modes)
                run = Run(whole, certifier, excitation, contents.output_tolerances)
            for caveat in excitation.caveats:  # In here, since users may turn them into errors.
                warnings.warn(caveat, AccuracyWarning, stacklevel=2)
            if misses := self._misses(run):
                cause = self._cause(times[-1], bool(inputs), scheme)
                warnings.warn(f"{misses} {cause}", AccuracyWarning, stacklevel=2)
        fields, certified = self._fields(run.rank), contents.system.growth.is_proved
        return solution_of(run, times, contents.outputs, fields, certified=certified)

    def truncate(self, rank: int) -> "ReducedModel":
        """The model on the first `rank` modes. It keeps the tolerance, and warns above it."""
        with self._local_work():
            rank = positive_integer(rank, "rank")
            if rank > self.rank:
                raise ValueError(
                    f"The model has rank {self.rank}, so it cannot be truncated to {rank}. "
                    f"Build a larger one with reduce(..., rank={rank})."
                )
            return ReducedModel(self._contents.truncated(rank), self._fields(rank) or self._stored)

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
        `output_offset` are those of `solve` for t > 0. It also has `input_names`, `output_names`
        and `input_signals`, the model's own signals as functions of an array of times.

        Args:
            parameters: As for `solve`.
        """
        from ..formats.state_space import state_space

        with self._local_work():
            contents = replace(self._contents, channels=tuple(_unchanged(self._contents.channels)))
            return state_space(self._small_model(parameters)[0], contents)

    @contextmanager
    def _local_work(self) -> Iterator[None]:
        with alone(), nullcontext() if self._basis is None else self._basis.space.local_work():
            yield

    def _fields(self, rank: int) -> FieldBasis | None:
        """The known fields and the first `rank` modes."""
        if self._basis is None:
            return None
        dropped = self._contents.modes.shape[1] - rank
        return replace(self._basis, fields=self._basis.fields[: len(self._basis.fields) - dropped])

    def _small_model(
        self, parameters: Mapping[str, float] | None
    ) -> tuple[SmallModel, OutputCertifier]:
        contents, latest = self._contents, self._latest
        values = contents.system.parameters.resolve(parameters)
        if outside := contents.system.parameters.outside(values):
            message = f"The model was not built for this: {'; '.join(outside)}. Widen the range."
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        if latest is None or (latest[0].dynamics.values != values).any():
            equation = contents.system.equation
            dynamics = equation.dynamics(contents.system, values, contents.tol)
            small = equation.small_model(dynamics, contents.modes[:, : self.rank])
            self._latest = latest = small, equation.output_certifier(dynamics)
        return latest

    def _takes_reserve(self, run: Run, scheme: str) -> bool:
        """Whether to run again on all modes: for shapes, or single times, that the POD cut off."""
        contents = self._contents
        system = contents.system
        is_unforeseen = scheme != "exact" or len(system.component_sketch) or system.parameters.names
        field_misses = run.bound > contents.tol and bool(is_unforeseen)
        misses = field_misses or run.excesses.max(initial=0) > 1
        return bool(misses) and self.rank < contents.modes.shape[1]

    def _misses(self, run: Run) -> str:
        """Sentences on the tolerances that a run misses."""
        tol, sentences = self._contents.tol, []
        if not run.bound <= tol:
            sentences.append(f"The error bound {run.bound:.2e} is above tol = {tol:.2e}.")
        if missed := describe_excesses(self._contents.outputs, run.excesses):
            sentences.append(f"The bound of {missed}.")
        return " ".join(sentences)

    def _cause(self, end: float, other_inputs: bool, scheme: str) -> str:
        contents = self._contents
        t_end = contents.system.t_end
        if self.report.error_bound > contents.tol:
            return f"Rank {self.rank} does not reach it for the model's own signals either."
        if end > t_end * (1 + _SAME_END):
            return f"The model was built up to t = {t_end:g}. Reduce again with t_end={end:g}."
        if other_inputs:
            return "It was built for other signals. Reduce with any_input=True, or a smaller tol."
        if end < t_end * (1 - _SAME_END):
            return f"It is relative to the solution up to t = {end:g}. Reduce with that t_end."
        if scheme != "exact":
            return (
                "The steps excite shapes that the exact solution lacks. Use scheme='exact' or "
                "shorter steps, or reduce with any_input=True or a smaller tol."
            )
        return (
            "The parameters or the signals differ from those sampled, or reduce fell short. Reduce "
            "with a smaller tol, or give output_tol= what the outputs need."
        )

    def __repr__(self) -> str:
        contents, report = self._contents, self.report
        space = contents.system.parameters
        bound = f"{report.error_bound:.2e} (tol {contents.tol:.2e})"
        lines = {
            "error bound": bound,
            "inputs": listing(input_names(contents.channels)),
            "outputs": listing(contents.outputs),
            "built from": f"{_count(len(report.laplace_points), 'Laplace point')}, "
            f"{_count(report.factorisations, 'factorisation')} and "
            f"{_count(report.solves, 'solve')} in {sum(report.seconds.values()):.2f} s",
        }
        if doubt := contents.system.growth.doubt:
            lines["certified"] = f"False. The bounds are estimates, because {doubt}"
        if space.names:
            lines["error bound"] += f", the worst on a sample of {report.parameter_samples} points"
            ranges = zip(space.names, space.low, space.high, space.default, strict=True)
            lines["parameters"] = ", ".join("{} in [{:g}, {:g}] ({:g})".format(*r) for r in ranges)
        head = (
            f"ReducedModel of rank {self.rank} for {contents.unknowns:,} unknowns, "
            f"up to t = {contents.system.t_end:g}"
        )
        return "\n".join([head, *(f"  {key:12} {text}" for key, text in lines.items())])


def _unchanged(channels: Sequence[Channel]) -> list[Channel]:
    """A model never changes, even if the variables in its functions of time do."""
    kept, labels = as_built(channels)
    for label in labels:
        warnings.warn(
            f"The function for {label} has changed since reduce. The model keeps the signal that "
            "it was built with; to use the new one, give the input a name and pass it in inputs=.",
            stacklevel=3,
        )
    return kept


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
    space = import_with_dolfinx("fem.blocked_space", "load(path, V)", solvers=False).mesh_space(V)
    with space.reading():
        return ReducedModel(*model_file.load(path, space))
