"""Small dense factors, for the bounds and for the SVD."""

import numpy as np
import scipy.linalg

from .checks import Array

_QR_BLOCK = 32  # LAPACK's usual block size.
_SMALL = 4096  # Numbers in a block whose product takes less time than to mirror a triangle.


def outer_square(block: Array) -> Array:
    """`block @ block^H`."""
    if np.isrealobj(block) or block.size < _SMALL:
        return block @ (block.T if np.isrealobj(block) else block.conj().T)
    upper = scipy.linalg.blas.zherk(1.0, block.T, trans=2)  # NumPy halves real work alone.
    return upper.T + np.triu(upper, 1).conj()


def compress(block: Array) -> Array:
    """A block with the same `outer_square` and no more columns than rows."""
    size = len(block)
    if block.shape[1] <= size or not size:
        return block[:, :size]
    # On a tall matrix, LAPACK's recursive QR is up to twice as fast as NumPy's.
    recursive_qr = scipy.linalg.get_lapack_funcs("geqrt", (block,))
    return np.triu(recursive_qr(min(size, _QR_BLOCK), block.T)[0][:size]).T


def column_norms(operator: Array, columns: Array) -> Array:
    """Those of `operator @ columns`, which for a tall operator would not fit in memory."""
    return np.linalg.norm(compress(operator.T).T @ columns, axis=0)


def combine(weights: Array, terms: Array) -> Array:
    """The weighted sum over the first axis."""
    if len(weights) == 1:
        return terms[0]
    return (weights @ terms.reshape(len(terms), terms[0].size)).reshape(terms.shape[1:])
