"""A fixture that forces each kind of iterative solver on small problems."""

import pytest

from ltmor_dolfinx.full.system import solvers
from ltmor_dolfinx.linalg import choices, multigrid


@pytest.fixture(params=["incomplete", "multigrid", "gamg"])
def iterative(request, monkeypatch):
    monkeypatch.setattr(solvers, "_is_affordable", lambda *_: False)
    for limit in ("CHEAP_3D", "AFFORDABLE_3D"):
        monkeypatch.setattr(choices, limit, 10**9 if request.param == "incomplete" else 0)
    monkeypatch.setattr(choices, "_FEW_RANKS", 0 if request.param == "gamg" else 32)
    monkeypatch.setattr(choices, "_WORTH_A_TRY", 0)
    monkeypatch.setattr(multigrid, "COARSEST", 8)
