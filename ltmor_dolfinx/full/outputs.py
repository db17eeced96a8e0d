"""The outputs as rows on the unknowns."""

from dataclasses import dataclass

import numpy as np

from ..common.checks import ROUNDING, Array
from ..linalg.orthonormal import padded
from ..linalg.pool import SolverPool
from ..rom.liftings import balancing
from ..rom.outputs import OutputMatrices
from .constraints.solver import ConstraintSolver
from .liftings.dirichlet import parametric_liftings
from .liftings.massless import massless_fields
from .liftings.sources import Sources
from .system.full_system import FullSystem


@dataclass(frozen=True, eq=False)
class OutputRows:
    """The outputs as rows on all unknowns. The arrays go by affine term, row and unknown.

    Attributes:
        by_operator: By the name of an operator, the rows on the derivative that it multiplies.
            Those of the stiffness read the field itself.
        of_initial: The outputs of `u0`, by affine term and row.
        matrices: The outputs of a reduced system, with no fields and no norms in them yet.
        flux_tests: The field with which each flux tests the residual.
    """

    by_operator: dict[str, Array]
    of_initial: Array
    matrices: OutputMatrices
    flux_tests: Array


def output_rows(system: FullSystem, pool: SolverPool, sources: Sources) -> OutputRows:
    """The outputs as rows on all unknowns.

    A flux is the residual tested with any field that is 1 on its boundary. The lifting of that 1
    keeps the rate of the free part, which the bound does not control, out of it. The residual
    tested with a free field is zero, and added to any row it takes out the fields without mass.
    """
    layout, terms = system.layout, len(system.reference)
    operators, constraint = system.operators, sources.constraint
    needs_adjoint = operators.has_singular_mass or not operators.has_symmetric_mass
    adjoint = system.transposed() if needs_adjoint and constraint is None else system
    given, tests, is_flux, flux_residual = _stated_rows(adjoint, pool, constraint)
    fluxes = np.flatnonzero(np.append(is_flux, np.ones(len(tests) - len(is_flux))))
    lifted, start = tests[fluxes], layout.sum(given[:, : len(is_flux)] @ sources.fields[0])
    for row, nodes in system.maxima.items():
        start[0, row] = layout.max(
            system.as_stated(sources.fields[:1])[0, nodes].max(initial=-np.inf)
        )
    massless = np.zeros((terms, 0, 0))
    if operators.has_instant_fields and operators.structure is None and len(tests):
        read = given + _images(system, "stiffness", tests)
        tests, massless = _with_massless_tests(adjoint, pool, read, tests)
        given = padded(given, terms, len(tests))

    by_operator = {name: _images(system, name, tests) for name in system.pencil.operators}
    fields = by_operator["stiffness"] = given + by_operator["stiffness"]
    rates = by_operator["mass"]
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

    matrices = OutputMatrices(
        is_flux=is_flux,
        fields=np.zeros((terms, len(tests), 0)),
        rates=np.zeros((terms, len(tests), 0)),
        loads=layout.sum(loads),
        norms=np.zeros((terms, len(tests))),
        sizes=layout.sum(sizes),
        flux_mass=layout.sum(lifted @ rates[:, fluxes].transpose(0, 2, 1)),
        flux_residual=flux_residual,
        massless=massless,
        start=start,
    )
    return OutputRows(by_operator, layout.sum(of_initial), matrices, lifted)


def _stated_rows(
    adjoint: FullSystem, pool: SolverPool, constraint: ConstraintSolver | None
) -> tuple[Array, Array, Array, Array]:
    """The user's rows by term, the test field of each, `is_flux` and `flux_residual`."""
    size, outputs = adjoint.layout.local_size, adjoint.outputs.values()
    counts = [int(np.prod(output.shape)) for output in outputs]
    is_flux = np.repeat([o.indicator is not None for o in outputs], counts).astype(bool)
    indicators = [output.indicator for output in outputs if output.indicator is not None]
    values = np.reshape(indicators, (len(indicators), size))
    if constraint is None or not indicators:
        lifted, residual = parametric_liftings(adjoint, pool, values)
    else:
        lifted, residual = constraint.tests(values), np.zeros((1, 0, len(values)))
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
    """The test fields with those without mass added or appended, and `OutputMatrices.massless`."""
    fields, massless = massless_fields(adjoint, pool, rows[..., ~adjoint.unknowns.fixed])
    fields = -adjoint.unknowns.embedded(fields)
    if adjoint.parameters.names:
        return np.vstack([tests, fields]), massless
    return tests + balancing(massless[0], np.eye(len(tests)))[0].T @ fields, massless[:, :0, :0]


def _images(system: FullSystem, operator: str, tests: Array) -> Array:
    """The rows that test an operator with each field, by term, field and unknown."""
    images = np.zeros((len(system.reference), *tests.shape))
    used = system.layout.nonzero(tests)
    operators = system.operators
    is_symmetric = operators.constraint is None and (
        operators.has_symmetric_mass if operator == "mass" else operators.has_symmetric_pencil
    )
    for term, matrix in system.pencil.operators[operator].items() if used.any() else ():
        matrix = matrix if is_symmetric else matrix.transposed
        images[term, used] = system.operators.for_massless_fields(matrix)(tests[used])
    return images
