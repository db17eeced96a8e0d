"""Products of distributed matrices and vectors by PETSc, for numbers that its build may lack."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..common.checks import Array
from .petsc import COMPLEX_BUILD, to_mat
from .ranks import Layout

Product = Callable[[Array], Array]

_DOUBLE_BITS = 53
_EXACT_SLICES = 2  # Of a vector. Entries down to about 1e-10 of its largest then gain digits.


def in_pairs(action: Product, block: Array) -> Array:
    """A real linear map of real rows. A complex build takes two at once, as one complex row."""
    if not COMPLEX_BUILD:
        return action(block)
    pairs = len(block) // 2
    packed = block[::2].astype(complex)
    packed.imag[:pairs] = block[1::2]
    packed = action(packed)
    result = np.empty((len(block), packed.shape[1]))
    result[::2], result[1::2] = packed.real, packed.imag[:pairs]
    return result


def row_by_row(action: Callable[[Any, Any], None], source: Any, target: Any) -> Product:
    """An action between two of PETSc's vectors, applied to each row of a block."""

    def apply(block: Array) -> Array:
        result = np.empty((len(block), target.getLocalSize()), PETSc.ScalarType)
        for row, image in zip(block, result, strict=True):
            source.array_w[:] = row
            action(source, target)
            image[:] = target.array_r
        return result

    return apply


def real_product(mat: PETSc.Mat) -> Product:
    """The product of a real matrix with each row of a real block."""
    multiply = row_by_row(mat.mult, *mat.createVecs())
    return lambda block: in_pairs(multiply, block)


def extended_product(rows: Any, layout: Layout, columns: Layout) -> Product:
    """The same for CSR rows in extended precision, which PETSc has only in a build of its own.

    This is the error-free splitting of Ozaki and others. The leading bits of each row and of each
    vector are so few that their product is exact in doubles. Only the small remainders round.
    """
    lengths = np.diff(rows.indptr)
    bits = (_DOUBLE_BITS - int(layout.max(lengths.max(initial=0))).bit_length()) // 2
    peaks = np.zeros(len(lengths), rows.dtype)
    np.maximum.at(peaks, np.repeat(np.arange(len(lengths)), lengths), np.abs(rows.data))
    leading = _leading_bits(rows.data, np.repeat(peaks, lengths), bits)
    exact, small = (
        real_product(to_mat(with_data(rows, data), layout, columns))
        for data in (leading, rows.data - leading)
    )

    def product(block: Array) -> Array:
        total, remainder = np.zeros((len(block), len(lengths))), block
        for _ in range(_EXACT_SLICES):
            largest = layout.max(np.abs(remainder).max(axis=1, initial=0))
            part = _leading_bits(remainder, largest[:, None], bits)
            total, remainder = total + exact(part), remainder - part
        return total + (exact(remainder) + small(block))

    return product


def _leading_bits(values: Array, peaks: Array, bits: int) -> Array:
    """`values` rounded to whole multiples of one power of two, at most `2^bits` times it."""
    exponents = np.frexp(peaks)[1] - bits
    return np.ldexp(np.rint(np.ldexp(values, -exponents)), exponents)


def with_data(rows: Any, data: Array) -> Any:
    """Other values on the same CSR pattern, which is shared."""
    return scipy.sparse.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)
