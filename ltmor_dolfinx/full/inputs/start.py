"""The inputs at t = 0."""

from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...linalg.ranks import shared_errors
from ..system.full_system import FullSystem
from ..system.ports import Input, Vectors


def data_at_start(system: FullSystem) -> tuple[Vectors, Array, list[Input]]:
    """The loads and the Dirichlet values at t = 0, and each input marked with its value then."""
    loads: Vectors = {0: np.zeros(system.layout.local_size)}
    field, inputs = np.zeros(system.layout.local_size), []
    for source in system.inputs:
        vectors = source.vectors
        with shared_errors(system.layout.comm):
            first = source.signal.values(np.zeros(1)).item()
        if source.updater is not None:
            with source.updater() as updater:
                updater.run(0.0)
                vectors = source.assembled(updater)
        inputs.append(replace(source, steady_at=(first := system.layout.comm.bcast(first))))
        if source.is_boundary:
            field += first * vectors[0]
        else:
            loads |= {q: loads.get(q, 0) + first * vector for q, vector in vectors.items()}
    return loads, field, inputs
