"""Hermitian positive definite band systems by L D L^H, one system a lane.

A band of n columns and `size` diagonals is stored as LAPACK's lower form is: A[j + d, j] is at
[j * size + d]. Right-hand sides are stored by rows.
"""

from fastchan.kernels.jit import kernel
from fastchan.kernels.simd import Pointer, Vector, conj, make_complex, maximum, mul_add, mul_sub, real, splat
from fastchan.kernels.simd.loops import keep_rolled

_ROWS_IN_CACHE = 24


@kernel(inner=True)
def eliminate(band: Pointer, n: int, size: int, rhs: Pointer, n_rhs: int, least_pivot: Vector) -> None:
    """Overwrite the band with L, 1 / D on its diagonal, and `rhs` with L^-1 rhs.

    `least_pivot` is a lower bound on A's eigenvalues. It keeps round-off from making a pivot negative.
    """
    for j in range(n):
        column, reach = band + j * size, min(size, n - j)
        inverse = 1 / maximum(real(column[0]), least_pivot)
        column[0] = make_complex(inverse, 0)
        for d in range(1, reach):
            factor, target = column[d] * inverse, column + d * (size - 1)
            for e in range(d, reach):
                keep_rolled()
                target[e] = mul_sub(column[e], conj(factor), target[e])
            column[d] = factor
        # This row of L is final, and the work on it fills the wait for the next pivot.
        row, depth = rhs + j * n_rhs, min(size - 1, j)
        for c0 in range(0, n_rhs, 2):
            c1 = min(c0 + 1, n_rhs - 1)
            y0, y1 = row[c0], row[c1]
            for k in range(depth, 0, -1):
                keep_rolled()
                factor, above = column[k - k * size], row - k * n_rhs
                y0, y1 = mul_sub(factor, above[c0], y0), mul_sub(factor, above[c1], y1)
            row[c0], row[c1] = y0, y1


@kernel(inner=True)
def substitute(band: Pointer, n: int, size: int, x: Pointer) -> None:
    """Overwrite x with (D L^H)^-1 x, after `eliminate`."""
    for j in range(n - 1, -1, -1):
        column = band + j * size
        value = x[j] * real(column[0])
        for d in range(min(size, n - j) - 1, 0, -1):  # the newest unknown last
            keep_rolled()
            value = mul_sub(conj(column[d]), x[j + d], value)
        x[j] = value


@kernel(inner=True, inline=True)
def _extract_border(band: Pointer, n: int, size: int, sides: Pointer) -> None:
    """Add to `sides` the entries of the last size - 1 columns of A that lie in the rows above them."""
    m = n - size + 1
    for j in range(max(m - size + 1, 0), n):
        for d in range(1, size):
            i, value = j + d, band[j * size + d]
            if j < m <= i:
                sides[j * size + i - m] += conj(value)
            elif n <= i < n + m:
                sides[(i - n) * size + j - m] += value
            elif i >= n:  # a band so wide that it wraps into the corner itself
                band[(i - n) * size + j - (i - n)] += conj(value)


@kernel(inner=True, inline=True)
def _gram(band: Pointer, n: int, size: int, y: Pointer, gram: Pointer) -> None:
    """The lower triangle of Y^H D^-1 Y, where Y is n x size."""
    for i in range(size * size):
        gram[i] = splat(y, 0j)
    for first in range(0, n, _ROWS_IN_CACHE):
        for a0 in range(0, size, 2):
            for b0 in range(0, a0 + 1, 2):
                a1, b1 = min(a0 + 1, size - 1), min(b0 + 1, size - 1)
                upper, lower = gram + a0 * size, gram + a1 * size
                g00, g01, g10, g11 = upper[b0], upper[b1], lower[b0], lower[b1]
                for j in range(first, min(first + _ROWS_IN_CACHE, n)):
                    row, inverse = y + j * size, real(band[j * size])
                    u0, u1, v0, v1 = conj(row[a0]), conj(row[a1]), row[b0] * inverse, row[b1] * inverse
                    g00, g01 = mul_add(u0, v0, g00), mul_add(u0, v1, g01)
                    g10, g11 = mul_add(u1, v0, g10), mul_add(u1, v1, g11)
                upper[b0], upper[b1], lower[b0], lower[b1] = g00, g01, g10, g11


@kernel(inner=True)
def solve_cyclic(
    band: Pointer, n: int, size: int, x: Pointer, least_pivot: Vector, sides: Pointer, gram: Pointer
) -> None:
    """Overwrite x with A^-1 x, where [j * size + d] adds to A[(j + d) % n, j] and its mirror; size <= n.

    Without its last size - 1 unknowns, the border, A is a plain band. Eliminate that with the border's
    columns as further right-hand sides, and a small dense system for the border is left. This takes
    fewer operations and half the factor of reordering A into a band twice as wide.

    Overwrites the band. `sides` (n * size) and `gram` (size * size) are scratch.
    """
    last = size - 1
    m = n - last
    for j in range(m):
        for c in range(last):
            keep_rolled()
            sides[j * size + c] = splat(x, 0j)
        sides[j * size + last] = x[j]
    _extract_border(band, n, size, sides)
    eliminate(band, m, size, sides, size, least_pivot)
    _gram(band, m, size, sides, gram)
    corner, border = band + m * size, x + m
    for b in range(last):
        for a in range(b, last):
            corner[b * size + a - b] -= gram[a * size + b]
        border[b] -= conj(gram[last * size + b])
    eliminate(corner, last, size, border, 1, least_pivot)
    substitute(corner, last, size, border)
    for j in range(m):
        row = sides + j * size
        value = row[last]
        for c in range(last):
            keep_rolled()
            value = mul_sub(row[c], border[c], value)
        x[j] = value
    substitute(band, m, size, x)
