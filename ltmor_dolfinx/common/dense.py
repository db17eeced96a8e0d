"""Small dense factors, for the bounds and for the SVD."""

import numpy as np
import scipy.linalg

from .checks import EPS, Array

_QR_BLOCK = 32  # LAPACK's usual block size.
_SMALL = 4096  # Numbers in a block whose product takes less time than to mirror a triangle.


def outer_square(block: Array) -> Array:
    """Return `block @ block^H`."""
    if np.isrealobj(block) or block.size < _SMALL:
        return block @ (block.T if np.isrealobj(block) else block.conj().T)
    upper = scipy.linalg.blas.zherk(1.0, block.T, trans=2)  # NumPy halves real work alone.
    return upper.T + np.triu(upper, 1).conj()


def compress(block: Array) -> Array:
    """Return a block with the same `outer_square`, and with no more columns than rows."""
    size = len(block)
    if block.shape[1] <= size or not size:
        return block[:, :size]
    # On a tall matrix, LAPACK's recursive QR is up to twice as fast as NumPy's.
    recursive_qr = scipy.linalg.get_lapack_funcs("geqrt", (block,))
    return np.triu(recursive_qr(min(size, _QR_BLOCK), block.T)[0][:size]).T


def column_norms(operator: Array, columns: Array) -> Array:
    """Return the norm of each column of `operator @ columns`, without forming that product."""
    return np.linalg.norm(compress(operator.T).T @ columns, axis=0)


def combine(weights: Array, terms: Array) -> Array:
    """The weighted sum over the first axis."""
    if len(weights) == 1:
        return terms[0]
    return (weights @ terms.reshape(len(terms), terms[0].size)).reshape(terms.shape[1:])


def gram_root(gram: Array) -> Array:
    """A narrow `Y` with `Y Y^H = gram`, up to its rounding. Only the lower triangle is read."""
    scale = np.sqrt(np.abs(gram.diagonal()))
    safe = np.where(scale > 0, scale, 1)
    pivoted_cholesky = scipy.linalg.get_lapack_funcs("pstrf", (gram,))
    factor, pivots, rank, _ = pivoted_cholesky(gram / safe / safe[:, None], tol=EPS, lower=1)
    return scale[:, None] * np.tril(factor)[np.argsort(pivots), :rank]


def ratios(errors: Array, limits: Array) -> Array:
    """Return `errors / limits`. An error of 0 meets any limit, and any error an infinite one."""
    result = np.where((errors == 0) | np.isinf(limits), 0, np.inf)
    return np.divide(errors, limits, out=result, where=(limits > 0) & np.isfinite(limits))


def real_part_of_product(left: Array, right: Array) -> Array:
    """The real part of a matrix product, in half of its work."""
    product = np.ascontiguousarray(left.real) @ np.ascontiguousarray(right.real)
    if np.iscomplexobj(left) and np.iscomplexobj(right):
        product -= np.ascontiguousarray(left.imag) @ np.ascontiguousarray(right.imag)
    return product


def times_complex(matrix: Array, columns: Array) -> Array:
    """Return `matrix @ columns` for complex columns, in real arithmetic if the matrix is real."""
    if np.isrealobj(matrix):
        return (matrix @ np.ascontiguousarray(columns).view(float)).view(complex)
    return matrix @ columns


def times_batch(matrix: Array, columns: Array) -> Array:
    """Return a real matrix times each of a stack of blocks, by one real product."""
    count, rows, width = columns.shape
    flat = columns.swapaxes(0, 1).reshape(rows, count * width)
    product = times_complex(matrix, flat) if np.iscomplexobj(flat) else matrix @ flat
    return product.reshape(len(matrix), count, width).swapaxes(0, 1)


def padded_sum(first: Array, second: Array) -> Array:
    """Return the sum of two matrices, of which the narrower continues with columns of zeros."""
    narrow, wide = sorted([first, second], key=lambda matrix: matrix.shape[1])
    result = wide.astype(np.result_type(narrow, wide))
    result[:, : narrow.shape[1]] += narrow
    return result
