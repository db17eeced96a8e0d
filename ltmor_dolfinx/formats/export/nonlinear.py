"""The nonlinear terms of a model as C, printed from their expressions."""

from collections.abc import Iterator

import numpy as np

from ...common.checks import Array
from ...rom.nonlinear.expression import OPERATIONS, Expression
from ...rom.nonlinear.terms import Nonlinearity
from .block import Block, NonlinearPart

_TIGHTER = 0.2  # On the accuracy, since the unit's embedded estimate is of a lower order.


def nonlinear_numbers(block: Block, part: NonlinearPart) -> tuple[dict[str, int], dict[str, Array]]:
    """Return the sizes and the arrays that `implicit.h` reads, by their names there."""
    states, system = part.states, block.contents.system
    nonlinear, (gauges, sums) = states.nonlinearity, states.gauges
    sizes = {
        "KNOWN": system.known.count,
        "FLUXES": states.fluxes,
        "GAUGES": len(gauges),
        "NORMS": len(nonlinear.sizes),
        "NONLINEAR_TERMS": len(nonlinear.terms),
        "HAS_CAPACITY": int(any(term.order for term in nonlinear.terms)),
        "MOST_VARIABLES": max(term.expression.variables for term in nonlinear.terms),
        "MOST_RESULTS": max(len(term.is_positive) for term in nonlinear.terms),
        "MOST_OPERATORS": max(len(term.fit) for term in nonlinear.terms),
    }
    arrays = {
        "MASS": states.mass,
        "C_RATES": part.of_rates,
        "TO_KNOWN": states.galerkin.known @ block.to_columns,
        "FLUX_ROWS": np.flatnonzero(system.outputs.is_flux),
        "GAUGE_ROWS": gauges,
        "GAUGE_NORMS": sums.argmax(axis=1),
        "SIZES": np.where(np.isfinite(nonlinear.sizes), nonlinear.sizes, -1),
        "ACCURACY": np.array(_TIGHTER * nonlinear.accuracy),
        "FASTEST": system.stability.fastest_rate + 1 / system.t_end,
    }
    for number, term in enumerate(nonlinear.terms):
        own = {
            "SAMPLING": term.sampling.swapaxes(0, 1),
            "DATA": term.data.T,
            "SIGNALS": term.signals @ block.to_columns,
            "REFERENCE": term.reference,
            "IS_POSITIVE": term.is_positive,
            "FIT": term.fit.transpose(1, 2, 0),
            "OPERATORS": term.operators,
            "RANGES": term.ranges.T,
        }
        arrays |= {f"{name}_{number}": array for name, array in own.items()}
    return sizes, arrays


def nonlinear_code(nonlinear: Nonlinearity) -> Iterator[str]:
    """Yield the lines of a function for each term's coefficients, and of the table of the terms."""
    yield "#include <math.h>"
    rows, names = [], "SAMPLING DATA SIGNALS REFERENCE IS_POSITIVE FIT OPERATORS RANGES"
    for number, term in enumerate(nonlinear.terms):
        yield f"static void coefficients_{number}(const double *x, double *c) {{"
        yield from (f"    {line}" for line in _statements(term.expression))
        yield "}"
        counts = len(term.sampling), len(term.data), len(term.signals) - 1, *term.fit.shape
        sizes = ", ".join(map(str, [-1 if term.order is None else term.order, *counts]))
        arrays = ", ".join(f"{name}_{number}" for name in names.split())
        rows.append(f"{{{sizes}, coefficients_{number}, {arrays}}}")
    yield f"#define TABLE_OF_TERMS {{{', '.join(rows)}}}"


def _statements(expression: Expression) -> Iterator[str]:
    for place, (name, *operands) in enumerate(expression.nodes):
        if name in OPERATIONS:
            value = OPERATIONS[name].in_c.format(*(f"v{operand}" for operand in operands))
        else:
            value = repr(operands[0]) if name == "number" else f"x[{operands[0]}]"
        yield f"const double v{place} = {value};"
    for row, place in enumerate(expression.results):
        yield f"c[{row}] = v{place};"
