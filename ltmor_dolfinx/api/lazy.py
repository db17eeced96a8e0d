"""Importing the parts that need DOLFINx, and saying how to get it when it is missing."""

import platform
import sys
from importlib import import_module
from types import ModuleType

# MPI comes first: the DOLFINx wheels find their libraries through it.
_FIELDS = ("mpi4py.MPI", "dolfinx")
_SOLVERS = ("petsc4py.PETSc", "slepc4py.SLEPc")
_OTHER_WAYS = "use its environment.yml or its Docker image"


def import_with_dolfinx(module: str, user: str, *, solvers: bool = True) -> ModuleType:
    """A module of this package that needs DOLFINx, on behalf of the public name `user`."""
    for name in _FIELDS + _SOLVERS * solvers:
        try:
            import_module(name)
        except (ImportError, RuntimeError) as error:
            needs = "DOLFINx" + " with PETSc and SLEPc" * solvers
            raise ImportError(
                f"{user} needs {needs}, but {name} did not import ({error}). {_remedy(name)}"
            ) from error
    import_module("..fem.versions", __package__).refuse_unsupported(user, solvers)
    return import_module(f"..{module}", __package__)


def _remedy(missing: str) -> str:
    if missing in _SOLVERS:
        package = missing.partition(".")[0]
        return f"Install {package} from where your DOLFINx came, as with apt or conda."
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return f"Its wheels are for Linux on x86-64; in ltmor_dolfinx's checkout, {_OTHER_WAYS}."
    install = "run pip install '.[complex]' in the checkout of ltmor_dolfinx"
    if sys.version_info < (3, 12):
        install += f" under Python 3.12 or later (this is {platform.python_version()})"
    return f"To get it, {install}; or {_OTHER_WAYS}."
