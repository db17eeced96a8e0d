"""Time stepping at its best: backward Euler, SDIRK4 and BDF5, in real arithmetic."""

import sys
import time
from contextlib import ExitStack
from itertools import product, takewhile

import numpy as np
from petsc4py import PETSc
from scipy.interpolate import CubicSpline

from ltmor_dolfinx.linalg.petsc import temporary_options

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
MUMPS = CHOLESKY | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
SDIRK4 = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
BDF5_START = 5  # Whole steps. With fewer, the history would hold the initial state.
BDF5_LEAD, BDF5_HISTORY = 137 / 60, np.array([1 / 5, -5 / 4, 10 / 3, -5, 5])


def solver_choices(plain, rtols):
    """Names, each with a list of options: CG comes once for each tolerance."""
    kind, krylov, incomplete = (
        ("Cholesky", "CG", "ICC") if plain.symmetric else ("LU", "BCGS", "ILU")
    )
    direct = {"ksp_type": "preonly", "pc_type": kind.lower()}
    if plain.dimension < 3:
        orders = ("nd", "metisnd")
        return {f"{kind} ({o})": [direct | {"pc_factor_mat_ordering_type": o}] for o in orders}
    iterative = {"ksp_type": krylov.lower(), "pc_type": incomplete.lower()}
    iterative["ksp_initial_guess_nonzero"] = True
    return {
        f"{krylov} + {incomplete}": [iterative | {"ksp_rtol": rtol} for rtol in rtols],
        "MUMPS": [MUMPS | direct],
    }


def petsc_matrix(rows, symmetric=True):
    matrix = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))
    matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
    return matrix


class Shifted:
    """Solves (shift M + A) x = shift M history + load, and keeps x as the next guess."""

    def __init__(self, plain, shift, options):
        self.ksp = PETSc.KSP().create()
        self.ksp.setOptionsPrefix("peer_")
        self.ksp.setOperators(petsc_matrix(shift * plain.mass + plain.stiffness, plain.symmetric))
        with temporary_options("peer_", options):
            self.ksp.setFromOptions()
            self.ksp.setUp()
        self.mass = petsc_matrix(shift * plain.mass)
        self.x, self.b = self.mass.createVecs()
        self.history = self.x.duplicate()
        self.plain, self.shift = plain, shift

    def move_to(self, shift):
        """Another shift. PETSc keeps the ordering and the symbolic factorisation."""
        rows, matrix = shift * self.plain.mass + self.plain.stiffness, self.ksp.getOperators()[0]
        matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
        matrix.assemble()
        self.mass.scale(shift / self.shift)
        self.shift = shift
        return self

    def __call__(self, history, load, guess=None):
        self.history.array_w[:] = history
        self.mass.mult(self.history, self.b)
        self.b.array_w[:] = self.b.array_r + load
        if guess is not None:
            self.x.array_w[:] = guess
        self.ksp.solve(self.b, self.x)
        if self.ksp.getConvergedReason() < 0:
            raise RuntimeError("A peer's solve did not converge.")
        return self.x.array_r.copy()


class Timed:
    """An iterator that counts only its own seconds, and those up to its first item."""

    def __init__(self, iterator):
        self.iterator, self.seconds, self.first = iterator, 0.0, None

    def __iter__(self):
        return self

    def __next__(self):
        start = time.perf_counter()
        item = next(self.iterator)
        self.seconds += time.perf_counter() - start
        self.first = self.first or self.seconds
        return item


def backward_euler(plain, times, options):
    solve, state = Shifted(plain, 1 / times[0], options), np.zeros(len(plain.constant))
    with ExitStack() as stack:
        updaters = [stack.enter_context(source.updater()) for source in plain.updated]
        coefficients = plain.coefficients(times)
        changes = np.append(True, np.diff(coefficients, axis=0).any(axis=1))
        for t, row, has_changed in zip(times, coefficients, changes, strict=True):
            if has_changed or updaters:
                load = row @ plain.vectors
            for updater in updaters:
                updater.run(t)
                load += updater.vectors()[0][plain.free]
            state = solve(state, load)
            yield state


