"""`formats.archive` at its limit, which is lowered here."""

import zipfile

import pytest
from support.model_files import VERSION_1

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.formats import archive


def test_sizes_are_checked_before_unpacking(monkeypatch):
    monkeypatch.setattr(archive, "MAX_OTHER_BYTES", 1000)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(ValueError, match="over the limit of 1000"):
        ltmor.load(VERSION_1)
