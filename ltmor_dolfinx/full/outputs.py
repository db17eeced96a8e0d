"""The outputs as rows on the unknowns, with the norms that their bounds need."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..linalg.definiteness import SINGULAR_MASS, is_positive_definite, spectral_floor
from ..linalg.pool import SolverPool
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..online.integrators.history import ROUNDING
from .lifting import parametric_liftings
from .sources import Sources
from .system import FullSystem

_FEW_ENTRIES = 20_000  # In all rows together: then accurate mass solves cost nothing.
_ACCURATE, _ROUGH = 1e-8, 2e-2  # Of those solves. Their error is added to the norms, squared.
_FLOORS = (1e-4, 1e-7, 1e-10)  # Each trial costs a factorisation.


@dataclass(frozen=True, eq=False)
class OutputRows:
    """By term and row, what multiplies the field and its rate of change.

    Attributes:
        of_initial: The outputs of `u0`.
        arrays: Those of a `ProjectedSystem` that do not depend on the trial space.
        damping: For a wave, what multiplies the velocity; `rates` then take the acceleration.
        damping_norms: Their norms in the inverse mass.
        source_norms: For a wave, those of the sources.
    """

    fields: Array
    rates: Array
    of_initial: Array
    arrays: dict[str, Array]
    damping: Array
    damping_norms: Array
    source_norms: Array


def output_rows(system: FullSystem, pool: SolverPool, sources: Sources, t_end: float) -> OutputRows:
    """The outputs as rows on all unknowns.

    A flux is the residual tested with any field that is 1 on its boundary. The lifting of that 1
    keeps the rate of the free part, which the bound does not control, out of it.
    """
    layout, columns, outputs = system.layout, sources.columns, system.outputs.values()
    counts = [int(np.prod(output.shape)) for output in outputs]
    is_flux = np.repeat([o.indicator is not None for o in outputs], counts).astype(bool)
    indicators = [output.indicator for output in outputs if output.indicator is not None]
    tests, flux_residual = parametric_liftings(
        system, pool, np.reshape(indicators, (len(indicators), layout.local_size))
    )
    fluxes = np.flatnonzero(np.append(is_flux, np.ones(len(tests) - len(indicators))))
    shape = (len(system.reference), len(is_flux) + len(tests) - len(indicators))
    fields, rates = np.zeros((2, *shape, layout.local_size))
    damping = np.zeros((shape[0], shape[1] * system.is_wave, layout.local_size))
    loads = np.zeros((*shape, len(columns.vectors)))
    for output, last, count in zip(outputs, np.cumsum(counts), counts, strict=True):
        for term, rows in output.rows.items():
            fields[term, last - count : last] = rows
    if len(tests):
        for term, matrix in system.pencil.stiffness.items():
            fields[term, fluxes] = (matrix if system.symmetric else matrix.transposed)(tests)
        for term, matrix in system.pencil.mass.items():
            rates[term, fluxes] = matrix(tests)
        for term, matrix in system.pencil.damping.items():
            damping[term, fluxes] = matrix(tests)
        for column, vectors in enumerate(columns.vectors):
            for term, vector in {} if columns.is_boundary[column] else vectors.items():
                loads[term, fluxes, column] = -tests @ vector

    of_initial, sizes = fields @ sources.fields[0], np.abs(fields) @ np.abs(sources.fields).T
    for term, reaction in columns.reaction.exact.items():  # In this, an offset leaves less noise.
        of_initial[term, fluxes] = tests @ reaction
        noise = np.abs(reaction) + columns.reaction.noise[term] / ROUNDING
        sizes[term, fluxes, 0] = np.abs(tests) @ noise

    functionals = [rows[..., ~system.fixed] for rows in (fields, damping)]
    functionals += [sources.loads] * system.is_wave
    norms, fastest_rate = _mass_norms(system, pool, np.hstack(functionals), t_end)
    norms, *wave_norms = np.hsplit(norms, [shape[1], shape[1] + damping.shape[1]])
    arrays = {
        "output_loads": layout.sum(loads),
        "output_norms": norms,
        "output_sizes": layout.sum(sizes),
        "is_flux": is_flux,
        "flux_mass": layout.sum(rates[:, fluxes] @ tests.T),
        "flux_residual": flux_residual,
        "fastest_rate": np.array(fastest_rate),
    }
    return OutputRows(fields, rates, layout.sum(of_initial), arrays, damping, *wave_norms)


def _mass_norms(
    system: FullSystem, pool: SolverPool, rows: Array, t_end: float
) -> tuple[Array, float]:
    """Upper bounds on the norms of `rows` in the inverse mass, and on `E` over the mass."""
    if not rows.shape[1]:
        return np.zeros(rows.shape[:2]), 0.0
    layout, mass = system.free.layout, weighted_sum(system.free.mass, system.reference)
    used = layout.max(1.0 * rows.any(axis=2)) > 0
    rows = rows[used]
    with closing(pool.mass_solver(mass)) as solver:
        floor = spectral_floor(solver) or _floor_by_pivots(pool, mass)
        is_cheap = len(rows) * layout.size <= _FEW_ENTRIES
        solved = solver.solve(rows, _ACCURATE if is_cheap else _ROUGH)
    remainder = rows - mass(solved)
    terms = (rows + remainder) * solved + remainder**2 / (floor * mass.diagonal)
    norms = np.zeros(used.shape)
    norms[used] = np.sqrt(layout.sum(terms.sum(axis=1)))

    energy = weighted_sum(system.energy_terms(system.free, t_end), system.reference)
    scale = 1 / np.sqrt(mass.diagonal)
    gershgorin = layout.max((scale * energy.magnitude(scale)).max(initial=0))
    return norms, float(gershgorin / floor)


def _floor_by_pivots(pool: SolverPool, mass: SparseMatrix) -> float:
    """A lower bound on a mass over its diagonal, for one too ill-conditioned for CG."""
    for floor in _FLOORS:
        if is_positive_definite(pool, mass + -floor * mass.diagonal_part()):
            return floor
    return SINGULAR_MASS  # Shown when the problem was made.
