"""The problem, as users make it."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

from ..common.checks import AccuracyWarning
from ..common.threads import one_thread
from ..full.statement import Load, Parameter
from ..full.system import FullSystem
from ..linalg.petsc import petsc_scope
from .assembly import check_form
from .checks import check_system, empty_inputs, loads_of, mapping_of, previous_solution, sequence_of
from .from_forms import system_from_forms
from .from_matrices import system_from_matrices


class ParabolicProblem:
    """`m(u', v) + a(u, v) = sum of the loads`, with `u(0) = u0` and Dirichlet data.

    It compiles and assembles at once, on the mesh's communicator. Later changes to the Constants
    and Functions in the forms do not reach it.

    Args:
        m: The mass form, symmetric and positive definite.
        a: The stiffness form. Neither may depend on time.
        loads: `Load`s.
        bcs: `DirichletBC`s, which are constant in time, and `Boundary`s.
        u0: A number, a `Function`, a UFL expression or a function of `x`.
        outputs: By name: a linear form, a `Probe` or a `Flux`.
        parameters: By name: the `Parameter` of a Constant in the forms.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.
        entity_maps: As for `dolfinx.fem.form`.

    Warns:
        AccuracyWarning: If the `Function` given as `u0` stands in a form too, or an input with a
            varying signal is zero everywhere.
    """

    _system: FullSystem

    def __init__(
        self,
        m: Any,
        a: Any,
        *,
        loads: Sequence[Load] = (),
        bcs: Sequence[Any] = (),
        u0: Any = 0.0,
        outputs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        options = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        with one_thread(), petsc_scope(check_form(m, 2, "m").mesh.comm):
            self._system = system_from_forms(
                m,
                a,
                loads=loads_of(loads),
                bcs=sequence_of(bcs, "bcs"),
                u0=u0,
                outputs=mapping_of(outputs, "outputs"),
                parameters=mapping_of(parameters, "parameters", Parameter),
                options=options,
            )
            check_system(self._system)
        named = {"m": m, "a": a} | {f"loads[{i}]": load.L for i, load in enumerate(loads_of(loads))}
        _warn([*previous_solution(u0, named), *empty_inputs(self._system)])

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

        Args:
            M: A SciPy sparse matrix or a 2D array, symmetric and positive definite.
            A: Likewise, of any symmetry.
            loads: `Load`s of vectors.
            u0: A number or a vector.
            outputs: By name: a vector to multiply the solution by.
            parameters: By name: a `Parameter` with `stiffness=` or `mass=`. Its default value is
                the middle of its range, on a log scale if that is wide.
            comm: The ranks that share the work, each of which gives the whole matrices.
                By default every rank works alone.
        """
        if not isinstance(comm, MPI.Intracomm | None):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}.")
        problem = cls.__new__(cls)
        comm = MPI.COMM_SELF if comm is None else comm
        with one_thread(), petsc_scope(comm):
            problem._system = system_from_matrices(
                M,
                A,
                loads=loads_of(loads),
                u0=u0,
                outputs=mapping_of(outputs, "outputs"),
                parameters=mapping_of(parameters, "parameters", Parameter),
                comm=comm,
            )
            check_system(problem._system)
        _warn(empty_inputs(problem._system))
        return problem

    def __repr__(self) -> str:
        system = self._system
        kind = "symmetric" if system.symmetric else "non-symmetric"
        return f"<ParabolicProblem, {kind}, with {system.free.layout.size:,} free unknowns>"


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def system_of(problem: Any) -> FullSystem:
    """The assembled system of an argument that must be a problem."""
    if not isinstance(problem, ParabolicProblem):
        raise TypeError(f"problem must be a ParabolicProblem, not {type(problem).__name__}.")
    return problem._system
