# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Cyclic coordinate descent on ½ ‖residual‖² + Σ penaltiesⱼ |coefⱼ|, for columns of length 1.

Each kernel updates `coef` and `residual` in place.
"""

from libc.stdint cimport int32_t, int64_t
from scipy.linalg.cython_blas cimport daxpy, ddot

ctypedef fused index_t:
    int32_t
    int64_t


cdef inline double _shrink(double value, double penalty, bint positive) noexcept nogil:
    if value > penalty:
        return value - penalty
    return value + penalty if value < -penalty and not positive else 0


def sweep_dense(
    const double[::1, :] A,
    const double[::1] penalties,
    bint positive,
    int n_sweeps,
    double[::1] coef,
    double[::1] residual,
):
    cdef int m = A.shape[0], one = 1
    cdef Py_ssize_t j
    cdef double old, fall
    cdef double* column
    with nogil:
        for _ in range(n_sweeps):
            for j in range(A.shape[1]):
                column, old = <double*> &A[0, j], coef[j]
                coef[j] = _shrink(
                    old + ddot(&m, column, &one, &residual[0], &one), penalties[j], positive
                )
                fall = old - coef[j]
                if fall != 0:
                    daxpy(&m, &fall, column, &one, &residual[0], &one)


def sweep_sparse(
    const double[::1] data,
    const index_t[::1] indices,
    const index_t[::1] indptr,
    const double[::1] root_weights,
    const double[::1] shifts,
    const double[::1] penalties,
    bint positive,
    int n_sweeps,
    double[::1] coef,
    double[::1] residual,
):
    """The matrix is the CSC one less root_weights shiftsᵀ, whose part is applied at the end."""
    cdef Py_ssize_t i, j, k, stop
    cdef double old, fall, even, odd, owed = 0
    with nogil:
        for _ in range(n_sweeps):
            for j in range(coef.shape[0]):
                # Two sums, so that one addition need not wait for the other.
                even, odd, k, stop = owed * shifts[j], 0, indptr[j], indptr[j + 1]
                while k + 1 < stop:
                    even += data[k] * residual[indices[k]]
                    odd += data[k + 1] * residual[indices[k + 1]]
                    k += 2
                if k < stop:
                    even += data[k] * residual[indices[k]]
                old = coef[j]
                coef[j] = _shrink(old + (even + odd), penalties[j], positive)
                fall = old - coef[j]
                if fall != 0:
                    owed -= fall * shifts[j]
                    for k in range(indptr[j], stop):
                        residual[indices[k]] += fall * data[k]
        for i in range(residual.shape[0]):
            residual[i] += owed * root_weights[i]
