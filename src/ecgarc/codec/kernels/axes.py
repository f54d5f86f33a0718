"""How the encoder relates up to 32 leads to each other: covariance, regression, and the lead transform."""

import cython
import numpy as np
from cython import cfunc, double, exceptval, inline, nogil, p_double, p_float, p_longlong
from cython import int as i32
from cython import longlong as i64
from cython.cimports.libc.math import sqrt
from cython.cimports.libc.string import memset

from ecgarc.codec.kernels.algebra import back_substitute, cholesky, diagonalise, multiply
from ecgarc.codec.kernels.vectors import reserve

TILE = cython.declare(cython.const[i64], 512)  # frames that stay in the first-level cache


@cfunc
@inline
@nogil
@exceptval(check=False)
def dot(first: p_double, second: p_double, count: i64) -> double:
    """The count is a multiple of 16."""
    sums = cython.declare(double[16])
    for i in range(16):
        sums[i] = 0
    for group in range(count // 16):
        for i in range(16):
            sums[i] += first[16 * group + i] * second[16 * group + i]
    total: double = 0
    for i in range(16):
        total += sums[i]
    return total


def moments(samples: i32[:, ::1], leads: object, stride: i64, lag: i64) -> tuple:
    """The means and covariance of these leads at every `stride`th frame; with a lag of 1, of their rise to the next."""
    size: i64 = len(leads)
    count, keep = (samples.shape[1] - lag + stride - 1) // stride, []
    pitch = (count + 15) & -16
    few = cython.cast(p_double, reserve(keep, 8 * size * pitch))
    found = np.empty((size + 1, size))
    out: double[:, ::1] = found
    for i in range(size):
        lead: i64 = leads[i]
        line, probes = cython.address(samples[lead, 0]), few + i * pitch
        total: i64 = 0
        for at in range(count):
            value: i64 = line[at * stride + lag] - line[at * stride] * lag
            probes[at] = value
            total += value
        mean: double = cython.cast(double, total) / max(count, 1)
        for at in range(count):
            probes[at] -= mean
        memset(probes + count, 0, 8 * (pitch - count))
        out[size, i] = mean
        for j in range(i + 1):
            out[i, j] = out[j, i] = dot(probes, few + j * pitch, pitch) / max(count, 1)
    return found[size].tolist(), found[:size]


def regress(covariance: double[:, ::1], sources: list, target: i64, ridge: double) -> tuple:
    """The least-squares weights of the sources, and the RMS of what they leave of the target."""
    matrix = cython.declare(double[1024])
    used = cython.declare(i64[32])
    count: i64 = len(sources)
    size = count + 1
    for i in range(size):
        used[i] = sources[i] if i < count else target
        for j in range(i + 1):
            matrix[j * size + i] = covariance[used[j], used[i]]
        matrix[i * (size + 1)] += ridge + 1e-9 * matrix[i * (size + 1)]
    cholesky(matrix, size)
    back_substitute(matrix, size, count, matrix + count)
    return [matrix[i * size + count] for i in range(count)], matrix[size * size - 1]


@cfunc
@nogil
@exceptval(check=False)
def factor_scaled(matrix: p_double, size: i64) -> cython.void:
    """`cholesky`, for a diagonal of any magnitudes."""
    scales = cython.declare(double[32])
    for i in range(size):
        scales[i] = sqrt(matrix[i * (size + 1)])
    for i in range(size * size):
        matrix[i] /= scales[i // size] * scales[i % size]
    cholesky(matrix, size)
    for i in range(size * size):
        matrix[i] *= scales[i % size]


def principal_axes(covariance: double[:, ::1], physical: double[:, ::1]) -> list:
    """Digital units of each independent lead for a microvolt of each component, the busiest component first.

    `physical` has the microvolts in every lead for a digital unit of each independent one.
    """
    size, keep = covariance.shape[0], []
    upper = cython.cast(p_double, reserve(keep, 4 * 8 * size * size))
    lower, energies, axes = upper + size * size, upper + 2 * size * size, upper + 3 * size * size
    memset(upper, 0, 8 * size * size)
    for lead in range(physical.shape[0]):
        for i in range(size):
            for j in range(i, size):
                upper[i * size + j] += physical[lead, i] * physical[lead, j] * (1 + 1e-6 * (i == j))
    factor_scaled(upper, size)
    for i in range(size * size):
        lower[i] = upper[i % size * size + i // size]
    multiply(cython.address(covariance[0, 0]), lower, size, axes)
    multiply(lower, axes, size, energies)
    diagonalise(energies, size, axes)
    for i in range(size):
        back_substitute(upper, size, size, axes + i)
    busiest = [column for _, column in sorted([(-energies[i * (size + 1)], i) for i in range(size)])]
    return [[axes[lead * size + cython.cast(i64, column)] for column in busiest] for lead in range(size)]


@cfunc
@nogil
@exceptval(check=False)
def pseudo_invert(entries: p_longlong, size: i64, out: p_double) -> cython.void:
    """Directions that are a thousand times weaker than the strongest are left out."""
    matrix = cython.declare(double[1024])
    square = cython.declare(double[1024])
    vectors = cython.declare(double[1024])
    for i in range(size * size):
        matrix[i] = entries[i % size * size + i // size]
    multiply(matrix, matrix, size, square)
    diagonalise(square, size, vectors)
    strongest: double = 0
    for i in range(size):
        strongest = max(strongest, square[i * (size + 1)])
    memset(out, 0, 8 * size * size)
    for k in range(size):
        for i in range(size if square[k * (size + 1)] > 1e-6 * strongest else 0):
            along: double = 0
            for j in range(size):
                along += matrix[i * size + j] * vectors[j * size + k] / square[k * (size + 1)]
            for j in range(size):
                out[i * size + j] += along * vectors[j * size + k]


def unmix(
    samples: i32[:, ::1],
    leads: i64[::1],
    means: i64[:],
    entries: i64[:, ::1],
    scales: double[::1],
    limit: cython.float,
    out: i32[:, ::1],
) -> None:
    """The components, held within the limit, that the entries mix into these leads times their scales."""
    inverse = cython.declare(double[1024])
    sums = cython.declare(cython.float[512])
    size, keep = leads.shape[0], []
    centred = cython.cast(p_float, reserve(keep, 4 * size * TILE))
    with nogil:
        pseudo_invert(cython.address(entries[0, 0]), size, inverse)
        for tile in range((out.shape[1] + TILE - 1) // TILE):
            count = min(TILE, out.shape[1] - tile * TILE)
            for lead in range(size):
                line = cython.address(samples[leads[lead], tile * TILE])
                mean: double = means[leads[lead]]
                for i in range(count):
                    centred[lead * TILE + i] = line[i] - mean
            for component in range(size):
                memset(sums, 0, 4 * count)
                for lead in range(size):
                    weight: cython.float = inverse[component * size + lead] * scales[lead]
                    for i in range(count):
                        sums[i] += weight * centred[lead * TILE + i]
                whole = cython.address(out[component, tile * TILE])
                for i in range(count):
                    whole[i] = cython.cast(i32, min(max(sums[i], -limit), limit))
