"""Newton's method with a line search, by PETSc's SNES, on real vectors in either build."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..common.checks import Array
from .ranks import Layout

_MOST_ITERATIONS = 60
_SLOW = 0.05  # An iteration that leaves more of the residual takes a new Jacobian.
_NEAR_FLOOR = 1e3  # Within so many roundings, a line search may find no descent.

Map = Callable[[Array], Array]


@dataclass(eq=False)
class _Linearisation:
    """The context of SNES's Jacobian and of its preconditioner, which is an exact solve."""

    times: Map
    solve: Map

    def mult(self, _: object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = self.times(source.array_r.real.copy())

    def apply(self, _: object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = self.solve(source.array_r.real.copy())


def newton(
    layout: Layout,
    residual: Map,
    linearise: Callable[[Array, bool], tuple[Map, Map]],
    rtol: float,
    floor: float,
) -> tuple[Array, bool]:
    """Return the root of a function near 0, or the last iterate; and whether it is a root.

    Args:
        layout: The layout of the vectors.
        residual: The function.
        linearise: From a point to the product with the Jacobian, and the solve with it. Unless
            its second argument is true, an earlier Jacobian may serve.
        rtol: A correction of this share of the root is small enough.
        floor: The norm of the rounding of the function.
    """
    norms, errors = list[float](), list[Exception]()
    context, reasons = _Linearisation(np.copy, np.copy), PETSc.SNES.ConvergedReason

    def guarded(action: Map) -> Map:
        """An error must not pass through PETSc, which would print it and put its own on top."""

        def result(vector: Array) -> Array:
            try:
                return np.nan * vector if errors else action(vector)
            except Exception as error:
                errors.append(error)
                return np.nan * vector

        return result

    def relinearised(point: Array) -> Array:
        is_slow = len(norms) > 1 and norms[-1] > _SLOW * norms[-2]
        context.times, context.solve = map(guarded, linearise(point, is_slow))
        return point

    def function(_: object, point: PETSc.Vec, image: PETSc.Vec) -> None:
        image.array_w[:] = guarded(residual)(point.array_r.real.copy())

    def jacobian(_: object, point: PETSc.Vec, *__: object) -> None:
        guarded(relinearised)(point.array_r.real.copy())

    def verdict(_: object, iteration: int, sizes: tuple[float, float, float]) -> Any:
        size, correction, norm = sizes
        norms.append(norm)
        is_settled = iteration and correction <= rtol * size and norm < norms[0] / 2
        if is_settled or norm <= floor:
            return reasons.CONVERGED_FNORM_ABS
        return reasons.DIVERGED_MAX_IT if iteration >= _MOST_ITERATIONS else reasons.ITERATING

    with ExitStack() as stack:
        shape = [(layout.local_size, layout.size)] * 2
        matrix = PETSc.Mat().createPython(shape, context, layout.comm)
        snes, (root, image) = PETSc.SNES().create(layout.comm), matrix.createVecs()
        ksp = snes.getKSP()
        pc = ksp.getPC()
        for petsc_object in (matrix, root, image, snes, ksp, pc):
            stack.callback(petsc_object.destroy)
        snes.setType("newtonls")
        snes.setFunction(function, image)
        snes.setJacobian(jacobian, matrix)
        snes.setTolerances(stol=0.0, max_it=_MOST_ITERATIONS + 1)
        snes.setConvergenceTest(verdict)
        ksp.setType("preonly")
        pc.setType("python")
        pc.setPythonContext(context)
        root.zeroEntries()
        snes.solve(None, root)
        if errors:
            raise errors[0]
        is_root = snes.getConvergedReason() > 0 or min(norms, default=np.inf) <= _NEAR_FLOOR * floor
        return root.array_r.real.copy(), is_root