def graded_lengths(plain, count, levels, hold):
    """Equal steps, but for `levels` of four times shorter ones after the start and each jump.

    Those take the place of `hold` whole steps; more of them make the grading gentler.
    """
    step, lengths = plain.t_end / count, []
    for span in np.diff([*plain.jumps, plain.t_end]):
        steps = round(span / step)
        held = min(hold, steps)
        lengths += [step / 4**levels] * held
        lengths += [step / 4**j for j in range(levels, 0, -1) for _ in range(3 * held)]
        lengths += [step] * (steps - held)
    return np.array(lengths)


def sdirk4(plain, lengths, options):
    solvers, state = {}, np.zeros(len(plain.constant))
    nodes = SDIRK4.sum(axis=1) - 1e-9 * (np.arange(5) == 4)  # The last stays before a jump.
    stage_times = (np.cumsum(lengths) - lengths)[:, None] + np.outer(lengths, nodes)
    coefficients = plain.coefficients(stage_times.ravel()).reshape(len(lengths), 5, -1)
    slopes = np.zeros((5, len(state)))
    for length, step_coefficients in zip(lengths, coefficients, strict=True):
        if length not in solvers and solvers and len(plain.jumps) == 1:  # No length comes back.
            solvers[length] = solvers.popitem()[1].move_to(4 / length)
        elif length not in solvers:
            solvers[length] = Shifted(plain, 4 / length, options)
        for i, row in enumerate(SDIRK4):
            known = state + length * row[:i] @ slopes[:i]
            guess = known + length / 4 * slopes[i - 1]
            stage = solvers[length](known, step_coefficients[i] @ plain.vectors, guess)
            slopes[i] = (stage - known) * (4 / length)
        state = stage
        yield state


def bdf5(plain, lengths, options):
    """For smooth signals: one solve a step, after SDIRK4 has left the initial layer behind."""
    history, progress = [np.zeros(len(plain.constant))], np.cumsum(lengths) / lengths[-1]
    first = np.count_nonzero(progress < BDF5_START + 1e-9)
    for done, state in zip(progress, sdirk4(plain, lengths[:first], options), strict=False):
        if done > len(history) - 1e-9:
            history.append(state)
        yield state
    history, solve = np.array(history[-5:]), Shifted(plain, BDF5_LEAD / lengths[-1], options)
    for n, coefficients in enumerate(plain.coefficients(np.cumsum(lengths))[first:]):
        known, guess = np.roll([BDF5_HISTORY / BDF5_LEAD, [1, -5, 10, -10, 5]], n, axis=1) @ history
        history[n % 5] = state = solve(known, coefficients @ plain.vectors, guess)
        yield state


class DirectSteps:
    """In place of a `Reference` for a loop's solver: the same steps with a factorisation."""

    def __init__(self):
        self.states = None

    def error_of_steps(self, plain, times, changes, scheme):
        if self.states is None:
            (options,) = solver_choices(plain, [])["MUMPS"]
            self.states = np.array(list(backward_euler(plain, times, options)))
        energy, gaps = plain.stiffness + plain.mass / plain.t_end, list(changes) - self.states
        error, size = (np.vdot(a, a @ energy) for a in (gaps, self.states))
        return float(np.sqrt(error / size))


def sampled_loop(plain, options, reference=None, sample=600):
    """The loop's seconds, scaled from its first steps, and there the error of its solver."""
    times = plain.t_end / plain.steps * np.arange(1, min(sample, plain.steps) + 1)
    run, error = Timed(backward_euler(plain, times, options)), 0.0
    if reference is None:
        sum(1 for _ in run)
    else:
        error = reference.error_of_steps(plain, times, run, "backward-euler")
    step = (run.seconds - run.first) / (len(times) - 1)
    return {"seconds": run.first + step * (plain.steps - 1), "step": step}, error


def tuned_loop(plain, reference, tol, sample=600):
    """The fastest solver whose own error is within `tol`."""
    runs = []
    for name, choices in solver_choices(plain, [1e-5, 1e-6, 1e-7, 1e-8, 1e-9]).items():
        for options in choices:
            run, error = sampled_loop(plain, options, reference, sample)
            if error <= tol or "ksp_rtol" not in options:
                method = name + (f", rtol {options['ksp_rtol']:g}" if "ksp_rtol" in options else "")
                runs.append(run | {"method": method, "options": options})
                break
    return min(runs, key=lambda run: run["seconds"])


