"""From coefficients in UFL to an `Expression`, which needs NumPy alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ...rom.nonlinear.expression import OPERATIONS, Expression, Node
from ..symbolic.components import base_of, holds

_NAMES = {
    classes.Sum: "add",
    classes.Product: "multiply",
    classes.Division: "divide",
    classes.Power: "power",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.AndCondition: "and",
    classes.OrCondition: "or",
    classes.NotCondition: "not",
    classes.Conditional: "if",
}
_BY_PRODUCTS = range(2, 9)  # Exponents. NumPy multiplies ten times as fast as it takes a power.


@dataclass(frozen=True, eq=False)
class Translation:
    """Coefficients as an expression, and its variables as scalars of UFL's.

    Attributes:
        readings: Components of the unknown and of its derivatives.
        data: The largest parts that vary in space, and not in time.
        signals: Components of the Constants that vary in time.
    """

    expression: Expression
    readings: list[Any]
    data: list[Any]
    signals: list[Any]


def translated(
    coefficients: Sequence[Any], unknowns: Sequence[Any], varying: Sequence[Any], label: str
) -> Translation:
    """Translate scalar coefficients, in which `unknowns` are Functions and `varying` are Constants.

    Raises:
        ValueError: If they hold an operation that a model cannot save.
    """
    moves = holds([*unknowns, *varying])
    kinds = classes.Coefficient, classes.GeometricQuantity
    found = (ufl.algorithms.extract_type(each, kinds) for each in coefficients)
    is_spatial = holds(list(set().union(*found)))
    variables: tuple[list[Any], ...] = [], [], []
    nodes: dict[Node, int] = {}
    places: dict[Any, int] = {}

    def add(*node: Any) -> int:
        return nodes.setdefault(node, len(nodes))

    def variable(kind: int, node: Any) -> int:
        variables[kind].append(node)
        return add("variable", kind, len(variables[kind]) - 1)

    def leaf(node: Any) -> int | None:
        base = base_of(node)
        for kind, terminals in (0, unknowns), (2, varying):
            if any(base is terminal for terminal in terminals):
                return variable(kind, node)
        if isinstance(node, classes.RealValue | classes.Zero):
            return add("number", float(node))
        if isinstance(base, classes.Constant):
            return add("number", float(base.value[component_of(node)]))
        is_data = is_spatial(node) or _name(node) not in OPERATIONS
        if is_data and not moves(node) and not isinstance(node, classes.Condition):
            return variable(1, node)
        return None

    def operation(node: Any) -> int:
        name, operands = _name(node), [places[operand] for operand in node.ufl_operands]
        exponent = node.ufl_operands[-1]
        is_fixed_power = name == "power" and isinstance(exponent, classes.RealValue)
        if is_fixed_power and float(exponent) in _BY_PRODUCTS:
            return power(operands[0], int(float(exponent)))
        return add(name, *operands)

    def power(base: int, exponent: int) -> int:
        if exponent == 1:
            return base
        return add("multiply", power(base, exponent // 2), power(base, exponent - exponent // 2))

    waiting = list(coefficients)
    while waiting:
        if (node := waiting[-1]) in places:
            waiting.pop()
        elif (place := leaf(node)) is not None:
            places[node] = place
        elif _name(node) not in OPERATIONS:
            raise ValueError(
                f"In {label}, the unknown stands inside {type(node).__name__}, which a model "
                "cannot save. Write the coefficient with arithmetic, elementary functions and "
                "conditionals, as a fit or a table."
            )
        elif missing := [operand for operand in node.ufl_operands if operand not in places]:
            waiting += missing
        else:
            places[node] = operation(node)

    firsts = np.cumsum([0, *map(len, variables)]).tolist()
    numbered = [("variable", firsts[n[1]] + n[2]) if n[0] == "variable" else n for n in nodes]
    try:
        expression = Expression(firsts[-1], numbered, [places[each] for each in coefficients])
    except ValueError as error:
        raise ValueError(f"A model cannot save {label}: {error}. Simplify its law.") from None
    return Translation(expression, *variables)


def component_of(node: Any) -> tuple[int, ...]:
    """Return the index by which a scalar picks a terminal's component; none for the terminal."""
    return tuple(map(int, node.ufl_operands[1])) if node.ufl_operands else ()


def _name(node: Any) -> str:
    return _NAMES.get(type(node), type(node).__name__.lower())
