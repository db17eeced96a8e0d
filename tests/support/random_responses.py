"""Seeded random chains, whose responses are checked against dense solutions.

`python -m support.random_responses 300` in the folder `tests` prints the table of the manual.
"""

import sys
import warnings

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

import ltmor_dolfinx as ltmor
from support.boards import Dense

KINDS = ("heat", "flow", "Rayleigh", "dashpots", "rotor")


def chain(seed):
    """Return a kind, its problem, its dense matrices, and its slowest time constant or period."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, is_wave = int(random.integers(60, 160)), kind not in ("heat", "flow")
    links, spread = np.eye(size) - np.eye(size, k=-1), 0.3 if is_wave else 1.0
    A = links.T @ np.diag(size * 10 ** random.uniform(-spread, spread, size)) @ links
    M = np.diag(10 ** random.uniform(-spread, spread, size) / size)
    places, slowest = np.linspace(0, 1, size), np.linalg.eigvals(np.linalg.solve(A, M)).real.max()
    width = 0.15 if is_wave else 10 ** random.uniform(-2, -1)
    vectors = {n: np.exp(-(((places - random.random()) / width) ** 2)) / size for n in "ab"}
    A = A + (kind == "flow") * random.uniform(0.5, 3) * links
    time = np.sqrt(slowest) * 2 * np.pi if is_wave else slowest
    C = random.uniform(0.5, 3) / time * M + 10 ** random.uniform(-3.5, -2.5) * time * A
    C[-1, -1] += (kind == "dashpots") * random.random()
    C += (kind == "rotor") * 0.5 / time / size * (links - links.T)
    parts = {"loads": [ltmor.Load(f, np.sin, name=n) for n, f in vectors.items()]}
    parts |= {"outputs": vectors, "comm": MPI.COMM_SELF}
    problem = ltmor.ParabolicProblem.from_matrices(sp.csr_array(M), sp.csr_array(A), **parts)
    if is_wave:
        problem = ltmor.WaveProblem.from_matrices(*map(sp.csr_array, (M, A)), damping=C, **parts)
    dense = Dense([A, C, M] if is_wave else [A, M], vectors, np.zeros(size, bool))
    return kind, problem, dense, time


def trial(seed):
    """Return the kind, and for each read-out: its name, error over bound, proved, and warned."""
    (kind, problem, dense, time), random = chain(seed), np.random.default_rng([seed, 1])
    is_wave, tol = len(dense.matrices) == 3, 10 ** random.uniform(-4, -2)
    t_end = time * 10 ** random.uniform(0.3 if is_wave else -0.5, 1.3 - 0.5 * is_wave)
    t_min = time * 10 ** (random.uniform(-2, -1.3) if is_wave else random.uniform(-5, -2))
    times, period = np.geomspace(t_min, t_end, 40), 10 ** random.uniform(1, 2) * t_min
    hertz = np.append(0, np.geomspace(0.1 / t_end, 1 / t_min, 60) / (2 * np.pi))
    square = ltmor.Table([0, period / 2, period], [1, 0, 1], interpolation="previous")
    phases, found = period * (np.arange(20) + 0.3) / 20, []

    def of_response(response, exact):
        return [(y, response.bounds[p], exact(*p)) for p, y in response.values.items()]

    def of_solution(solution, exact):
        return [(y, solution.output_bounds[n], exact(n)) for n, y in solution.outputs.items()]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ltmor.reduce(problem, t_end, tol=tol, t_min=t_min, certify=seed % 2 == 0)
        for name, ask, compare, exact in [
            (
                "step",
                lambda: model.step_response(times),
                of_response,
                lambda *p: dense.step(times, *p),
            ),
            (
                "frequency",
                lambda: model.frequency_response(hertz),
                of_response,
                lambda *p: dense.transfer(hertz, *p),
            ),
            (
                "steady",
                lambda: model.steady(inputs={"a": 1, "b": 0}),
                of_solution,
                lambda n: dense.transfer([0], n, "a").real,
            ),
            (
                "periodic",
                lambda: model.solve(phases, inputs={"a": square, "b": 0}, period=period),
                of_solution,
                lambda n: dense.step(phases, n, "a", period),
            ),
        ]:
            caught.clear()
            parts = compare(result := ask(), exact)
            noise = 1e-9 * max(np.abs(exact).max() for *_, exact in parts)
            worst = max((np.abs(y - exact) / (bound + noise)).max() for y, bound, exact in parts)
            found.append((name, float(worst), result.certified, [str(w.message) for w in caught]))
    return kind, found


if __name__ == "__main__":
    rows = [row for seed in range(int(sys.argv[1])) for row in trial(seed)[1]]
    print("| Read-out | Errors | Runs | Above them | Worst error over them | Warned |")
    print("| --- " * 6 + "|")
    for key in sorted({(name, not proved) for name, _, proved, _ in rows}):
        own = [row for row in rows if (row[0], not row[2]) == key]
        ratios, warned = np.array([row[1] for row in own]), sum(bool(row[3]) for row in own)
        cells = key[0].capitalize(), ("bounds", "estimates")[key[1]], len(own), (ratios > 1).sum()
        print("|", *(f"{cell} |" for cell in (*cells, f"{ratios.max():.2f}", warned)))
