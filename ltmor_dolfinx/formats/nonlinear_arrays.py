"""The nonlinear terms in a model file. Their coefficients are lists of operations, and no code."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common.checks import Array, positive_number
from ..rom.nonlinear.expression import Expression
from ..rom.nonlinear.terms import Nonlinearity, NonlinearTerm
from ..rom.system import ReducedSystem
from .archive import Archive
from .system_arrays import arrays_of

_MOST_READINGS = 256  # Of the field, in one term. A Jacobian takes the square of their number.


def nonlinear_entry(nonlinear: Nonlinearity) -> dict[str, Any]:
    """Return what the header of a model file holds of the nonlinear terms."""
    return {
        "accuracy": nonlinear.accuracy,
        "sizes": [size if np.isfinite(size) else None for size in nonlinear.sizes.tolist()],
        "terms": [
            {
                "label": term.label,
                "order": term.order,
                "usual_misfit": term.usual_misfit,
                "nodes": term.expression.nodes,
                "results": term.expression.results,
            }
            for term in nonlinear.terms
        ],
    }


def nonlinear_arrays(nonlinear: Nonlinearity) -> dict[str, Array]:
    """Return the arrays of the nonlinear terms, by their names in a model file."""
    named = (arrays_of(term, f"term{number}_") for number, term in enumerate(nonlinear.terms))
    return {name: array for arrays in named for name, array in arrays.items()}


def read_nonlinear(
    archive: Archive, entry: Mapping[str, Any], system: ReducedSystem
) -> Nonlinearity:
    """Read the nonlinear terms of a reduced system."""
    is_plain = system.waves is None and not system.parameters.names and not system.residual
    if not is_plain or system.has_singular_mass or not entry["terms"]:
        raise ValueError("its nonlinear terms do not fit its kind of problem")
    sizes = np.array([np.inf if size is None else float(size) for size in entry["sizes"]])
    if len(sizes) != 1 + system.components.count + len(system.outputs.is_flux):
        raise ValueError("its sizes do not match its outputs")
    terms = (_term(archive, each, f"term{n}_", system) for n, each in enumerate(entry["terms"]))
    return Nonlinearity(tuple(terms), positive_number(entry["accuracy"], "accuracy"), sizes)


def _term(
    archive: Archive, entry: Mapping[str, Any], prefix: str, system: ReducedSystem
) -> NonlinearTerm:
    def read(name: str, *shape: int | None, kind: str = "f") -> Array:
        return archive.read(prefix + name, shape, kind)

    order, fields = entry["order"], system.known.count + system.dimension
    sampling, signals = (
        read("sampling", None, None, fields),
        read("signals", None, len(system.boundary_columns)),
    )
    (readings, points, _), rows = (
        sampling.shape,
        int(system.outputs.is_flux.sum()) + system.dimension,
    )
    data = read("data", None, points)
    if order not in (None, 0, 1) or readings > _MOST_READINGS or not len(signals):
        raise ValueError("a nonlinear term is of no known kind")
    variables = readings + len(data) + len(signals) - 1
    expression = Expression(variables, [tuple(node) for node in entry["nodes"]], entry["results"])
    width = len(expression.results)
    fit, coarse = read("fit", None, points, width), read("coarse_fit", None, None, width)
    if len(coarse) > len(fit) or coarse.shape[1] > points:
        raise ValueError("the fits of a nonlinear term do not match")
    return NonlinearTerm(
        label=str(entry["label"]),
        order=order,
        expression=expression,
        sampling=sampling,
        data=data,
        signals=signals,
        reference=read("reference", points, width),
        is_positive=read("is_positive", width, kind="b"),
        fit=fit,
        coarse_fit=coarse,
        usual_misfit=positive_number(entry["usual_misfit"], "a misfit"),
        operators=read("operators", len(fit), rows, 1 if order is None else fields),
        ranges=read("ranges", 2, readings + len(signals) - 1),
    )
