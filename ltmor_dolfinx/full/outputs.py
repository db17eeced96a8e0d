"""The outputs as rows on the unknowns, with the norms that their bounds need."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..linalg.definiteness import SINGULAR_MASS, is_positive_definite, spectral_floor
from ..linalg.orthonormal import padded
from ..linalg.pool import SolverPool
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..online.integrators.history import ROUNDING
from ..online.massless import balancing
from .liftings.dirichlet import parametric_liftings
from .liftings.massless import massless_fields
from .liftings.sources import Sources
from .system.energy import energy_terms
from .system.full_system import FullSystem
from .system.mass import norm_terms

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
        imbalance, start: As `outputs` and `start` of the `MasslessArrays`.
    """

    fields: Array
    rates: Array
    of_initial: Array
    arrays: dict[str, Array]
    damping: Array
    damping_norms: Array
    source_norms: Array
    imbalance: Array
    start: Array


def output_rows(system: FullSystem, pool: SolverPool, sources: Sources, t_end: float) -> OutputRows:
    """The outputs as rows on all unknowns.

    A flux is the residual tested with any field that is 1 on its boundary. The lifting of that 1
    keeps the rate of the free part, which the bound does not control, out of it. The residual
    tested with a free field is zero, and added to any row it takes out the fields without mass.
    """
    layout, terms = system.layout, len(system.reference)
    needs_adjoint = system.operators.has_singular_mass or not system.operators.has_symmetric_mass
    adjoint = system.transposed() if needs_adjoint else system
    given, tests, is_flux, flux_residual = _stated_rows(adjoint, pool)
    fluxes = np.flatnonzero(np.append(is_flux, np.ones(len(tests) - len(is_flux))))
    lifted, start = tests[fluxes], layout.sum(given[:, : len(is_flux)] @ sources.fields[0])
    imbalance = np.zeros((terms, 0, 0))
    if system.operators.has_singular_mass and len(tests):
        read = given + _images(system, "stiffness", tests)
        tests, imbalance = _with_massless_tests(adjoint, pool, read, tests)
        given = padded(given, terms, len(tests))

    fields, rates = given + _images(system, "stiffness", tests), _images(system, "mass", tests)
    damping = _images(system, "damping", tests) if system.is_wave else rates[:, :0]
    columns, loads = sources.columns, np.zeros((terms, len(tests), len(sources.columns.vectors)))
    for column, vectors in enumerate(columns.vectors):
        for term, vector in {} if columns.is_boundary[column] else vectors.items():
            loads[term, :, column] = -tests @ vector
    of_initial, sizes = given @ sources.fields[0], np.abs(fields) @ np.abs(sources.fields).T
    sizes[..., 0] = np.abs(given) @ np.abs(sources.fields[0])
    for term, reaction in columns.reaction.exact.items():  # In this, an offset leaves less noise.
        of_initial[term] += tests @ reaction
        noise = np.abs(reaction) + columns.reaction.noise[term] / ROUNDING
        sizes[term, :, 0] += np.abs(tests) @ noise

    functionals = [rows[..., ~system.unknowns.fixed] for rows in (fields, damping)]
    functionals += [sources.loads] * system.is_wave
    norms, fastest_rate = _mass_norms(system, pool, np.hstack(functionals), t_end)
    norms, *wave_norms = np.hsplit(norms, [len(tests), len(tests) + damping.shape[1]])
    arrays = {
        "output_loads": layout.sum(loads),
        "output_norms": norms,
        "output_sizes": layout.sum(sizes),
        "is_flux": is_flux,
        "flux_mass": layout.sum(lifted @ rates[:, fluxes].transpose(0, 2, 1)),
        "flux_residual": flux_residual,
        "fastest_rate": np.array(fastest_rate),
    }
    damping_norms, source_norms = wave_norms
    return OutputRows(
        fields,
        rates,
        layout.sum(of_initial),
        arrays,
        damping,
        damping_norms,
        source_norms,
        imbalance,
        start,
    )


