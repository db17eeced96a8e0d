"""The problem, as users make it."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn, Self

from mpi4py import MPI

import ufl

from ..common.checks import AccuracyWarning, listing
from ..common.threads import one_thread
from ..full.admission.admit import admitted, doubtful_forms, require_schedules_allowed
from ..full.statement import Load, Parameter
from ..full.steady import from_steady_state, marked_steady
from ..full.system.full_system import FullSystem
from ..linalg.petsc import petsc_scope
from ..rom.equation import HEAT, WAVE, Equation
from .checks.arguments import (
    empty_inputs,
    is_steady,
    loads_of,
    mapping_of,
    previous_solution,
    sequence_of,
)
from .checks.forms import space_of
from .from_forms import Stated
from .from_step import Step, step_of
from .matrices.from_matrices import labelled_matrices, system_from_matrices
from .matrices.given import communicator
from .symbolic.blocks import joined
from .with_unknown import with_unknown


class Problem:
    """The base of `ParabolicProblem` and `WaveProblem`, which assembles and checks them."""

    _system: FullSystem

    def _assemble(
        self,
        equation: Equation,
        forms: dict[str, Any],
        initial: dict[str, Any],
        options: dict[str, Any],
        bcs: Any,
        unknown: Any = None,
        step: Step | None = None,
        **parts: Any,
    ) -> None:
        forms = {name: joined(form) for name, form in forms.items()}
        space, parts["bcs"] = space_of(forms), sequence_of(bcs, "bcs")
        given = parts["constraints"]
        parts["constraints"] = (
            given if isinstance(given, list | tuple) else [given] * (given is not None)
        )
        stated = Stated(equation, space, forms, initial, parts, options)
        with one_thread(), petsc_scope(space.comm):
            if unknown is None:
                self._take(stated.system(), initial)
            else:
                stated, system = with_unknown(stated, unknown, step)
                self._take(system, initial)
        loads = {f"loads[{i}]": load.L for i, load in enumerate(stated.parts["loads"])}
        named = stated.forms | loads
        self._warn(doubt for pair in initial.items() for doubt in previous_solution(*pair, named))

    @classmethod
    def _of_matrices(
        cls,
        equation: Equation,
        matrices: dict[str, Any],
        initial: dict[str, Any],
        comm: MPI.Intracomm | None,
        **parts: Any,
    ) -> Self:
        if not isinstance(comm, MPI.Intracomm | None):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}.")
        problem = cls.__new__(cls)
        given = [matrix for _, matrix in labelled_matrices(matrices, parts["parameters"])]
        given += [*initial.values(), *parts["outputs"].values(), *(f.L for f in parts["loads"])]
        comm = communicator(comm, given)
        with one_thread(), petsc_scope(comm):
            system, caveats = system_from_matrices(
                equation, matrices, initial=initial, comm=comm, **parts
            )
            problem._take(admitted(system), initial)
        problem._warn(caveats)
        return problem

    def _take(self, system: FullSystem, initial: dict[str, Any]) -> None:
        require_schedules_allowed(system, system.parameters.signals)
        if is_steady("u0", initial["u0"]):  # A nonlinear system has been made at that state.
            system = marked_steady(system) if system.nonlinear else from_steady_state(system)
        self._system = system

    def _warn(self, caveats: Iterable[str]) -> None:
        for message in [*caveats, *empty_inputs(self._system), *doubtful_forms(self._system)]:
            warnings.warn(message, AccuracyWarning, stacklevel=4)


class ParabolicProblem(Problem):
    """A heat problem: `m(u', v) + a(u, v) = sum of the loads`, from `u0`, with Dirichlet data.

    It compiles and assembles at once, on the mesh's communicator. Later changes to the Constants
    and Functions in the forms do not reach it.

    Args:
        m: The mass form. It may vanish on some cells or fields, and need not be symmetric.
            With `a` it may make a saddle point, as in Stokes's and Biot's equations.
        a: The stiffness form. Only a `Parameter` in it may vary in time. Both may be on a
            `ufl.MixedFunctionSpace`, or be lists of blocks.
        unknown: For a nonlinear problem, a `Function` on the space that stands for the solution
            in the coefficients of `m` and `a`, and in the loads. Its own values do not matter.
        loads: `Load`s.
        bcs: `DirichletBC`s, which are constant in time, and `Boundary`s.
        constraints: A finalised `dolfinx_mpc.MultiPointConstraint`; for blocks, a list of those.
        u0: A number, a `Function`, a UFL expression or a function of `x`; for blocks, a list of
            those. `"steady"` is the steady state of the data at t = 0.
        outputs: By name: a linear form, a `Probe`, a `Flux` or a `Max`.
        parameters: By name: the `Parameter` of a Constant in the forms.
        form_compiler_options: Passed on to `dolfinx.fem.form`.
        jit_options: Passed on to `dolfinx.fem.form`.
        entity_maps: For sub-meshes. They are passed on to `dolfinx.fem.form`.

    Warns:
        AccuracyWarning: If the `Function` given as `u0` stands in a form too, if an input with a
            varying signal is zero everywhere, or if `u0` breaks the `constraints`.
    """

    def __init__(
        self,
        m: Any,
        a: Any,
        *,
        unknown: Any = None,
        loads: Sequence[Load] = (),
        bcs: Sequence[Any] = (),
        constraints: Any = None,
        u0: Any = 0.0,
        outputs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        options = _options(form_compiler_options, jit_options, entity_maps)
        self._assemble(
            HEAT,
            {"m": m, "a": a},
            {"u0": u0},
            options,
            bcs,
            unknown,
            constraints=constraints,
            **_parts(loads, outputs, parameters),
        )

    @classmethod
    def from_step(
        cls,
        F: Any,
        unknown: Any,
        previous: Any,
        dt: Any,
        *,
        update: Callable[[float], Any] | None = None,
        bcs: Sequence[Any] = (),
        constraints: Any = None,
        outputs: Mapping[str, Any] | None = None,
        loads: Sequence[Load] = (),
        parameters: Mapping[str, Parameter] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> "ParabolicProblem":
        """The equation that a time loop's own form tends to as its step goes to 0.

        A linear form gives a linear problem, with its proof. The values of the Constants and
        Functions are left as they are.

        Args:
            F: The form of one step of backward Euler or the theta method, perhaps with lagged
                coefficients. It may be divided or multiplied by `dt`. For `a` and `L`, give
                `a - L`.
            unknown: The `Function` or the `TrialFunction` that the step solves for; for blocks, a
                list of those.
            previous: The `Function` of the last step, or a list of those. It holds the start.
            dt: The `dolfinx.fem.Constant` that is the length of the step.
            update: A function of `t` that sets what the loop sets: sources, coefficients and
                Dirichlet values. It is called for times in any order.
            bcs: `DirichletBC`s and `Boundary`s.
            constraints: A finalised `dolfinx_mpc.MultiPointConstraint`, or a list of those.
            outputs: By name: a linear form, a `Probe`, a `Flux` or a `Max`.
            loads: Further `Load`s, with no factor `dt`. Give an input here to name it.
            parameters: By name: the `Parameter` of a Constant in a linear form.
            form_compiler_options: Passed on to `dolfinx.fem.form`.
            jit_options: Passed on to `dolfinx.fem.form`.
            entity_maps: For sub-meshes. They are passed on to `dolfinx.fem.form`.

        Raises:
            ValueError: If the form has no limit that is of first order in time.
        """
        options = _options(form_compiler_options, jit_options, entity_maps)
        step = step_of(F, unknown, previous, dt, update, sequence_of(bcs, "bcs"), options)
        problem, parts = cls.__new__(cls), _parts(loads, outputs, parameters)
        parts |= {"loads": [*parts["loads"], step.load], "constraints": constraints}
        forms, initial = {"m": step.mass, "a": ufl.Form([])}, {"u0": step.start}
        problem._assemble(HEAT, forms, initial, options, step.bcs, step.unknowns, step, **parts)
        return problem

    @classmethod
    def from_matrices(
        cls,
        M: Any,
        A: Any,
        *,
        loads: Sequence[Load] = (),
        u0: Any = 0.0,
        outputs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> "ParabolicProblem":
        """The problem `M u' + A u = sum of the loads`.

        Any matrix or vector may be PETSc's. If the matrices are distributed, no rank ever holds a
        whole one, and `Solution.array` gives the rows that each rank owns.

        Args:
            M: A SciPy sparse matrix or a 2D array; None for the identity.
            A: Such a matrix too. For `E x' = A x`, negate it.
            loads: `Load`s of vectors, or of matrices with a column for each signal.
            u0: A number, a vector or `"steady"`.
            outputs: By name: a vector to multiply the solution by, or a matrix with a row for
                each component.
            parameters: By name: a `Parameter` with `stiffness=` or `mass=`. Its default value is
                the middle of its range, on a log scale if that is wide.
            comm: The ranks that share the work. By default every rank works alone, or all work
                together if something is distributed. Each rank gives the same whole arrays.

        Warns:
            AccuracyWarning: If a matrix looks like one triangle of a symmetric one.
        """
        parts = _parts(loads, outputs, parameters)
        return cls._of_matrices(HEAT, {"mass": M, "stiffness": A}, {"u0": u0}, comm, **parts)

    def __repr__(self) -> str:
        system = self._system
        kind = "symmetric" if system.operators.symmetric else "non-symmetric"
        kind = "nonlinear" if system.nonlinear else kind
        return f"<ParabolicProblem, {kind}, with {system.free.layout.size:,} free unknowns>"


class WaveProblem(Problem):
    """A wave: `m(u'', v) + damping(u', v) + a(u, v) = sum of the loads`, from `u0` and `v0`.

    It compiles and assembles at once, and takes its other arguments, as a `ParabolicProblem` does.

    Args:
        m: The mass form. It may vanish on some fields, or be singular in any other way.
        a: The stiffness form. A body may be free, and a field without mass may have a negative
            stiffness. If `a` or `m` is not symmetric, the errors are estimated.
        damping: A form such as `alpha * m + beta * a`, an absorbing boundary, or the skew form of
            a rotor.
        loads: `Load`s.
        bcs: `DirichletBC`s and `Boundary`s. Their values must start from those of `u0`, and must
            not jump, unless they have neither mass nor damping, as a voltage has not.
        constraints: A finalised `dolfinx_mpc.MultiPointConstraint`; for blocks, a list of those.
        u0: The initial displacement: a number, a `Function`, a UFL expression or a function of `x`;
            for blocks, a list of those. `"steady"` is the static state under the data at t = 0.
        v0: The initial velocity: a number, a `Function`, a UFL expression or a function of `x`;
            for blocks, a list of those.
        outputs: By name: a linear form, a `Probe`, a `Max`, or a `Flux` for a support's reaction.
        parameters: By name: the `Parameter` of a Constant in the forms.
        form_compiler_options: Passed on to `dolfinx.fem.form`.
        jit_options: Passed on to `dolfinx.fem.form`.
        entity_maps: For sub-meshes. They are passed on to `dolfinx.fem.form`.
        refused: Any other keyword is refused; `unknown=` because a wave must be linear.

    Warns:
        AccuracyWarning: If an input has no effect, `u0` stands in a form, or `m` and `a` seem
            to be swapped.
    """

    def __init__(
        self,
        m: Any,
        a: Any,
        *,
        damping: Any = None,
        loads: Sequence[Load] = (),
        bcs: Sequence[Any] = (),
        constraints: Any = None,
        u0: Any = 0.0,
        v0: Any = 0.0,
        outputs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        **refused: NoReturn,
    ) -> None:
        if "unknown" in refused:
            raise TypeError(
                "A nonlinear wave is not supported: only a ParabolicProblem takes unknown=. "
                "Linearise it about a typical state, or use a time loop."
            )
        if refused:
            raise TypeError(f"WaveProblem got an unexpected keyword argument {listing(refused)}.")
        options = _options(form_compiler_options, jit_options, entity_maps)
        forms = {"m": m, "a": a, "damping": ufl.Form([]) if damping is None else damping}
        parts = _parts(loads, outputs, parameters)
        self._assemble(
            WAVE, forms, {"u0": u0, "v0": v0}, options, bcs, constraints=constraints, **parts
        )

    @classmethod
    def from_matrices(
        cls,
        M: Any,
        A: Any,
        *,
        damping: Any = None,
        loads: Sequence[Load] = (),
        u0: Any = 0.0,
        v0: Any = 0.0,
        outputs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> "WaveProblem":
        """The problem `M u'' + damping u' + A u = sum of the loads`.

        Any matrix or vector may be PETSc's, as for `ParabolicProblem.from_matrices`.

        Args:
            M: A SciPy sparse matrix or a 2D array, which may be singular; None for the identity.
            A: The stiffness. If it or `M` is not symmetric, the errors are estimated.
            damping: The damping, with any gyroscopic part.
            loads: `Load`s of vectors, or of matrices with a column for each signal.
            u0: The initial displacement: a number, a vector or `"steady"`.
            v0: The initial velocity: a number or a vector.
            outputs: By name: a vector to multiply the solution by, or a matrix with a row for
                each component.
            parameters: By name: a `Parameter` with `stiffness=`, `mass=` or `damping=`.
            comm: The ranks that share the work. By default every rank works alone, or all work
                together if something is distributed. Each rank gives the same whole arrays.
        """
        matrices = {"mass": M, "stiffness": A, "damping": damping}
        parts = _parts(loads, outputs, parameters)
        return cls._of_matrices(WAVE, matrices, {"u0": u0, "v0": v0}, comm, **parts)

    def __repr__(self) -> str:
        return f"<WaveProblem with {self._system.free.layout.size:,} free unknowns>"


def _options(*values: Any) -> dict[str, Any]:
    return dict(zip(("form_compiler_options", "jit_options", "entity_maps"), values, strict=True))


def _parts(loads: Any, outputs: Any, parameters: Any) -> dict[str, Any]:
    return {
        "loads": loads_of(loads),
        "outputs": mapping_of(outputs, "outputs"),
        "parameters": mapping_of(parameters, "parameters", Parameter),
    }


def system_of(problem: Any) -> FullSystem:
    """The assembled system of an argument that must be a problem."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a ParabolicProblem or a WaveProblem, not {type(problem).__name__}."
        )
    return problem._system
