"""What a PETSc user would reach for: adaptive steps by `TS`, and the exponential by `MFN`."""

import sys

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc
from steppers import CHOLESKY, MUMPS, Shifted, Timed, petsc_matrix

from ltmor_dolfinx.linalg.petsc import temporary_options

# Of BDF4 and 5, ARKIMEX 4 and Rosenbrock-W, the first wins on large problems, the second on small.
SCHEMES = {
    "BDF5": {"ts_type": "bdf", "ts_bdf_order": 5},
    "ARKIMEX 4": {"ts_type": "arkimex", "ts_arkimex_type": 4, "ts_arkimex_fully_implicit": True},
}
SMALL = 10_000  # Unknowns.
NESTED = CHOLESKY | {"pc_factor_mat_ordering_type": "nd"}
STALE_SHIFT = 1.5  # A preconditioner serves until the step has changed by this factor.
EXPONENTIALS = 20  # Equal steps after each jump.


def spans(plain):
    return zip(plain.jumps, [*plain.jumps[1:], plain.t_end], strict=True)


def steps_between(ts, start, end):
    """Starts a `TS` anew, and yields the time after each of its steps."""
    ts.setTime(start)
    ts.setMaxTime(end)
    ts.setTimeStep(1e-5 * (end - start))
    ts.restartStep()
    while ts.getTime() < end * (1 - 1e-12):
        ts.step()
        yield ts.getTime()


def adaptive_steps(plain, options, tolerance, scale):
    """Yields each time and state. It starts anew at each jump, which no controller should cross."""
    mass, stiffness = petsc_matrix(plain.mass), petsc_matrix(plain.stiffness)
    jacobian, lagged = (petsc_matrix(plain.mass + plain.stiffness) for _ in range(2))
    state, shifts = mass.createVecRight(), {jacobian.handle: np.inf, lagged.handle: np.inf}

    def residual(ts, t, u, rate, result):
        mass.mult(rate, result)
        stiffness.multAdd(u, result, result)
        inside = np.array([min(t, end * (1 - 1e-12))])
        result.array[:] -= plain.coefficients(inside)[0] @ plain.vectors

    def update(ts, t, u, rate, shift, *_):
        for matrix, slack in ((jacobian, 1), (lagged, STALE_SHIFT)):
            if not 1 / slack <= shifts[matrix.handle] / shift <= slack:
                shifts[matrix.handle] = shift
                matrix.zeroEntries()
                for factor, term in ((1, stiffness), (shift, mass)):
                    matrix.axpy(factor, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    ts = PETSc.TS().create()
    ts.setOptionsPrefix("peer_")
    ts.setIFunction(residual, state.duplicate())
    ts.setIJacobian(update, jacobian, lagged)
    ts.setTolerances(tolerance, tolerance * scale)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    fixed = {"snes_type": "ksponly", "ksp_type": "cg", "ksp_rtol": 1e-4, "ts_adapt_type": "basic"}
    with temporary_options("peer_", options | fixed):
        ts.setFromOptions()
    ts.setSolution(state)
    for start, end in spans(plain):
        for t in steps_between(ts, start, end):
            yield t, state.array_r.copy()


class Resolvent:
    """`Z = (shift M + A)^-1 shift M`, whose Krylov spaces do not feel the stiffness."""

    def __init__(self, solve):
        self.solve = solve

    def mult(self, _, x, y):
        y.array_w[:] = self.solve(x.array_r, 0)


def exponential_of_resolvent(shift_times_step):
    """`exp(-step M^-1 A)` as a function of `Z`."""
    exponent, exp, whole = (SLEPc.FN().create() for _ in range(3))
    exponent.setType("rational")
    exponent.setRationalNumerator([shift_times_step, -shift_times_step])
    exponent.setRationalDenominator([1.0, 0.0])
    exp.setType("exp")
    whole.setType("combine")
    whole.setCombineChildren(SLEPc.FN.CombineType.COMPOSE, exponent, exp)
    return whole


def exponential_steps(plain, options, tolerance, width):
    """For inputs that are constant between equally spaced jumps: the decay to each steady state."""
    step, size = plain.t_end / len(plain.jumps) / EXPONENTIALS, len(plain.constant)
    solve, state = Shifted(plain, 1e-12 / plain.t_end, options), np.zeros(size)
    steady = np.array([solve(state, vector) for vector in plain.vectors])
    resolvent = PETSc.Mat().createPython((size, size), Resolvent(solve.move_to(5 / step)))
    resolvent.setUp()
    mfn, (gap, decayed) = SLEPc.MFN().create(), resolvent.createVecs()
    mfn.setOperator(resolvent)
    mfn.setFN(exponential_of_resolvent(5.0))
    mfn.setDimensions(width)
    mfn.setTolerances(tolerance)
    for start, end in spans(plain):
        goal = plain.coefficients(np.array([(start + end) / 2]))[0] @ steady
        for t in np.linspace(start, end, EXPONENTIALS + 1)[1:]:
            gap.array_w[:] = state - goal
            mfn.solve(gap, decayed)
            state = goal + decayed.array_r
            yield t, state


def measured(plain, reference, steps):
    run = Timed(steps)
    times, states = zip(*run, strict=True)
    error = reference.error_of_steps(plain, np.clip(times, 0, plain.t_end), states)
    print(f"  {len(times)} steps: {run.seconds:.2f} s, error {error:.1e}", file=sys.stderr)
    return {"seconds": run.seconds, "error": error, "steps": len(times)}


def best_adaptive(plain, reference, tol):
    """With the controller's tolerance tuned until the error is a little below `tol`."""
    exact = reference.model.solve(np.linspace(0, plain.t_end, 101))
    scale = max(np.abs(exact.array(i) - plain.initial).max() for i in range(101))
    name = "BDF5" if len(plain.constant) > SMALL else "ARKIMEX 4"
    solver = {"pc_type": "icc"} if plain.dimension == 3 else NESTED
    tolerance, runs = tol / 6, []
    while not (passed := [run for run in runs if run["error"] <= tol]) or (
        len(runs) < 3 and runs[-1]["error"] < tol / 2
    ):
        steps = adaptive_steps(plain, SCHEMES[name] | solver, tolerance, scale)
        runs.append(measured(plain, reference, steps))
        tolerance *= 0.7 * tol / runs[-1]["error"]
    best = min(passed, key=lambda run: run["seconds"])
    return best | {"method": f"{name}, {best['steps']} steps"}


def best_exponential(plain, reference, tol):
    """The fastest width and tolerance that reach `tol`; None if an input varies smoothly."""
    if any(signal and signal.function for signal in plain.signals):
        return None
    runs, solver = [], MUMPS if plain.dimension == 3 else NESTED
    for width, tolerance in [(3, tol), (4, 10 * tol), (4, tol), (6, tol), (10, tol / 100)]:
        if width < 10 or not runs:
            run = measured(plain, reference, exponential_steps(plain, solver, tolerance, width))
            runs += [run | {"method": f"{run['steps']} steps, width {width}"}] * (
                run["error"] <= tol
            )
    return min(runs, key=lambda run: run["seconds"])
