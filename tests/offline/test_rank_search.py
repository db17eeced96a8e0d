"""The search for the least rank."""

from mpi4py import MPI

import pytest

from ltmor_dolfinx.offline.compress.rank_search import least_size


@pytest.mark.parametrize(("first", "expected"), [(400, 400), (495, 500)])
def test_a_first_guess_near_all_modes_takes_them_all_at_once(first, expected):
    tried = []

    def attempt(size):
        tried.append(size)
        return 0.5, size

    found = least_size(MPI.COMM_SELF, [None], lambda _: attempt, 500, None, first)
    assert found == (expected, [expected])
    assert tried == [expected]
