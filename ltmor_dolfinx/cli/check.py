"""`ltmor check`: what is installed, and whether it solves a problem with a closed form."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from slepc4py import SLEPc

from .. import __version__
from ..api.reduce import reduce
from ..fem.problem import ParabolicProblem
from ..fem.versions import has_adios2
from ..full.statement import Load, Probe

_LIMIT = 1e-5  # Above the error of the mesh, and below that of any broken part.


def self_check() -> int:
    """Print the findings on the first rank, and return the exit code."""
    comm = MPI.COMM_WORLD
    packages = ("mumps", "superlu_dist", "hypre")
    library = " ".join(MPI.Get_library_version().splitlines()[0].split())
    findings = {
        "ltmor_dolfinx": __version__,
        "DOLFINx": dolfinx.__version__,
        "PETSc, SLEPc": ", ".join(".".join(map(str, m.Sys.getVersion())) for m in (PETSc, SLEPc)),
        "scalar type": np.dtype(PETSc.ScalarType).name,
        "MPI": f"{library}; {comm.size} rank(s)",
        "solvers": ", ".join(["petsc", "gamg", *filter(PETSc.Sys.hasExternalPackage, packages)]),
        "ADIOS2": "yes" if has_adios2() else "no, so fields go to .xdmf and not to .bp",
    }
    if comm.rank == 0:
        print("\n".join(f"{name:14} {text}" for name, text in findings.items()), flush=True)
    rank, bound, error = _heated_bar(comm)
    passed = error < _LIMIT
    if comm.rank == 0:
        print(f"{'heated bar':14} rank {rank}, bound {bound:.1e}, {error:.1e} from the closed form")
        print("OK" if passed else f"FAILED: that is over {_LIMIT:g}; reinstall DOLFINx and NumPy.")
    return 0 if passed else 1


def _heated_bar(comm: MPI.Intracomm) -> tuple[int, float, float]:
    """`u' = u_xx + 1` on (0, 1), zero at the ends and at the start."""
    bar = mesh.create_unit_interval(comm, 64)
    space = fem.functionspace(bar, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
    problem = ParabolicProblem(
        ufl.inner(u, v) * ufl.dx,
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        loads=[Load(ufl.inner(1.0, v) * ufl.dx)],
        bcs=[fem.dirichletbc(dolfinx.default_scalar_type(0), ends, space)],
        outputs={"middle": Probe(0.5)},
    )
    model = reduce(problem, 1.0, tol=1e-7, progress=False)
    solution = model.solve(np.linspace(0.02, 1, 50))
    waves = np.pi * np.arange(1, 100, 2)
    series = np.exp(-np.outer(solution.times, waves**2)) @ (4 * np.sin(waves / 2) / waves**3)
    error = np.abs(solution.outputs["middle"] - (1 / 8 - series)).max() * 8
    return model.rank, solution.error_bound, float(error)
