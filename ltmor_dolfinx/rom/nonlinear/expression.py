"""Coefficients as lists of elementary operations, which NumPy evaluates and a file can hold."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ...common.checks import Array

MOST_NODES, MOST_DEPTH = 20_000, 1_000
"""The limits on the operations of an expression, and on the longest chain of them."""

Node = tuple[Any, ...]
"""`("number", value)`, `("variable", position)`, or an operation and its operands' positions."""


class Operation(NamedTuple):
    """An elementary operation, as NumPy computes it and as C writes it."""

    arity: int
    function: Callable[..., Any]
    in_c: str


OPERATIONS = {
    "add": Operation(2, np.add, "{} + {}"),
    "multiply": Operation(2, np.multiply, "{} * {}"),
    "divide": Operation(2, np.divide, "{} / {}"),
    "power": Operation(2, np.float_power, "pow({}, {})"),
    "min": Operation(2, np.minimum, "fmin({}, {})"),
    "max": Operation(2, np.maximum, "fmax({}, {})"),
    "atan2": Operation(2, np.arctan2, "atan2({}, {})"),
    "lt": Operation(2, np.less, "{} < {}"),
    "le": Operation(2, np.less_equal, "{} <= {}"),
    "gt": Operation(2, np.greater, "{} > {}"),
    "ge": Operation(2, np.greater_equal, "{} >= {}"),
    "eq": Operation(2, np.equal, "{} == {}"),
    "ne": Operation(2, np.not_equal, "{} != {}"),
    "and": Operation(2, np.logical_and, "{} && {}"),
    "or": Operation(2, np.logical_or, "{} || {}"),
    "not": Operation(1, np.logical_not, "!{}"),
    "if": Operation(3, np.where, "{} ? {} : {}"),
    "abs": Operation(1, np.abs, "fabs({})"),
    "erf": Operation(1, scipy.special.erf, "erf({})"),
    "ln": Operation(1, np.log, "log({})"),
    **{f"a{f}": Operation(1, getattr(np, f"arc{f}"), f"a{f}({{}})") for f in ("sin", "cos", "tan")},
    **{
        name: Operation(1, getattr(np, name), f"{name}({{}})")
        for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
"""All that an expression may do, by the names that a model file uses."""


@dataclass(frozen=True, eq=False)
class Expression:
    """Several functions of the same variables.

    Attributes:
        variables: The number of variables.
        nodes: Numbers, variables and operations. The operands of each come before it.
        results: The position of the node that is each function's value.

    Raises:
        ValueError: If the nodes are malformed, or beyond `MOST_NODES` or `MOST_DEPTH`.
    """

    variables: int
    nodes: Sequence[Node]
    results: Sequence[int]

    def __post_init__(self) -> None:
        if len(self.nodes) > MOST_NODES:
            raise ValueError(
                f"an expression has {len(self.nodes):,} operations, "
                f"over the limit of {MOST_NODES:,}"
            )
        depths: list[int] = []
        for name, *operands in self.nodes:
            if name == "number":
                (value,) = operands
                is_sound = isinstance(value, float) and math.isfinite(value)
            elif name == "variable":
                is_sound = len(operands) == 1 and _are_below(operands, self.variables)
            else:
                is_sound = name in OPERATIONS and len(operands) == OPERATIONS[name].arity
                is_sound = is_sound and _are_below(operands, len(depths))
            if not is_sound:
                raise ValueError(f"operation {len(depths)} of an expression is not a known one")
            depths.append(1 + max(depths[i] for i in operands) if name in OPERATIONS else 0)
        if (depth := max(depths, default=0)) > MOST_DEPTH:
            raise ValueError(
                f"an expression is {depth:,} operations deep, over the limit of {MOST_DEPTH:,}"
            )
        if not 0 < len(self.results) <= MOST_NODES or not _are_below(self.results, len(depths)):
            raise ValueError("an expression has no proper results")

    @cached_property
    def _program(self) -> tuple[list[Any], list[tuple[int, int]], list[tuple[Any, ...]]]:
        """The numbers in their places, the places of the variables, and the operations."""
        numbered = list(enumerate(self.nodes))
        last_uses = {j: i for i, (name, *rest) in numbered if name in OPERATIONS for j in rest}
        last_uses |= dict.fromkeys(self.results, -1)
        return (
            [node[1] if node[0] == "number" else None for node in self.nodes],
            [(i, node[1]) for i, node in numbered if node[0] == "variable"],
            [
                (i, OPERATIONS[name].function, rest, [j for j in rest if last_uses[j] == i])
                for i, (name, *rest) in numbered
                if name in OPERATIONS
            ],
        )

    def __call__(self, variables: Sequence[Array], shape: tuple[int, ...]) -> Array:
        """Return the functions along a new first axis. The variables must broadcast to `shape`.

        Outside its domain a function is NaN. The caller silences NumPy's warnings about that.
        """
        numbers, places, operations = self._program
        values = numbers.copy()
        for place, variable in places:
            values[place] = variables[variable]
        for place, function, operands, spent in operations:
            values[place] = function(*[values[i] for i in operands])
            for i in spent:
                values[i] = None
        result = np.empty((len(self.results), *shape))
        for row, place in enumerate(self.results):
            result[row] = values[place]
        return result


def _are_below(positions: Sequence[Any], limit: int) -> bool:
    return all(type(position) is int and 0 <= position < limit for position in positions)
