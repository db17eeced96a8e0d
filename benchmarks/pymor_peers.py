"""pyMOR, set up as well as we know how."""

import itertools
import time

import numpy as np
import scipy.linalg
import scipy.signal
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.algorithms.greedy import RBSurrogate
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parallel.dummy import dummy_pool
from pymor.parameters.functionals import (
    ExpressionParameterFunctional,
    GenericParameterFunctional,
    ProjectionParameterFunctional,
)
from pymor.reductors.basic import InstationaryRBReductor
from pymor.reductors.parabolic import ParabolicRBReductor
from steppers import MUMPS, Shifted

import ltmor_dolfinx as ltmor

set_log_levels({"pymor": "ERROR"})
SOLVER = ScipySpSolveSolver(permc_spec="MMD_AT_PLUS_A")


def operator(rows):
    return NumpyMatrixOperator(rows.tocsc(), solver=SOLVER)


def gap(basis, coefficients, exact, plain, energy):
    """The relative error of `coefficients @ basis` as u - u0, against an ltmor solution."""
    fields = np.vstack([exact._basis.fields[1:, plain.free], basis])
    (orthonormal, triangle), own = np.linalg.qr(fields.T), exact._coefficients[:, 1:]
    gram = orthonormal.T @ (energy @ orthonormal)
    error, size = (np.hstack([own, -f * coefficients]) @ triangle.T for f in (1, 0))
    return float(np.sqrt(np.vdot(error @ gram, error) / np.vdot(size @ gram, size)))


def hand_tuned(plain, benchmark, exact, energy, tol):
    """The shift and the fewest vectors that reach `tol`. The search is not charged to pyMOR."""
    step, best = plain.t_end / plain.steps, (80, benchmark.shift)
    signal = plain.coefficients(benchmark.times)[:, 0] * (benchmark.times > 0)
    for shift in benchmark.shift * np.array([1 / 3, 1, 3, 10]):
        solve, basis = Shifted(plain, shift, MUMPS), np.zeros((0, len(plain.constant)))
        vector = solve(0 * plain.constant, plain.vectors[0])
        while len(basis) < best[0]:
            for _ in range(3):
                vector -= (basis @ vector) @ basis
            basis = np.vstack([basis, vector / np.linalg.norm(vector)])
            small = [basis @ (matrix @ basis.T) for matrix in (plain.stiffness, plain.mass)]
            rates, shapes = scipy.linalg.eigh(*small)
            gains = step * shapes.T @ (basis @ plain.vectors[0])
            modes = [
                scipy.signal.lfilter([g], [1 + step * r, -1], signal)
                for g, r in zip(gains, rates, strict=True)
            ]
            if (len(basis) < 12 or len(basis) % 2 == 0) and gap(
                basis, (shapes @ modes).T, exact, plain, energy
            ) <= tol:
                best = (len(basis), shift)
            vector = solve(basis[-1], 0)
    return best


