"""Fixing the rules of quadrature of a form, so that its parts keep those of the whole."""

from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor


def region_of(integral: ufl.Integral) -> tuple[Any, ...]:
    """Return what the integrals have in common that DOLFINx adds up before it integrates."""
    place = id(integral.ufl_domain()), integral.integral_type(), integral.subdomain_id()
    return (*place, repr(sorted(integral.metadata().items())))


def with_fixed_degrees(form: ufl.Form) -> ufl.Form:
    """Return the form lowered, with the degree that DOLFINx would choose on each integral."""
    integrals = apply_derivatives(apply_algebra_lowering(form)).integrals()
    degrees: dict[tuple[Any, ...], int] = {}
    for integral in integrals:
        degree = estimate_total_polynomial_degree(integral.integrand())
        degree += compute_integrand_scaling_factor(integral)[1]
        degrees[region_of(integral)] = max(degree, degrees.get(region_of(integral), 0))
    return ufl.Form(
        [
            i.reconstruct(metadata={"quadrature_degree": degrees[region_of(i)]} | i.metadata())
            for i in integrals
        ]
    )
