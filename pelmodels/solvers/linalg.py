"""Thin calls into LAPACK: on small matrices SciPy's checks cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from pelmodels._types import Array


def cholesky(matrix: Array) -> Array | None:
    """Return the lower Cholesky factor, or None unless the matrix is positive definite."""
    if matrix.size == 0:
        return matrix
    factor, info = lapack.dpotrf(matrix, lower=1)
    return factor if info == 0 and np.isfinite(factor[-1, -1]) else None


def firm_cholesky(matrix: Array) -> Array:
    """Factor a positive semi-definite matrix, with the least ridge that makes it definite."""
    factor = cholesky(matrix)
    if factor is not None and (factor.diagonal() ** 2 > 1e-15 * matrix.diagonal()).all():
        return factor
    diagonal = np.abs(matrix.diagonal())
    diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    for ridge in (1e-13, 1e-10, 1e-7, 1e-4, 1e-1):
        if (factor := cholesky(matrix + np.diag(ridge * diagonal))) is not None:
            return factor
    return np.diag(np.sqrt(diagonal))


def solve(factor: Array, right: Array) -> Array:
    """Solve L L′ x = b."""
    return lapack.dpotrs(factor, right, lower=1)[0] if right.size else right.copy()


def half_solve(factor: Array, right: Array, transpose: bool = False) -> Array:
    """Solve L x = b, or L′ x = b."""
    if right.size == 0:
        return right.copy()
    return lapack.dtrtrs(factor, right, lower=1, trans=int(transpose))[0]


def triangle(matrix: Array) -> Array:
    """Return the R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def independent_columns(matrix: Array, tol: float, lengths: Array | None = None) -> Array:
    """Return the columns that are not combinations of earlier ones.

    A column counts if more than `tol` of its length is new. Going in order, rather than by
    pivoting, keeps the choice free of units and blames the later of two equal columns.
    """
    if matrix.shape[0] > 2 * matrix.shape[1] > 0:
        matrix = triangle(matrix)
    if lengths is None:
        lengths = np.linalg.norm(matrix, axis=0)
    basis = np.empty((min(matrix.shape), matrix.shape[0]))
    kept: list[int] = []
    for k, column in enumerate(matrix.T):
        known = basis[: len(kept)]
        for _ in range(2):
            column = column - (known @ column) @ known
        length = np.linalg.norm(column)
        if length > tol * lengths[k] and len(kept) < len(basis):
            basis[len(kept)] = column / length
            kept.append(k)
    return np.array(kept, dtype=int)
