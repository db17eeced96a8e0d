"""`u0="steady"`: the steady state of the data at t = 0."""

from contextlib import closing, suppress
from dataclasses import replace
from itertools import repeat

import numpy as np

from ..common.checks import EPS, Array
from ..linalg.pool import BEST_RTOL, CheckedSolver, ExhaustedError
from ..linalg.ranks import shared_errors
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..rom.parameters.ranges import corners, fresh_points
from ..rom.parameters.signals import parameter_values, places
from .inputs.equilibrium import extremes
from .inputs.start import data_at_start
from .stepping.newton import NewtonScheme, NoConvergenceError
from .system.full_system import FullSystem
from .system.ports import Vectors
from .system.solvers import prefers_direct, solver_pool

_SOLVES = 3  # The later ones mend the rounding of the first, so that the body starts at rest.
_UNDETERMINED = 1e-4  # Of a field: rounding moves that of a singular matrix by more.
_SAME = 1e-11  # Of the terms of a row: what is left of it at other values of the parameters.
_INNER_POINTS = 3  # Beside the corners, at which the terms of a form may agree by chance.

# Steps towards a nonlinear steady state. The last one, beyond so many of the first, is infinite.
_MOST_STEPS, _LONGER, _LONGEST = 60, 10.0, 1e13

_NO_STEADY_STATE = (
    'u0="steady" needs exactly one steady state, but the stiffness is singular, as for a body with '
    "no wall and no loss. Give u0 itself."
)


def marked_steady(system: FullSystem) -> FullSystem:
    """Return a system whose `u0` is steady, with each input marked with its value at t = 0."""
    return replace(system, inputs=tuple(data_at_start(system)[2]))


def nonlinear_steady_state(system: FullSystem) -> Array:
    """Return the steady state that ever longer steps reach from `u0`, under the data at t = 0.

    Raises:
        ValueError: If they reach none, or if it is not the only one near it.
    """
    loads, walls, inputs = data_at_start(system)
    data = repeat((0.0, np.array([source.steady_at for source in inputs])))
    scheme, fixed = NewtonScheme(system, 1.0, False, data), system.unknowns.fixed
    shortest = length = 1 / (system.fastest_rate or 1.0)
    with solver_pool(
        system, prefers_direct(system, 1) or system.unknowns.component_count > 1
    ) as pool:
        scheme.start(pool, loads[0])
        for _ in range(_MOST_STEPS):
            step = length if length < _LONGEST * shortest else np.inf
            try:
                scheme.step(np.copy, step, (loads[0], loads[0]), fixed * (walls - scheme.states[0]))
            except NoConvergenceError:
                if step == np.inf:
                    break
                length /= _LONGER
                continue
            length *= _LONGER
            if step == np.inf:
                with suppress(ExhaustedError):
                    solver = scheme.steady_solver()
                    if not _is_singular(system, solver.matrix, solver, scheme.states[0]):
                        return scheme.states[0]
                break
    raise ValueError(
        'u0="steady" needs exactly one steady state, but Newton\'s method finds none or many, as '
        "for a body with no wall and no loss, or for a runaway. Give u0 itself."
    )


def from_steady_state(system: FullSystem) -> FullSystem:
    """Return a linear system with its steady state as `u0`, and each input marked."""
    loads, field, inputs = data_at_start(system)
    parameters, signals = system.parameters, system.parameters.signals
    with shared_errors(system.layout.comm):
        start = parameter_values(parameters, system.reference_values, signals, np.zeros(1))[0]
    start, varying = system.layout.comm.bcast(start), places(parameters, signals)
    field = _solved(system, parameters.weights(start), loads, field)
    if parameters.names:
        sample = np.array(corners(parameters) + fresh_points(parameters, 0, _INNER_POINTS))
        if signals and _first_unsteady(system, loads, field, sample) is not None:
            pairs = zip(signals, start[varying].tolist(), strict=True)
            system = system.with_parameter_signals(replace(c, steady_at=at) for c, at in pairs)
        sample[:, varying] = start[varying]
        if (values := _first_unsteady(system, loads, field, sample)) is not None:
            raise ValueError(
                f'The steady state is another at {parameters.describe(values)}, but u0="steady" '
                "would keep one. Give u0 itself, or hold the inputs until the body has settled."
            )
    return replace(system, inputs=tuple(inputs), initial=field)


def _solved(system: FullSystem, weights: Array, loads: Vectors, field: Array) -> Array:
    """The steady state, from the Dirichlet values in `field`."""
    load, free = weighted_sum(loads, weights), ~system.unknowns.fixed
    whole = weighted_sum(system.pencil.stiffness, weights).extended()
    matrix = system.free.shifted(weights, 0)
    # An iterative solver would lose a small component beside a large one.
    direct = prefers_direct(system, 1) or (
        system.unknowns.component_count > 1 and system.unknowns.nodes is None
    )
    with (
        solver_pool(system, direct) as pool,
        closing(pool.solver(matrix, system.operators.symmetric)) as solver,
    ):
        try:
            for _ in range(_SOLVES):
                residual = (load - whole(field))[None, free]
                field = field + system.unknowns.embedded(solver.solve(residual, BEST_RTOL)[0])
            is_singular = _is_singular(system, matrix, solver, field)
        except ExhaustedError:
            is_singular = True
    if is_singular:
        raise ValueError(_NO_STEADY_STATE)
    return field


def _is_singular(
    system: FullSystem, matrix: SparseMatrix, solver: CheckedSolver, field: Array
) -> bool:
    """Whether the rounding of the products moves any component by much, twice in a row."""
    peaks = [extremes(system, np.abs(field))[0]]
    field = np.where(peaks[0] > 0, peaks[0], 1)[system.unknowns.components]
    for _ in range(2):
        noise = (
            EPS * matrix.magnitude(field[~system.unknowns.fixed]) * (1 + matrix.layout.random(1))
        )
        field = system.unknowns.embedded(solver.solve(noise, _UNDETERMINED)[0])
        peaks.append(extremes(system, np.abs(field))[0])
    return not (peaks[2] <= _UNDETERMINED * peaks[1]).all()


def _first_unsteady(
    system: FullSystem, loads: Vectors, field: Array, sample: Array
) -> Array | None:
    """The first values of the parameters at which `field` is not steady."""
    parameters, stiffness = system.parameters, system.pencil.stiffness
    images = {term: matrix(field) for term, matrix in stiffness.items()}
    sizes = {term: matrix.magnitude(field) for term, matrix in stiffness.items()}
    for values in sample:
        weights = parameters.weights(values)
        misfit = np.abs(weighted_sum(loads, weights) - weighted_sum(images, weights))
        if system.layout.any(
            ~system.unknowns.fixed & (misfit > _SAME * weighted_sum(sizes, abs(weights)))
        ):
            return values
    return None
