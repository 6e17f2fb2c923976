"""Symmetric matrices: their sparse form, definiteness, determinant and inverse."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mmlearn._common.typing import Floats, Indices, Mask


@dataclass(frozen=True)
class SparseSymmetric:
    """A diagonal, and the entries above it."""

    diagonal: Floats
    rows: Indices
    cols: Indices
    values: Floats

    @classmethod
    def from_dense(cls, matrix: Floats) -> "SparseSymmetric":
        rows, cols = upper_pairs(matrix != 0)
        return cls(matrix.diagonal().copy(), rows, cols, matrix[rows, cols])

    @classmethod
    def identity(cls, size: int) -> "SparseSymmetric":
        nowhere = np.empty(0, dtype=np.intp)
        return cls(np.ones(size), nowhere, nowhere, np.empty(0))

    @classmethod
    def from_blocks(
        cls, size: int, groups: list[Indices], blocks: list["SparseSymmetric"]
    ) -> "SparseSymmetric":
        """Place each block on its sorted group of indices, in an identity matrix."""
        whole = cls.identity(size)
        entries = [(whole.rows, whole.cols, whole.values)]
        for group, block in zip(groups, blocks, strict=True):
            whole.diagonal[group] = block.diagonal
            entries.append((group[block.rows], group[block.cols], block.values))
        return cls(whole.diagonal, *map(np.concatenate, zip(*entries, strict=True)))

    def to_dense(self) -> Floats:
        matrix = np.diag(self.diagonal)
        matrix[self.rows, self.cols] = matrix[self.cols, self.rows] = self.values
        return matrix


def upper_pairs(mask: Mask) -> tuple[Indices, Indices]:
    """Return the rows and columns of the true entries above the diagonal."""
    rows, cols = np.divmod(np.flatnonzero(mask), len(mask))
    above = rows < cols
    return rows[above], cols[above]


def rounding_margin(size: int) -> float:
    """Return the eigenvalue below which a correlation matrix counts as singular."""
    return 32 * size * math.ulp(1.0)


def pivots(matrix: Floats, shift: float = 0.0) -> Floats | None:
    """Return the squared Cholesky diagonal of matrix − shift · I, or None if there is none."""
    factor = matrix.copy()
    factor.flat[:: len(factor) + 1] -= shift
    factor, info = lapack.dpotrf(factor.T, lower=True, overwrite_a=True, clean=False)
    return factor.diagonal() ** 2 if info == 0 else None


def is_definite(matrix: Floats, shift: float = 0.0) -> bool:
    """Is the least eigenvalue of a matrix of unit scale above `shift`, beyond rounding?"""
    return pivots(matrix, shift + rounding_margin(len(matrix))) is not None


def log_det(matrix: Floats) -> float:
    """Return log det, or −inf unless the matrix is positive definite."""
    diagonal = pivots(matrix)
    return -math.inf if diagonal is None else float(np.log(diagonal).sum())


def invert(matrix: Floats) -> Floats:
    """Return the exactly symmetric inverse of a positive definite matrix."""
    factor, info = lapack.dpotrf(matrix.T, lower=True)
    if info != 0:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    triangle = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = np.add(triangle, triangle.T, order="C")
    np.fill_diagonal(inverse, triangle.diagonal())
    return inverse


def to_correlation(covariance: Floats) -> Floats:
    scale = np.sqrt(covariance.diagonal())
    return covariance / np.outer(scale, scale)
