"""Reading a table from text."""

import pytest
from hypothesis import HealthCheck, settings

from ltmor_dolfinx import Table

ONE_FOLDER = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def read(tmp_path):
    def read(text, column="p", saved_as="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode(saved_as))
        table = Table.read_csv(tmp_path / "t.csv", column, **options)
        return table.times.tolist(), table.values.tolist()

    return read
