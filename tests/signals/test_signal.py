"""`signals.signal`: the pieces that stand for a function."""

import numpy as np

from ltmor_dolfinx.signals.signal import Signal


def test_the_error_of_a_noisy_signal_is_recorded():
    def rounded(t):
        return np.sin(t).astype(np.float32)

    pieces, times = Signal.of(rounded, "b").approximation(1.0, 1e-3), np.linspace(0, 1, 10_001)
    errors = np.abs(pieces(times)[:, 0] - rounded(times))
    assert 1e-9 < errors.max() <= pieces.errors.max() < 1e-6