def _stated_rows(adjoint: FullSystem, pool: SolverPool) -> tuple[Array, Array, Array, Array]:
    """The user's rows by term, the test field of each, `is_flux` and `flux_residual`."""
    size, outputs = adjoint.layout.local_size, adjoint.outputs.values()
    counts = [int(np.prod(output.shape)) for output in outputs]
    is_flux = np.repeat([o.indicator is not None for o in outputs], counts).astype(bool)
    indicators = [output.indicator for output in outputs if output.indicator is not None]
    lifted, residual = parametric_liftings(
        adjoint, pool, np.reshape(indicators, (len(indicators), size))
    )
    tests = np.vstack([np.zeros((len(is_flux), size)), lifted[len(indicators) :]])
    tests[np.flatnonzero(is_flux)] = lifted[: len(indicators)]
    given = np.zeros((len(adjoint.reference), *tests.shape))
    for output, last, count in zip(outputs, np.cumsum(counts), counts, strict=True):
        for term, rows in output.rows.items():
            given[term, last - count : last] = rows
    return given, tests, is_flux, residual


def _with_massless_tests(
    adjoint: FullSystem, pool: SolverPool, rows: Array, tests: Array
) -> tuple[Array, Array]:
    """Added to `tests` or, with parameters, after them; and `MasslessArrays.outputs`."""
    fields, imbalance = massless_fields(adjoint, pool, rows[..., ~adjoint.unknowns.fixed])
    fields = -adjoint.unknowns.embedded(fields)
    if adjoint.parameters.names:
        return np.vstack([tests, fields]), imbalance
    return tests + balancing(imbalance[0], np.eye(len(tests)))[0].T @ fields, imbalance[:, :0, :0]


def _images(system: FullSystem, operator: str, tests: Array) -> Array:
    """By term, the rows that test an operator with each field."""
    images = np.zeros((len(system.reference), *tests.shape))
    used = system.layout.max(1.0 * tests.any(axis=1)) > 0
    is_symmetric = (
        system.operators.has_symmetric_mass if operator == "mass" else system.operators.symmetric
    )
    for term, matrix in system.pencil.operators[operator].items() if used.any() else ():
        matrix = matrix if is_symmetric else matrix.transposed
        images[term, used] = system.operators.for_massless_fields(matrix)(tests[used])
    return images


def _mass_norms(
    system: FullSystem, pool: SolverPool, rows: Array, t_end: float
) -> tuple[Array, float]:
    """Upper bounds on the norms of `rows` in the inverse mass, and on `E` over the mass."""
    if not rows.shape[1]:
        return np.zeros(rows.shape[:2]), 0.0
    layout, has_mass = system.free.layout, ~system.operators.massless[~system.unknowns.fixed]
    mass = weighted_sum(norm_terms(system, system.free.mass), system.reference)
    used = layout.max(1.0 * rows.any(axis=2)) > 0
    rows = rows[used] * has_mass
    with closing(pool.mass_solver(mass)) as solver:
        floor = spectral_floor(solver) or _floor_by_pivots(pool, mass)
        is_cheap = len(rows) * layout.size <= _FEW_ENTRIES
        solved = solver.solve(rows, _ACCURATE if is_cheap else _ROUGH)
    remainder = rows - mass(solved)
    terms = (rows + remainder) * solved + remainder**2 / (floor * mass.diagonal)
    norms = np.zeros(used.shape)
    norms[used] = np.sqrt(layout.sum(terms.sum(axis=1)))

    energy = weighted_sum(energy_terms(system, system.free, t_end), system.reference)
    scale = has_mass / np.sqrt(mass.diagonal)
    gershgorin = layout.max((scale * energy.magnitude(scale)).max(initial=0))
    return norms, float(gershgorin / floor)


def _floor_by_pivots(pool: SolverPool, mass: SparseMatrix) -> float:
    """A lower bound on a mass over its diagonal, for one too ill-conditioned for CG."""
    for floor in _FLOORS:
        if is_positive_definite(pool, mass + -floor * mass.diagonal_part()):
            return floor
    return SINGULAR_MASS  # Shown when the problem was made.
