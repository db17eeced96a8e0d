"""`fem.affine`: the terms that a form splits into."""

import numpy as np
import pytest
import ufl
from support import cases
from support.reference import whole_matrix
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.fem.symbolic.affine import split
from ltmor_dolfinx.linalg.sparse import weighted_sum

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("coefficient", "terms"),
    [
        (lambda p, q, x: p * q * (1 + x[0]) + p, 2),
        (lambda p, q, x: (p + x[0]) ** 2 / q, 3),
        (lambda p, q, x: ufl.sqrt(p) * ufl.as_matrix([[q, 0], [0, 1 + x[1]]]), 2),
    ],
)
def test_terms_are_found_in_the_forms(coefficient, terms):
    V = cases.space(3)
    u, v, x = cases.symbols(V)
    p, q = cases.number(V, 1.3), cases.number(V, 0.7)
    a = inner(coefficient(p, q, x) * grad(u), grad(v)) * dx
    parameters = {"p": ltmor.Parameter(1, 2, constant=p), "q": ltmor.Parameter(0.5, 1, constant=q)}
    system = ltmor.ParabolicProblem(inner(u, v) * dx, a, parameters=parameters)._system
    assert (len(system.pencil.stiffness), p.value, q.value) == (terms, 1.3, 0.7)
    total = weighted_sum(system.pencil.stiffness, system.parameters.weights(np.array([1.3, 0.7])))
    np.testing.assert_allclose(
        total.rows.toarray(), whole_matrix(a).toarray()[system.layout.owned], atol=1e-13
    )


def test_a_wrong_split_is_caught_at_the_end_of_a_range(monkeypatch):
    def unguarded(form, constants, selector, may_be_negative):
        return split(form, constants, selector, may_be_negative & False)

    monkeypatch.setattr("ltmor_dolfinx.fem.assembly.assembler.split", unguarded)
    V = cases.space(8, 1)
    m, a = cases.heat_forms(V)
    U = cases.number(V, 0.5)
    parameters = {"U": ltmor.Parameter(-0.01, 1, constant=U)}
    with pytest.raises(ValueError, match="do not add up"):
        ltmor.ParabolicProblem(m, (0.1 + 0.05 * ufl.sqrt(U * U)) * a, parameters=parameters)
