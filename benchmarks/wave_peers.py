"""The strongest ways to solve a wave problem without ltmor, in real arithmetic on one rank."""

from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc
from slepc4py import SLEPc
from steppers import CHOLESKY, MUMPS, petsc_matrix

from ltmor_dolfinx.linalg.petsc import temporary_options


class PlainWave:
    """The matrices of a problem with one load, which starts at rest between fixed supports."""

    def __init__(self, benchmark):
        system = benchmark.problem._system
        self.free, (self.source, *_) = ~system.unknowns.fixed, system.inputs
        names = "mass", "damping", "stiffness"
        self.M, self.C, self.A = (system.free.operators[name][0].rows for name in names)
        self.lumped = system.pencil.mass[0].rows.sum(axis=1)[self.free]
        self.load, self.t_end = self.source.vectors[0][self.free], benchmark.t_end
        self.energy = self.A + self.M / self.t_end**2
        # The fastest of the orderings that these builds have, for thousands of solves.
        self.options = CHOLESKY | {"pc_factor_mat_ordering_type": "nd"}
        if system.unknowns.dimension == 3:
            self.options = MUMPS | {"mat_mumps_icntl_7": 4}

    def signal(self, times):
        return self.source.signal.values(times)[:, 0]

    def norms(self, u, v):
        return np.sqrt(np.sum(u * (u @ self.energy) + v * (v @ self.M), axis=1))

    def configured(self, ksp):
        ksp.setOptionsPrefix("peer_")
        with temporary_options("peer_", self.options):
            ksp.setFromOptions()
            ksp.setUp()
        return ksp


def newmark(plain, steps):
    """Average acceleration as a recurrence for the change of `u`, with two products a step."""
    step, ksp = plain.t_end / steps, PETSc.KSP().create()
    ksp.setOperators(petsc_matrix(4 / step**2 * plain.M + 2 / step * plain.C + plain.A))
    M, A, ksp = petsc_matrix(4 / step * plain.M), petsc_matrix(-2 * plain.A), plain.configured(ksp)
    u, v, change, right, load = (M.createVecRight() for _ in range(5))
    load.array_w[:], signal = plain.load, plain.signal(step * np.arange(steps + 1))
    for total in signal[1:] + signal[:-1]:
        M.mult(v, right)
        A.multAdd(u, right, right)
        right.axpy(total, load)
        ksp.solve(right, change)
        u.axpy(1, change)
        v.axpby(2 / step, -1, change)
        yield u.array_r, v.array_r


def stable_steps(plain, rayleigh):
    """The fewest that leapfrog can take, with the damping of the stiffness explicit."""
    roots = plain.lumped**-0.5
    scaled = scipy.sparse.diags_array(roots) @ plain.A @ scipy.sparse.diags_array(roots)
    highest = np.sqrt(scipy.sparse.linalg.eigsh(scaled, 1, tol=1e-3)[0][0])
    ratio = rayleigh[1] * highest / 2
    return int(1.01 * plain.t_end * highest / 2 * (np.hypot(1, ratio) + ratio))


def leapfrog(plain, steps, rayleigh, most=None):
    """Central differences with a lumped mass: one product a step. `v` is half a step behind."""
    step, (alpha, beta) = plain.t_end / steps, rayleigh
    A = petsc_matrix(scipy.sparse.diags_array(-step / plain.lumped).tocsr() @ plain.A, False)
    u, v, lagged, load = (A.createVecRight() for _ in range(4))
    load.array_w[:] = step * plain.load / plain.lumped
    for value in plain.signal(step * np.arange(most or steps)):
        if alpha or beta:
            lagged.waxpy(beta, v, u)
            v.scale(1 - step * alpha)
        A.multAdd(lagged if alpha or beta else u, v, v)
        v.axpy(value, load)
        u.axpy(step, v)
        yield u.array_r, v.array_r


def lowest_modes(plain, count):
    """By SLEPc's shift-and-invert: the squared frequencies, the shapes, and the static shape."""
    eps = SLEPc.EPS().create()
    eps.setOperators(petsc_matrix(plain.A), petsc_matrix(plain.M))
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.setTolerances(1e-6)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    ksp = eps.getST().getKSP()
    ksp.setOptionsPrefix("peer_")
    with temporary_options("peer_", plain.options):
        ksp.setFromOptions()
        eps.solve()
    x, load = eps.getOperators()[0].createVecs()
    squares, shapes = np.zeros(count), np.zeros((count, len(plain.load)))
    for i in range(count):
        squares[i], shapes[i] = eps.getEigenpair(i, x).real, x.array_r
    load.array_w[:] = plain.load
    ksp.solve(load, x)
    eps.destroy()
    return squares, shapes, x.array_r.copy()


def superposed(plain, modes, count, times, rayleigh):
    """Some modes and a static correction: the shapes, and their coefficients in `u` and `u'`.

    Each mode is integrated exactly for a signal that is linear between the times.
    """
    squares, shapes = modes[0][:count], modes[1][:count]
    forces = shapes @ plain.load
    static = modes[2] - forces / squares @ shapes
    step, signal = times[1], plain.signal(times)
    functionals = np.zeros((count, 4, 4))
    functionals[:, [0, 1, 2], [1, 2, 3]] = 1
    functionals[:, 1, 0], functionals[:, 1, 1] = -squares, -rayleigh[0] - rayleigh[1] * squares
    propagators, states = (
        scipy.linalg.expm(step * functionals)[:, :2],
        np.zeros((len(times), count, 2)),
    )
    data = np.c_[signal[:-1], np.diff(signal) / step]
    states[1:] = np.einsum("mij,tj->tmi", propagators[..., 2:], data)
    for before, after in pairwise(states):
        after += np.einsum("mij,mj->mi", propagators[..., :2], before)
    # The stiff modes follow the load with the lag of their damping.
    slope = np.gradient(signal, step)
    u = np.c_[states[..., 0] * forces, signal - rayleigh[1] * slope]
    return np.vstack([shapes, static]), u, np.c_[states[..., 1] * forces, slope]