def krylov(plain, benchmark, reference, tol):
    """Shift-and-invert Krylov vectors from one LU, then pyMOR's own time stepping. No bound."""
    exact = reference.model.solve(benchmark.times, scheme="backward-euler")
    energy = plain.stiffness + plain.mass / plain.t_end
    count, shift = hand_tuned(plain, benchmark, exact, energy, tol)
    mass, stiffness = operator(plain.mass), operator(plain.stiffness)
    load, signal = (
        mass.source.from_numpy(plain.vectors.T),
        plain.coefficients(benchmark.times)[:, 0],
    )
    scale = plain.steps / plain.t_end
    factor = GenericParameterFunctional(lambda mu: signal[round(mu["t"].item() * scale)], {"t": 1})
    rhs = (
        VectorOperator(load)
        if plain.signals == [None]
        else LincombOperator([VectorOperator(load)], [factor])
    )
    stepper = ImplicitEulerTimeStepper(plain.steps)
    full = InstationaryModel(plain.t_end, mass.source.zeros(), stiffness, rhs, mass, stepper)

    rounds, deadline = [], time.perf_counter() + 60
    while len(rounds) < 9 and time.perf_counter() < deadline:
        start = time.perf_counter()
        shifted, basis = operator(shift * plain.mass + plain.stiffness), mass.source.empty()
        for i in range(count):
            basis.append(shifted.apply_inverse(mass.apply(basis[-1]) if i else load))
            gram_schmidt(basis, offset=i, copy=False, check=False, atol=0)
        small = InstationaryRBReductor(full, basis, check_orthonormality=False).reduce()
        middle = time.perf_counter()
        ltmor.reduce(benchmark.problem, benchmark.t_end, tol=tol, output_tol=np.inf)
        ours = time.perf_counter() - middle
        rounds.append({"pymor": {"seconds": middle - start}, "ltmor": {"seconds": ours}})
    offline, start = np.median([r["pymor"]["seconds"] for r in rounds]), time.perf_counter()
    coefficients = small.solve().to_numpy().T
    online = time.perf_counter() - start
    return {
        "offline": offline,
        "offline rounds": rounds,
        "online": online,
        "seconds": offline + online,
        "error": gap(basis.to_numpy().T, coefficients, exact, plain, energy),
        "method": f"{count} vectors at s = {shift:.3g}",
    }


def pod_greedy(plain, benchmark, worst_error, target, limit=1500):
    """The certified POD-greedy, stopped as soon as its true error is down to `target`."""
    system = benchmark.problem._system
    names = system.parameters.names
    terms = {
        int(np.argmax(system.parameters.exponents[q])): a for q, a in system.free.stiffness.items()
    }
    stiffness = LincombOperator(
        [operator(terms[i].rows) for i in range(len(names))],
        [ProjectionParameterFunctional("k", len(names), i) for i in range(len(names))],
    )
    mass, product = operator(plain.mass), operator(sum(a.rows for a in terms.values()))
    full = InstationaryModel(
        plain.t_end,
        mass.source.zeros(),
        stiffness,
        mass.source.from_numpy(plain.vectors.T),
        mass,
        ImplicitEulerTimeStepper(plain.steps, solver=SOLVER),
        products={"l2": mass},
    )
    training = [
        *itertools.product([0.1, 1.0], repeat=4),
        *10 ** np.random.default_rng(0).uniform(-1, 0, (16, 4)),
    ]
    training = [full.parameters.parse(list(values)) for values in training]

    start = time.perf_counter()
    coercivity = ExpressionParameterFunctional("min(k)", {"k": len(names)})
    reductor = ParabolicRBReductor(full, product=product, coercivity_estimator=coercivity)
    surrogate = RBSurrogate(
        full, reductor, True, None, {"method": "pod", "pod_modes": 5}, dummy_pool
    )
    seconds, error = time.perf_counter() - start, np.inf
    while error > target and seconds < limit:
        start = time.perf_counter()
        surrogate.extend(surrogate.evaluate(training)[1])
        seconds += time.perf_counter() - start
        basis = reductor.bases["RB"].to_numpy().T
        error = worst_error(lambda p: (basis, surrogate.rom.solve(list(p.values())).to_numpy().T))  # noqa: B023
    return {"seconds": seconds, "error": error, "rank": len(basis)}


def error_on_fresh_parameters(plain, benchmark, count=6):
    """A function of a contestant: its worst error against the full loop, two corners included."""
    names, random = benchmark.problem._system.parameters.names, np.random.default_rng(1)
    points = [[0.1, 1, 1, 0.1], [0.1, 1, 1, 1], *10 ** random.uniform(-1, 0, (count - 2, 4))]
    cases = []
    for values in points:
        parameters = dict(zip(names, map(float, values), strict=True))
        there = type(plain)(benchmark, parameters)
        exact = ltmor.solve_full(benchmark.problem, benchmark.times, parameters=parameters)
        cases.append((parameters, exact, there.stiffness + there.mass / plain.t_end))
    return lambda solve: max(gap(*solve(p), exact, plain, energy) for p, exact, energy in cases)
