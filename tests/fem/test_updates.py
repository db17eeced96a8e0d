"""Data that an `update` function sets."""

import pytest
import ufl
from dolfinx import fem
from support import cases
from support.reference import true_error
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


@pytest.mark.slow
@pytest.mark.parametrize("make", [cases.moving_spot, cases.travelling_wave])
def test_the_promise_holds(make):
    case = make()
    for tol in (1e-3, 1e-8):
        error, bound = true_error(ltmor.reduce(case.problem, 1.0, tol=tol), case.exact, case.V)
        assert error <= bound <= min(tol, 30 * error)


@pytest.mark.parametrize("fails", [False, True])
def test_the_users_objects_are_left_as_found(fails):
    V = cases.space(4)
    _, v, x = cases.symbols(V)
    clock, source = cases.number(V, 7.0), fem.Function(V)  # The clock stands in no form.
    expression = fem.Expression(ufl.sin(clock * x[0]), cases.interpolation_points(V))

    def update(t):
        clock.value = t
        source.interpolate(expression)
        if fails and t > 0.5:
            raise KeyError("no data")

    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V), loads=[ltmor.Load(inner(source, v) * dx, update=update)]
    )
    source.x.array[:] = 3
    for action in (lambda: ltmor.reduce(problem, 1.0), lambda: ltmor.solve_full(problem, [0.4, 1])):
        if fails:
            with pytest.raises(KeyError, match="no data"):
                action()
        else:
            action()
        assert clock.value == 7
        assert (source.x.array == 3).all()


def test_an_update_may_change_only_its_own_data():
    V = cases.space(4)
    u, v, _ = cases.symbols(V)
    k, f, g, other = (cases.number(V, 1.0) for _ in range(4))
    for changed, message in [
        (k, "operator depends on time"),
        (g, r"bcs\[0\].*no update"),
        (other, "'b'.*no update"),
    ]:

        def update(t, changed=changed):
            f.value, changed.value = t, 1 + (t > 0.9)

        problem = ltmor.ParabolicProblem(
            inner(u, v) * dx,
            inner(k * grad(u), grad(v)) * dx,
            loads=[
                ltmor.Load(inner(f, v) * dx, update=update),
                ltmor.Load(inner(other, v) * dx, name="b"),
            ],
            bcs=[cases.wall(V, g)],
        )
        with pytest.raises(ValueError, match=message):
            ltmor.reduce(problem, 1.0)
        assert changed.value == 1


@pytest.mark.parametrize("latches", [False, True])
def test_an_update_with_memory_is_refused(latches):
    V = cases.space(4)
    f, calls = cases.number(V, 0.0), []

    def update(t):
        calls.append(t)
        f.value = float(max(calls) > 0) if latches else f.value + 1e-3

    load = ltmor.Load(inner(f, ufl.TestFunction(V)) * dx, update=update)
    with pytest.raises(ValueError, match="depend on t alone"):
        ltmor.reduce(ltmor.ParabolicProblem(*cases.heat_forms(V), loads=[load]), 1.0)
    assert latches or len(calls) < 10


def test_an_update_has_no_signal_to_replace():
    model = ltmor.reduce(cases.moving_spot().problem, 1.0, tol=1e-2)
    with pytest.raises(ValueError, match="update function"):
        model.solve([1.0], inputs={"spot": 2.0})
    with pytest.raises(ValueError, match="ends at t = 1"):
        model.solve([2.0])