def sdirk4_outputs(plain, rows, times, count, grading, options):
    """The seconds, and `rows` times u - u0 at `times`, by a spline through the steps."""
    start, lengths = time.perf_counter(), graded_lengths(plain, count, *grading)
    values = [np.zeros(len(rows)), *(rows @ state for state in sdirk4(plain, lengths, options))]
    outputs = CubicSpline(np.append(0, np.cumsum(lengths)), values)(times)
    return time.perf_counter() - start, outputs


def tuned_for_outputs(plain, rows, times, error_of, goal):
    """The arguments of the fastest `sdirk4_outputs` whose error is within `goal`."""
    runs = []
    for (options,), levels, hold in product(
        solver_choices(plain, []).values(), range(3, 8), (1, 2, 3, 4, 6)
    ):
        for count in (4, 6, 8, 11, 16, 22, 32, 45):
            seconds, outputs = sdirk4_outputs(plain, rows, times, count, (levels, hold), options)
            if error_of(outputs) <= goal:
                runs.append((seconds, (count, (levels, hold), options)))
            if runs and seconds >= min(run[0] for run in runs):
                break
    return min(runs, key=lambda run: run[0])[1]


def best_high_order(plain, reference, tol):
    """The fastest scheme, grading and solver, with nearly the fewest steps for `tol`."""
    choices = solver_choices(plain, [1e-8, 1e-7, 1e-6])
    solvers = [(name, options) for name in choices for options in choices[name]]
    if len(plain.constant) < 30_000:  # The first solver searches, and long steps are hard for CG.
        solvers.sort(key=lambda solver: solver[0] != "MUMPS")
    # On the rail and the monoblock, these gradings need the fewest steps of 1 to 7 levels.
    schemes = [(sdirk4, grading) for grading in [(5, 2), (5, 3), (6, 2)]]
    if any(signal and signal.function for signal in plain.signals):
        schemes = [(bdf5, (1, 1)), (bdf5, (2, 1)), (sdirk4, (1, 1))]
    unit, best = 10 if len(plain.jumps) > 1 else 2, {"seconds": np.inf}

    def attempt(scheme, grading, count, options):
        lengths = graded_lengths(plain, count, *grading)
        run = Timed(scheme(plain, lengths, options))
        in_time = takewhile(lambda _: run.seconds <= best["seconds"], run)
        error = reference.error_of_steps(plain, np.cumsum(lengths).clip(max=plain.t_end), in_time)
        if run.seconds > best["seconds"]:  # Cut short: it has lost, whatever its error.
            error = np.inf
        print(f"  {len(lengths)} steps: {run.seconds:.2f} s, error {error:.1e}", file=sys.stderr)
        return {"seconds": run.seconds, "error": error, "steps": len(lengths)}

    search_name, search = solvers[0]
    for scheme, grading in schemes:
        low, high, count, found = 0, None, 20 * len(plain.jumps), None
        while high is None or high - low > max(unit, 0.15 * high):
            result = attempt(scheme, grading, count, search)
            if result["error"] <= tol:
                high, found = count, result
            elif result["seconds"] > best["seconds"]:
                break
            else:
                low = count
            growth = np.clip((result["error"] / tol) ** 0.22, 1.15, 4)
            count = unit * int(
                np.ceil((count * growth if high is None else (low + high) / 2) / unit)
            )
        if found and found["seconds"] < best["seconds"]:
            best, winner = found | {"solver": search_name}, (scheme, grading, high)
    too_slow = set()
    for name, options in solvers[:0:-1]:  # The loosest tolerance of each solver comes first.
        if name in too_slow:
            continue
        result = attempt(*winner, options)
        if result["seconds"] > best["seconds"] and name != search_name:
            too_slow.add(name)
        if result["error"] <= tol and result["seconds"] < best["seconds"]:
            best = result | {"solver": name}
    return best | {
        "method": f"{winner[0].__name__.upper()}, graded, {best['steps']} steps, {best['solver']}"
    }
