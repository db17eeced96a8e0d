"""Parting forms that hold the unknown into linear forms and nonlinear summands."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ...common.checks import complex_refusal
from ..checks.linearity import check_linear, is_affine
from ..symbolic.components import base_of, holds, in_scalars, parts_of
from ..symbolic.quadrature import region_of, with_fixed_degrees
from ..symbolic.scalars import is_written_complex, real_like
from .term import Summand

_MEASURES = {"cell": "dx", "exterior_facet": "ds"}


@dataclass(eq=False)
class Separated:
    """The parts of one form.

    Attributes:
        linear: What is left of the form without the summands, and without `stiffness`.
        stiffness: For a load: what is linear in the unknown, as it would stand in `a`.
        summands: What is nonlinear, with the sign that it has in the residual.
    """

    linear: list[ufl.Integral] = field(default_factory=list)
    stiffness: list[ufl.Integral] = field(default_factory=list)
    summands: list[Summand] = field(default_factory=list)


class Separator:
    """Parts forms in which some Functions, one for each block, stand for the solution.

    Args:
        unknowns: Those Functions.
        trials: The trial function of each.
        varying: The Constants that vary in time.
    """

    def __init__(
        self, unknowns: Sequence[fem.Function], trials: Sequence[Any], varying: Sequence[Any]
    ) -> None:
        self._unknowns, self._trials = unknowns, trials
        self._has_unknown, self._varies = holds(unknowns), holds(varying)
        self._zeros = {unknown: real_like(unknown) for unknown in unknowns}

    def is_in(self, form: Any) -> bool:
        """Return whether a form holds the unknown."""
        integrals = form.integrals() if isinstance(form, ufl.Form) else ()
        return any(self._has_unknown(integral.integrand()) for integral in integrals)

    def operator(self, form: ufl.Form, label: str, order: int) -> Separated:
        """Part a bilinear form, whose trial function stands for a derivative of some `order`."""
        return self._parted(self._integrals(form, label), label, order, None)

    def load(self, form: ufl.Form, label: str, factor: int | None) -> Separated:
        """Part a linear form. Unless a signal is a `factor` on it, it may hold a stiffness."""
        affine, others = list[ufl.Integral](), list[ufl.Integral]()
        for integral in self._integrals(form, label):
            is_linear = factor is None and is_affine(ufl.Form([integral]), self._unknowns)
            is_linear = is_linear and not any(
                self._varies(i.integrand()) for i in self._slopes([integral])
            )
            (affine if is_linear else others).append(integral)
        result = self._parted(others, label, None, factor)
        result.stiffness += self._slopes(affine)
        result.linear += [i.reconstruct(ufl.replace(i.integrand(), self._zeros)) for i in affine]
        return result

    def _slopes(self, integrals: list[ufl.Integral]) -> list[ufl.Integral]:
        """The negated derivatives in the unknown."""
        forms = (
            ufl.algorithms.expand_derivatives(ufl.derivative(-ufl.Form([integral]), *pair))
            for integral in integrals
            for pair in zip(self._unknowns, self._trials, strict=True)
        )
        found = (i for form in forms for i in form.integrals())
        return [i for i in found if not isinstance(i.integrand(), classes.Zero)]

    def _integrals(self, form: ufl.Form, label: str) -> list[ufl.Integral]:
        check_linear(form, label)
        if is_written_complex(form):
            raise complex_refusal(label)
        return list(remove_complex_nodes(with_fixed_degrees(form)).integrals())

    def _parted(
        self, integrals: list[ufl.Integral], label: str, order: int | None, factor: int | None
    ) -> Separated:
        regions: dict[Any, list[ufl.Integral]] = {}
        for integral in integrals:
            regions.setdefault(region_of(integral), []).append(integral)
        result, alike = Separated(), dict[Any, list[ufl.Integral]]()
        for (mesh, kind, _, rule), group in regions.items():
            integrand = sum(integral.integrand() for integral in group)
            if self._has_unknown(integrand):
                alike.setdefault((mesh, kind, rule, integrand), []).append(group[0])
            else:
                result.linear += group
        for (*_, integrand), group in alike.items():
            tags = [integral.subdomain_id() for integral in group]
            kind, is_all = group[0].integral_type(), tags == ["everywhere"]
            where = f"{label} on {_MEASURES.get(kind, 'dS')}"
            where += "" if is_all else f"({', '.join(map(str, tags))})"
            self._check(integrand, group[0], where)
            rivals = [
                other
                for (_, other_kind, tag, _), (other, *_) in regions.items()
                if other_kind == kind and (is_all or tag in ("everywhere", *tags))
            ]
            template = Summand(where, {}, group, order, factor, len(rivals) == len(group))
            try:
                self._add(result, integrand, template)
            except RecursionError:
                raise ValueError(
                    f"{where} is nested too deeply. Thin out its table, or fit a law to it."
                ) from None
        return result

    def _check(self, integrand: Any, integral: ufl.Integral, label: str) -> None:
        if len(self._unknowns) > 1 or self._trials[0].part() is not None:
            raise ValueError(
                f"{label} is nonlinear, and the problem is stated in blocks. That is not "
                "supported: put the fields in one space, by basix.ufl.mixed_element."
            )
        if integral.integral_type() not in _MEASURES:
            raise ValueError(
                f"{label} is nonlinear on interior facets or points, which is not supported: the "
                "unknown may stand in coefficients on dx and ds. Use continuous elements."
            )
        mesh = self._unknowns[0].function_space.mesh.ufl_domain()
        domains = [integral.ufl_domain(), *ufl.domain.extract_domains(integrand)]
        if any(domain is not mesh for domain in domains):
            raise ValueError(
                f"{label} is nonlinear and spans several meshes, which is not supported. "
                "Interpolate its data onto the mesh of the unknown."
            )

    def _add(self, result: Separated, integrand: Any, template: Summand) -> None:
        """Sort the parts of one integrand into `result`."""
        (unknown,), (trial,), is_load = self._unknowns, self._trials, template.order is None
        parts = parts_of(in_scalars(integrand), unknown, is_load and template.factor is None)
        moving = {
            key[:2]
            for key, part in parts.items()
            if key.is_nonlinear or (is_load and key.state is not None and self._varies(part))
        }
        products: dict[tuple[bool, bool], dict[Any, Any]] = {}
        for (test, state, is_nonlinear), part in parts.items():
            # A whole conductivity stays together, so that its sign means something.
            is_nonlinear |= state is not None and (test, state) in moving
            if state is not None and base_of(state) is unknown:
                state = ufl.replace(state, {unknown: trial})
            own = products.setdefault((is_nonlinear, state is None), {})
            is_negated = is_load and (is_nonlinear or state is not None)
            own[test, state] = own.get((test, state), 0) + (-part if is_negated else part)
        for (is_nonlinear, is_source), own in products.items():
            summand = replace(
                template, products=own, order=None if is_source else template.order or 0
            )
            if is_nonlinear:
                result.summands.append(summand)
            else:
                target = result.stiffness if is_load and not is_source else result.linear
                target += summand.form({}).integrals()
