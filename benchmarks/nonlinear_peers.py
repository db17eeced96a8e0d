"""Time stepping for the hot monoblock: a loop of equal steps, and PETSc's adaptive `TS`."""

import time

import numpy as np
import ufl
from dolfinx import fem
from hot_monoblock import FLUX, START, STEPS, T_END
from petsc4py import PETSc
from petsc_peers import SCHEMES, STALE_SHIFT, steps_between
from steppers import MUMPS, petsc_matrix

from ltmor_dolfinx.linalg.petsc import temporary_options

SAMPLE = 300  # Steps of the loop that are timed.
STALE_ITERATIONS = 4  # A Jacobian serves until Newton's method needs so many.


class Equations:
    """The residual, with matrices for the forms that do not hold `T`; and a symmetric Jacobian."""

    def __init__(self, block):
        self.T, self.rate, u = block.T, fem.Function(block.V), ufl.TrialFunction(block.V)
        self.T.x.array[:] = START
        self.shift = fem.Constant(block.V.mesh, 0.0)
        forms, varying = (block.mass(u), block.stiffness(u)), block.radiation
        self.mass, self.stiffness = (fem.assemble_matrix(fem.form(f)).to_scipy() for f in forms)
        self.is_constant = not any(each is self.T for each in forms[0].coefficients())
        if not self.is_constant:
            varying += block.mass(self.rate) + block.stiffness(self.T)
        self.varying = fem.form(varying)
        self.heated, self.water = (
            fem.assemble_vector(fem.form(L)).array for L in (block.heated, START * block.water)
        )
        slope = ufl.derivative(block.radiation, self.T, u)
        self.linearised = fem.form(self.shift * forms[0] + forms[1] + slope)

    def residual(self, field, rate, flux):
        self.T.x.array[:], self.rate.x.array[:] = field, rate
        result = -flux * self.heated - self.water
        fem.assemble_vector(result, self.varying)
        return result + self.mass @ rate + self.stiffness @ field if self.is_constant else result

    def jacobian(self, field, shift):
        self.T.x.array[:], self.shift.value = field, shift
        return fem.assemble_matrix(self.linearised).to_scipy()


def loop_seconds(equations, options):
    """One factorisation, and then one residual and one solve a step."""
    field, start = np.full(len(equations.heated), START), time.perf_counter()
    matrix, ksp = petsc_matrix(equations.jacobian(field, STEPS / T_END)), PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix("peer_")
    with temporary_options("peer_", options):
        ksp.setFromOptions()
        ksp.setUp()
    (change, load), first = matrix.createVecs(), time.perf_counter()
    for _ in range(SAMPLE):
        load.array_w[:] = equations.residual(field, 0 * field, FLUX.values[0])
        ksp.solve(load, change)
        field -= change.array_r
    return first - start + (time.perf_counter() - first) * STEPS / SAMPLE


def adaptive_fields(equations, tolerance, times):
    """The fields at `times` by BDF5, which starts anew at each jump; and the number of steps."""
    jacobian = petsc_matrix(equations.jacobian(START, 1.0))
    state, fields, last_shift = jacobian.createVecRight(), [], np.inf
    between, ts = state.duplicate(), PETSc.TS().create()

    def residual(ts, t, u, rate, result):
        result.array_w[:] = equations.residual(u.array_r, rate.array_r, flux)

    def update(ts, t, u, rate, shift, *_):
        nonlocal last_shift
        is_slow = ts.getSNES().getIterationNumber() == STALE_ITERATIONS
        if is_slow or not 1 / STALE_SHIFT <= last_shift / shift <= STALE_SHIFT:
            rows, last_shift = equations.jacobian(u.array_r, shift), shift
            jacobian.setValuesCSR(rows.indptr, rows.indices, rows.data)
            jacobian.assemble()

    def verdict(snes, iteration, norms):
        """A correction within the tolerance leaves a small share of it."""
        reasons = PETSc.SNES.ConvergedReason
        if iteration and norms[1] < tolerance * norms[0]:
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if iteration > 3 * STALE_ITERATIONS else reasons.ITERATING

    ts.setOptionsPrefix("peer_")
    ts.setIFunction(residual, state.duplicate())
    ts.setIJacobian(update, jacobian)
    ts.setTolerances(tolerance, 0.0)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setMaxSNESFailures(10**6)
    fixed = {"snes_linesearch_type": "basic", "ts_adapt_type": "basic"}
    with temporary_options("peer_", SCHEMES["BDF5"] | MUMPS | fixed):
        ts.setFromOptions()
    ts.getSNES().setConvergenceTest(verdict)
    state.set(START)
    ts.setSolution(state)
    for start, end, flux in zip(FLUX.times, FLUX.times[1:], FLUX.values, strict=False):  # noqa: B007
        for now in steps_between(ts, start, end):
            for t in times[len(fields) : np.searchsorted(times, now)]:
                ts.interpolate(t, between)
                fields.append(between.array_r.copy())
    return np.array(fields), ts.getStepNumber()
