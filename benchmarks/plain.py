"""A benchmark as plain matrices for the peers, and the error measure for everyone."""

import numpy as np

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.full.stepping.time_loop import distance
from ltmor_dolfinx.full.system.energy import energy_terms
from ltmor_dolfinx.linalg.sparse import weighted_sum


class Rate:
    """The backward difference of a signal, through which boundary values meet the mass."""

    def __init__(self, signal, step):
        self.signal, self.step, self.function = signal, step, signal.function

    def values(self, times):
        before = self.signal.values((times - self.step).clip(0))
        return (self.signal.values(times) - before) / self.step


class Plain:
    """M w' + A w = sum of signal(t) * vector for w = u - u0, on the free unknowns of one rank."""

    def __init__(self, benchmark, parameters=None):
        system = benchmark.problem._system
        weights = system.parameters.weights(system.parameters.resolve(parameters))
        self.t_end, self.steps, self.dimension = (
            benchmark.t_end,
            benchmark.steps,
            system.unknowns.dimension,
        )
        self.free, self.initial = ~system.unknowns.fixed, system.initial
        self.symmetric = system.operators.symmetric
        self.mass = weighted_sum(system.free.mass, weights).rows
        self.stiffness = weighted_sum(system.free.stiffness, weights).rows
        self.constant = -self.stiffness @ system.initial[self.free]
        self.updated = [source for source in system.inputs if source.has_update]
        self.signals, vectors, self.jumps = [], [], [0.0]
        for source in system.inputs:
            signal, whole = source.signal, weighted_sum(source.vectors, weights)
            vector = whole[self.free]
            if source.has_update or not whole.any():
                continue
            if source.is_boundary:
                self.signals += [Rate(signal, self.t_end / self.steps), signal]
                for terms in (system.pencil.mass, system.pencil.stiffness):
                    vectors.append(-weighted_sum(terms, weights)(source.vectors[0])[self.free])
                continue
            if signal.function is None and signal.pieces.coefficients.size == 1:
                self.constant += signal.pieces.coefficients.item() * vector
                continue
            self.signals.append(signal)
            vectors.append(vector)
            if signal.function is None and signal.pieces.degree == 0:
                self.jumps += [t for t in signal.pieces.breaks if t < self.t_end]
        rounding = 1e-12 * (abs(self.stiffness) @ abs(system.initial[self.free]))
        if (abs(self.constant) > rounding).any():
            self.signals.append(None)
            vectors.append(self.constant)
        self.vectors = np.reshape(vectors, (len(vectors), len(self.constant)))
        self.jumps = sorted(set(self.jumps))

    def coefficients(self, times):
        """Those of the vectors, by time."""
        columns = [
            np.ones(len(times)) if s is None else s.values(times)[:, 0] for s in self.signals
        ]
        return np.reshape(columns, (len(columns), len(times))).T


class Reference:
    """A model a thousand times more accurate than the contestants, and errors against it.

    An error is the promised relative one, summed over the contestant's own time steps.
    """

    def __init__(self, benchmark, tol):
        self.system = system = benchmark.problem._system
        self.model = ltmor.reduce(
            benchmark.problem, benchmark.t_end, tol=1e-3 * tol, output_tol=np.inf
        )
        terms = energy_terms(system, system.pencil, benchmark.t_end)
        self.energy = weighted_sum(terms, system.reference)

    def gram(self, solution):
        fields = self.system.origin.space.owned(solution._basis.fields)
        return self.system.layout.sum(fields @ self.energy(fields).T)

    def norms(self, solution, weights=1.0):
        """Those of u and of u - u0; the first field of a solution is u0."""
        gram, whole = self.gram(solution), solution._coefficients * np.sqrt(weights)
        change = whole[:, 1:]
        return np.sqrt([np.vdot(whole @ gram, whole), np.vdot(change @ gram[1:, 1:], change)])

    def error(self, solution):
        exact = self.model.solve(solution.times)
        norms = self.norms(exact)
        return distance(self.system, exact, solution, [self.energy]) * norms[0] / norms.min()

    def error_of_steps(self, plain, times, changes, scheme="exact"):
        """For an iterator of u - u0 on the free unknowns at `times`, which do not hold 0."""
        exact, weights, square = (
            self.model.solve(times, scheme=scheme),
            np.diff(times, prepend=0),
            0,
        )
        for i, change in enumerate(changes):
            gap = exact.array(i) - plain.initial
            gap[plain.free] -= change
            square += weights[i] * gap @ self.energy(gap)
        return float(np.sqrt(square) / self.norms(exact, weights[:, None]).min())
