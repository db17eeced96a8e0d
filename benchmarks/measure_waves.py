"""One measurement on a wave problem, in a process of its own, as in `measure.py`."""

import itertools
import json
import sys
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse
import wave_peers
import wave_problems
from measure import all_coefficients, answer, gibibytes, timed
from wave_peers import PlainWave

import ltmor_dolfinx as ltmor

TOL = 1e-4
CHECKS = 50  # Times at which the errors are taken.
MOST_MODES = 700


def problem(name, arguments):
    benchmark = getattr(wave_problems, name)(*arguments)
    return benchmark, PlainWave(benchmark), wave_problems.RAYLEIGH[name]


class Truth:
    """The displacements and velocities of a model with a hundredth of the tolerance."""

    def __init__(self, plain, stated, free=slice(None)):
        self.plain, self.times = plain, plain.t_end * np.arange(1, CHECKS + 1) / CHECKS
        with warnings.catch_warnings(action="ignore"):  # Small components may fall short of it.
            model = ltmor.reduce(stated, plain.t_end, tol=TOL / 100, output_tol=np.inf)
            self.fields = self.of(model.solve(self.times), free)

    @staticmethod
    def of(solution, free):
        runs = solution, solution.derivative()
        return [np.array([run.array(i)[free] for i in range(CHECKS)]) for run in runs]

    def error(self, u, v):
        errors = self.plain.norms(u - self.fields[0], v - self.fields[1])
        return float(errors.max() / self.plain.norms(*self.fields).max())


def ours(name, arguments=()):
    """`reduce`, and `solve` at every step time."""
    benchmark = getattr(wave_problems, name)(*arguments)
    with warnings.catch_warnings(action="ignore"):  # The bound says whether it gave up.
        seconds, (model, solution) = timed(lambda: answer(benchmark, tol=TOL))
        further = timed(lambda: all_coefficients(model, benchmark.times))[0]
    sizes = {"rank": model.rank, "space": model.report.trial_dimension, "memory": gibibytes()}
    return {"seconds": seconds, "solve": further, "bound": solution.error_bound} | sizes


def scaled(steps, total, sample):
    """The seconds of a loop, from its set-up and a sample of its steps."""
    set_up = timed(lambda: next(steps))[0]
    return (
        set_up + timed(lambda: sum(1 for _ in itertools.islice(steps, sample)))[0] * total / sample
    )


def newmark(name, arguments=()):
    benchmark, plain, _ = problem(name, arguments)
    sample = 600 if name == "ricker" else 100
    return {"seconds": scaled(wave_peers.newmark(plain, benchmark.steps), benchmark.steps, sample)}


def leapfrog(name, steps, arguments=()):
    _, plain, rayleigh = problem(name, arguments)
    sample = 4000 if name == "ricker" else 400
    return {
        "seconds": scaled(wave_peers.leapfrog(plain, steps, rayleigh, sample + 1), steps, sample)
    }


def modal(name, count, arguments=()):
    benchmark, plain, rayleigh = problem(name, arguments)

    def run():
        modes = wave_peers.lowest_modes(plain, count)
        return wave_peers.superposed(plain, modes, count, benchmark.times, rayleigh)

    return {"seconds": timed(run)[0]}


def leapfrog_error(plain, truth, steps, rayleigh):
    """Its velocity at a step is the mean of those before and after."""
    u, v, every = [], [], steps // CHECKS
    for n, (field, velocity) in enumerate(
        wave_peers.leapfrog(plain, steps, rayleigh, steps + 1), 1
    ):
        if n % every == 0:
            u.append(field.copy())
            v.append(velocity / 2)
        elif n % every == 1 and v:
            v[-1] += velocity / 2
    return truth.error(np.array(u), np.array(v))


def tune(name, arguments=()):
    """Our true error, and the least work at which each peer is within the tolerance."""
    benchmark, plain, rayleigh = problem(name, arguments)
    truth = Truth(plain, benchmark.problem, plain.free)
    model = ltmor.reduce(benchmark.problem, plain.t_end, tol=TOL)
    result = {"error": truth.error(*Truth.of(model.solve(truth.times), plain.free))}

    # The modes are found once, and each count takes the first of them.
    picks = np.searchsorted(benchmark.times, truth.times * (1 - 1e-12))
    for most in (20, 80, 260, MOST_MODES):
        modes = wave_peers.lowest_modes(plain, most)
        for count in np.unique(np.geomspace(2, most, 60).astype(int)).tolist():
            shapes, u, v = wave_peers.superposed(plain, modes, count, benchmark.times, rayleigh)
            result["modal"] = {
                "count": count,
                "error": truth.error(u[picks] @ shapes, v[picks] @ shapes),
            }
            if result["modal"]["error"] <= TOL:
                break
        if result["modal"]["error"] <= TOL:
            break

    steps = wave_peers.stable_steps(plain, rayleigh)
    result["leapfrog"] = {"steps": steps, "error": None, "lumping": None}
    if not any(rayleigh):  # Else it is stable only with far more steps than its error asks for.
        lumped = ltmor.WaveProblem.from_matrices(
            scipy.sparse.diags_array(plain.lumped),
            plain.A,
            loads=[ltmor.Load(plain.load, plain.source.signal.function)],
        )
        own = Truth(plain, lumped)
        steps = CHECKS * (4 * steps // CHECKS)
        for margin in (1.0, 1.02):  # Its error is of second order.
            factor = margin * np.sqrt(leapfrog_error(plain, own, steps, rayleigh) / TOL)
            steps = CHECKS * int(np.ceil(factor * steps / CHECKS))
        error = leapfrog_error(plain, own, steps, rayleigh)
        result["leapfrog"] = {"steps": steps, "error": error, "lumping": truth.error(*own.fields)}
    return result


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
