"""Small dense factors, for the bounds and for the SVD."""

import numpy as np
import scipy.linalg

from .checks import Array

_QR_BLOCK = 32  # LAPACK's usual block size.


def outer_square(block: Array) -> Array:
    """`block @ block^H`."""
    return block @ (block.T if np.isrealobj(block) else block.conj().T)


def compress(block: Array) -> Array:
    """A block with the same `outer_square` and no more columns than rows."""
    size = len(block)
    if block.shape[1] <= size or not size:
        return block[:, :size]
    # On a tall matrix, LAPACK's recursive QR is up to twice as fast as NumPy's.
    recursive_qr = scipy.linalg.get_lapack_funcs("geqrt", (block,))
    return np.triu(recursive_qr(min(size, _QR_BLOCK), block.T)[0][:size]).T
