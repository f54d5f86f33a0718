"""Small square matrices. At these sizes a call to LAPACK through NumPy costs several times the arithmetic."""

import cython
from cython import cfunc, double, exceptval, inline, nogil, p_double
from cython import longlong as i64
from cython.cimports.libc.math import sqrt


@cfunc
@nogil
@exceptval(check=False)
def cholesky(matrix: p_double, size: i64) -> cython.void:
    """The upper factor, in place."""
    for k in range(size):
        pivot = matrix + k * size
        root = sqrt(max(pivot[k], 1e-9))
        for j in range(k, size):
            pivot[j] /= root
        pivot[k] = root
        for i in range(k + 1, size):
            row = matrix + i * size
            factor = pivot[i]
            for j in range(i, size):
                row[j] -= factor * pivot[j]


@cfunc
@nogil
@exceptval(check=False)
def multiply(left: p_double, right: p_double, size: i64, out: p_double) -> cython.void:
    """out = the transpose of left, times right."""
    for i in range(size):
        for j in range(size):
            total: double = 0
            for k in range(size):
                total += left[k * size + i] * right[k * size + j]
            out[i * size + j] = total


@cfunc
@nogil
@exceptval(check=False)
def back_substitute(upper: p_double, pitch: i64, size: i64, column: p_double) -> cython.void:
    """Divide a column, whose items are `pitch` apart too, by an upper triangle."""
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            column[i * pitch] -= upper[i * pitch + j] * column[j * pitch]
        column[i * pitch] /= upper[i * pitch + i]


@cfunc
@inline
@nogil
@exceptval(check=False)
def rotate(
    first: p_double, second: p_double, stride: i64, count: i64, cosine: double, sine: double
) -> cython.void:
    for i in range(count):
        a, b = first[i * stride], second[i * stride]
        first[i * stride], second[i * stride] = cosine * a - sine * b, sine * a + cosine * b


@cfunc
@nogil
@exceptval(check=False)
def diagonalise(matrix: p_double, size: i64, vectors: p_double) -> cython.void:
    """Jacobi's method: a symmetric matrix keeps its eigenvalues on its diagonal, and `vectors` gets their columns."""
    for i in range(size * size):
        vectors[i] = i % (size + 1) == 0
    for _ in range(12):  # it converges quadratically, in about six sweeps
        for p in range(size):
            for q in range(p + 1, size):
                first, second, across = matrix[p * (size + 1)], matrix[q * (size + 1)], matrix[p * size + q]
                if across * across <= 1e-18 * abs(first * second):
                    continue
                lean = (second - first) / (2 * across)
                tangent: double = (1 if lean >= 0 else -1) / (abs(lean) + sqrt(lean * lean + 1))
                cosine = 1 / sqrt(tangent * tangent + 1)
                rotate(matrix + p, matrix + q, size, size, cosine, tangent * cosine)
                rotate(matrix + p * size, matrix + q * size, 1, size, cosine, tangent * cosine)
                rotate(vectors + p, vectors + q, size, size, cosine, tangent * cosine)
