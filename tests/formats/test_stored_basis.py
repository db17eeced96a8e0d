"""`formats.stored_basis` on both sides of its limit, which is lowered here."""

import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from support.model_files import VERSION_1, VERSION_2, coupled_materials, rewritten
from support.parametric_cases import materials

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.formats import stored_basis


@pytest.mark.parametrize("held_bytes", [2**26, 0])
@pytest.mark.parametrize("original", [VERSION_1, VERSION_2])
def test_a_model_loaded_without_its_space_keeps_its_basis(
    tmp_path, monkeypatch, original, held_bytes
):
    monkeypatch.setattr(stored_basis, "HELD_BYTES", held_bytes)
    V = (materials(2) if original == VERSION_1 else coupled_materials()).V
    path, whole = Path(shutil.copy(original, tmp_path)), ltmor.load(original, V)
    light = pickle.loads(pickle.dumps(ltmor.load(path)))
    for rank in (light.rank - 1, None):
        (light.truncate(rank) if rank else light).save(path)
        models = [ltmor.load(path, V), whole.truncate(rank) if rank else whole]
        with warnings.catch_warnings(action="ignore", category=ltmor.AccuracyWarning):
            np.testing.assert_array_equal(*(model.solve([1.0]).array(0) for model in models))
    light.save(path, basis=False)
    assert "basis" not in np.load(path)


def test_a_large_basis_that_has_left_its_file_gives_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_basis, "HELD_BYTES", 0)
    path = Path(shutil.copy(VERSION_1, tmp_path))
    light = ltmor.load(path)
    rewritten(path, basis=2 * np.load(path)["basis"])
    with pytest.warns(UserWarning, match="without its basis"):
        light.save(tmp_path / "other.npz")
    assert "basis" not in np.load(tmp_path / "other.npz")
