"""Forms on a `ufl.MixedFunctionSpace`, whose blocks DOLFINx compiles one by one."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.formsplitter import FormSplitter


def is_blocked(form: Any) -> bool:
    """Return whether the arguments of a form are parts of a mixed function space."""
    return isinstance(form, ufl.Form) and any(a.part() is not None for a in form.arguments())


def ordered_arguments(form: ufl.Form) -> list[Any]:
    """Return a form's arguments by number and part. UFL's order of parts differs between ranks."""
    return sorted(form.arguments(), key=lambda argument: (argument.number(), argument.part() or 0))


def joined(given: Any) -> Any:
    """Lists of blocks as the one form that `ufl.extract_blocks` takes apart; else `given`."""
    found = list(_numbered(given)) if isinstance(given, list | tuple) else []
    if not any(isinstance(form, ufl.Form) for _, form in found) or not all(
        isinstance(form, ufl.Form | ufl.ZeroBaseForm | None) for _, form in found
    ):
        return given
    forms = [
        with_parts(form, dict(zip(form.arguments(), index, strict=False)))
        for index, form in found
        if isinstance(form, ufl.Form)
    ]
    return sum(forms[1:], forms[0])


def _numbered(given: Any, index: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    if isinstance(given, list | tuple):
        for i, item in enumerate(given):
            yield from _numbered(item, (*index, i))
    else:
        yield index, given


def with_parts(form: ufl.Form, parts: dict[Any, int]) -> ufl.Form:
    """Return the form with each argument that is not yet a part of a mixed space made one."""
    plain = {a: part for a, part in parts.items() if a.part() is None}
    changes = {a: ufl.Argument(a.ufl_function_space(), a.number(), p) for a, p in plain.items()}
    return ufl.replace(form, changes) if changes else form


def pieces(form: ufl.Form) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
    """Forms that add up to it, each in one block and over one mesh, with that block's index."""
    if not is_blocked(form):
        yield (0,) * len(form.arguments()), form
        return
    for domain in form.ufl_domains():
        on_mesh = ufl.Form([i for i in form.integrals() if i.ufl_domain() is domain])
        parts: dict[int, list[int]] = {}
        for argument in ordered_arguments(on_mesh):
            parts.setdefault(argument.number(), []).append(argument.part())
        # With DOLFINx 0.9, `ufl.extract_blocks` drops the last blocks if an earlier one is absent.
        for index in product(*parts.values()):
            block = FormSplitter().split(on_mesh, *index)
            if len(block.arguments()) == len(index):
                yield index, block


def with_one_part(form: ufl.Form) -> ufl.Form:
    """Return a form in one part that is linear if the given one is.

    UFL checks no other kind of form, and drops what is not linear.
    """
    if not is_blocked(form):
        return form
    changes = {}
    for number in {argument.number() for argument in form.arguments()}:
        arguments = [a for a in ordered_arguments(form) if a.number() == number]
        richest = max(arguments, key=lambda a: a.ufl_element().embedded_superdegree)
        scalar = richest[(0,) * len(richest.ufl_shape)] if richest.ufl_shape else richest
        for argument in arguments:
            entries = np.empty(argument.ufl_shape, object)
            entries.fill(scalar)
            changes[argument] = ufl.as_tensor(entries.tolist())
    return ufl.replace(form, changes)
