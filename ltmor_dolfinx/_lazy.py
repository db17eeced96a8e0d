"""Importing the parts that need DOLFINx, and saying how to get it when it is missing."""

from importlib import import_module
from types import ModuleType

# MPI comes first: the DOLFINx wheels find their libraries through it.
_NEEDED = ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc")


def import_with_dolfinx(module: str, user: str) -> ModuleType:
    """A module of this package that needs DOLFINx, on behalf of the public name `user`."""
    for name in _NEEDED:
        try:
            import_module(name)
        except (ImportError, RuntimeError) as error:
            raise ImportError(
                f"{user} needs DOLFINx 0.11 with PETSc and SLEPc, but {name} did not import "
                f"({error}). On Linux with Python 3.12 or later, run pip install '.[complex]' in "
                "the checkout of ltmor_dolfinx; or use its environment.yml or its Docker image."
            ) from error
    return import_module(f"{__package__}.{module}")
