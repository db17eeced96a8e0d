"""Foster and Cauer networks, against dense modal sums and the ladder's own equations."""

import numpy as np
import pytest
import scipy.linalg
from support import boards, cases
from support.boards import T_END, Board

import ltmor_dolfinx as ltmor

TIMES = np.geomspace(1e-4, 10 * T_END, 400)


def foster_curve(network, times):
    return (
        -np.expm1(-times[:, None] / (network.resistances * network.capacitances))
        @ network.resistances
    )


def ladder(resistances, capacitances):
    """The matrices of a Cauer network."""
    links = np.eye(len(resistances)) - np.eye(len(resistances), k=1)
    return np.diag(capacitances), links.T @ np.diag(1 / np.asarray(resistances)) @ links


def cauer_curve(network, times):
    M, A = ladder(network.resistances, network.capacitances)
    rates, shapes = scipy.linalg.eigh(A, M)
    return -np.expm1(-times[:, None] * rates) @ (shapes[0] ** 2 / rates)


@pytest.fixture(scope="module")
def built():
    board = Board()
    return ltmor.reduce(board.problem(), T_END, tol=1e-3, t_min=1e-4), board.dense()


@pytest.mark.parametrize(("kind", "curve"), [("foster", foster_curve), ("cauer", cauer_curve)])
@pytest.mark.parametrize("terms", [None, 3, 8, 16])
def test_a_self_impedance_has_positive_terms_and_an_honest_error(built, kind, curve, terms):
    network = built[0].network("left", "left", kind=kind, terms=terms)
    error = np.abs(curve(network, TIMES) / built[1].step(TIMES, "left", "left") - 1).max()
    assert (network.resistances > 0).all() and (network.capacitances > 0).all()
    assert len(network.resistances) <= (terms or 8)
    assert error <= 1.01 * network.error <= error + 2e-3
    assert (network.error < 0.01) == (terms != 3)


def test_a_mutual_impedance_has_terms_of_both_signs_and_no_ladder(built):
    model, exact = built[0], built[1].step(TIMES, "right", "left")
    network = model.network("right", "left")
    errors = np.abs(foster_curve(network, TIMES) - exact) / np.maximum(
        np.abs(exact), 1e-3 * exact[-1]
    )
    assert errors.max() <= 1.01 * network.error < 0.0101
    assert network.resistances.min() < 0 < (network.resistances * network.capacitances).min()
    with pytest.raises(ValueError, match="no self-impedance"):
        model.network("right", "left", kind="cauer")


def test_eight_terms_hold_the_square_root_of_a_thick_wall_over_six_decades():
    V = cases.space(60, 1, degree=2)
    V.mesh.geometry.x[:] **= 2  # Fine at the heated end.
    end = ltmor.Probe(0.0)
    loads, bcs = [ltmor.Load(end, name="flux")], [cases.wall(V, where=cases.right_side)]
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V), loads=loads, bcs=bcs, outputs={"end": end}
    )
    network = ltmor.reduce(problem, 5.0, tol=1e-3, t_min=5e-6).network("end", "flux", terms=8)
    times, waves = np.geomspace(5e-6, 5, 200), np.pi * (np.arange(5000) + 0.5)
    exact = 1 - np.exp(-np.outer(times, waves**2)) @ (2 / waves**2)
    assert np.abs(foster_curve(network, times) / exact - 1).max() < 0.01


def test_a_ladder_comes_back_as_it_was_and_bad_arguments_get_their_cause():
    resistances, capacitances = [0.1, 0.5, 2.0], [0.01, 0.3, 4.0]
    problem = ltmor.ParabolicProblem.from_matrices(
        *ladder(resistances, capacitances),
        loads=[ltmor.Load([1.0, 0, 0], name="P")],
        outputs={"T": np.eye(3), "none": [0.0, 0, 0]},
    )
    model = ltmor.reduce(problem, 100.0, t_min=1e-4)
    network = model.network("T[0]", "P", kind="cauer")
    assert network.resistances == pytest.approx(resistances, rel=1e-4)
    assert network.capacitances == pytest.approx(capacitances, rel=1e-4)
    assert str(network).startswith("Cauer network") and len(str(network).splitlines()) == 5
    wave = ltmor.reduce(boards.string(cells=4)[0], 1.0)
    for message, ask in {
        r"outputs are: 'T\[0\]'": lambda: model.network("P", "T"),
        "Unknown kind": lambda: model.network("T[0]", "P", kind="Foster"),
        "at least 1": lambda: model.network("T[0]", "P", terms=0),
        "does not respond": lambda: model.network("none", "P"),
        "cannot oscillate": lambda: wave.network("patch", "patch"),
    }.items():
        with pytest.raises(ValueError, match=message):
            ask()


def test_the_error_of_a_rough_model_counts_and_warns(built):
    with pytest.warns(ltmor.AccuracyWarning, match="model's own error"):
        network = built[0].truncate(2).network("left", "left", terms=4)
    error = np.abs(foster_curve(network, TIMES) / built[1].step(TIMES, "left", "left") - 1).max()
    assert 0.1 < error <= network.error
