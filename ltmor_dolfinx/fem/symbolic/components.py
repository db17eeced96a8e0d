"""Integrands written out in scalars, and their parts by test function and by unknown."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any, NamedTuple

import ufl
from ufl import classes

Bindings = tuple[tuple[int, int], ...]
"""The value of each free index, by its number."""


class Key(NamedTuple):
    """What one part of an integrand is linear in.

    Attributes:
        test: A component of the test function or of its derivatives; None if there is none.
        state: Such a component of the unknown; None for a load.
        is_nonlinear: Whether the coefficient of that product depends on the unknown.
    """

    test: Any
    state: Any
    is_nonlinear: bool


Parts = dict[Key, Any]


def base_of(node: Any) -> Any:
    """Return the terminal of which a node is a component or a derivative, or else the node."""
    inner = node.ufl_operands[0] if isinstance(node, classes.Indexed) else node
    while isinstance(inner, classes.Grad):
        inner = inner.ufl_operands[0]
    return node if inner.ufl_operands else inner


def is_slope(node: Any) -> bool:
    """Return whether a node is a component of a gradient."""
    return isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.Grad)


def in_scalars(integrand: Any) -> Any:
    """Return a lowered integrand without indices, but those that pick a terminal's component."""

    def entry(node: Any, component: tuple[int, ...], bindings: dict[int, int]) -> Any:
        free = bindings if isinstance(node, classes.Condition) else node.ufl_free_indices
        return cached(node, component, tuple((i, bindings[i]) for i in free))

    @cache
    def cached(node: Any, component: tuple[int, ...], given: Bindings) -> Any:
        operands, bindings = node.ufl_operands, dict(given)
        if isinstance(node, classes.Zero):
            return classes.Zero()
        if not operands or isinstance(node, classes.Grad):
            return node[component] if component else node
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            index = (int(i) if isinstance(i, fixed) else bindings[i.count()] for i in operands[1])
            return entry(operands[0], tuple(index), bindings)
        if isinstance(node, classes.ComponentTensor):
            bindings |= zip((i.count() for i in operands[1]), component, strict=True)
            return entry(operands[0], (), bindings)
        if isinstance(node, classes.IndexSum):
            index, values = operands[1][0].count(), range(node.dimension())
            return sum(entry(operands[0], component, bindings | {index: k}) for k in values)
        if isinstance(node, classes.ListTensor):
            return entry(operands[component[0]], component[1:], bindings)
        if isinstance(node, classes.Variable):
            return entry(operands[0], component, bindings)
        shaped = [not isinstance(o, classes.Condition) and o.ufl_shape for o in operands]
        pairs = zip(operands, shaped, strict=True)
        return node._ufl_expr_reconstruct_(
            *[entry(o, component * bool(s), bindings) for o, s in pairs]
        )

    return entry(integrand, (), {})


def holds(terminals: Collection[Any]) -> Callable[[Any], bool]:
    """Return a function that tells whether an expression holds one of some terminals."""
    known: dict[Any, bool] = {}

    def test(expression: Any) -> bool:
        waiting = [expression]
        while waiting:  # Not by recursion, since a table may be a long chain of conditionals.
            node = waiting[-1]
            if missing := [o for o in node.ufl_operands if o not in known]:
                waiting += missing
                continue
            is_one = any(node is terminal for terminal in terminals)
            known[waiting.pop()] = is_one or any(known[o] for o in node.ufl_operands)
        return known[expression]

    return test


def parts_of(integrand: Any, unknown: Any, with_slopes: bool) -> Parts:
    """Return the coefficient of each product of test function and unknown in a scalar integrand.

    Args:
        integrand: The result of `in_scalars`, linear in its arguments.
        unknown: The Function that stands for the solution.
        with_slopes: Whether its slopes count as a trial function does, where they stand linearly.
    """
    has_unknown = holds([unknown])
    has_arguments = holds(ufl.algorithms.extract_type(integrand, classes.Argument))

    def whole(node: Any) -> Parts:
        return {Key(None, None, has_unknown(node)): node}

    @cache
    def expand(node: Any) -> Parts:
        base, one, operands = base_of(node), ufl.as_ufl(1.0), node.ufl_operands
        if isinstance(node, classes.Zero):
            return {}
        if isinstance(base, classes.Argument):
            return {Key(None, node, False) if base.number() else Key(node, None, False): one}
        if base is unknown and with_slopes and is_slope(node):
            return {Key(None, node, False): one}
        if not has_unknown(node) and not has_arguments(node):
            return whole(node)
        if isinstance(node, classes.Sum):
            return _sum(pair for operand in operands for pair in expand(operand).items())
        if isinstance(node, classes.Division):
            is_nonlinear = has_unknown(operands[1])
            return _sum(
                (key._replace(is_nonlinear=key.is_nonlinear or is_nonlinear), part / operands[1])
                for key, part in expand(operands[0]).items()
            )
        if isinstance(node, classes.Product):
            return _product(*factors(*sorted(operands, key=has_arguments)))
        if isinstance(node, classes.Conditional) and has_arguments(node):
            is_nonlinear, (first, second) = has_unknown(operands[0]), map(expand, operands[1:])
            return _sum(
                (
                    key._replace(is_nonlinear=key.is_nonlinear or is_nonlinear),
                    ufl.conditional(operands[0], first.get(key, 0.0), second.get(key, 0.0)),
                )
                for key in first | second
            )
        return whole(node)

    def factors(first: Any, second: Any) -> tuple[Parts, Parts]:
        """The parts of two factors, of which the first is the one without arguments, if any is."""
        left, right = expand(first), expand(second)
        if not (has_unknown(first) and has_unknown(second)) or has_arguments(first):
            return left, right
        has_states = [any(key.state is not None for key in parts) for parts in (left, right)]
        keeps = has_arguments(second) or has_states == [False, True]
        return (
            left if has_states == [True, False] else whole(first),
            right if keeps else whole(second),
        )

    return expand(integrand)


def _sum(pairs: Any) -> Parts:
    result: Parts = {}
    for key, part in pairs:
        result[key] = result[key] + part if key in result else part
    return {key: part for key, part in result.items() if not isinstance(part, classes.Zero)}


def _product(left: Parts, right: Parts) -> Parts:
    def either(first: Any, second: Any) -> Any:
        return second if first is None else first

    return _sum(
        (
            Key(either(a.test, b.test), either(a.state, b.state), a.is_nonlinear or b.is_nonlinear),
            first * second,
        )
        for a, first in left.items()
        for b, second in right.items()
    )
