"""A DFT of any length with one transform a lane, which needs no shuffles: Stockham's mixed-radix FFT.

Each pass splits `n_done` transforms of length radix * m into radix * n_done of length m. Item k of
transform t is at [k * n_done + t], so the result comes out in order.
"""

from fastchan.kernels.jit import kernel
from fastchan.kernels.simd import Pointer, imag, make_complex, mul_add, real


@kernel(inner=True, inline=True)
def _radix_4(x: Pointer, y: Pointer, m: int, n_done: int, roots: Pointer) -> None:
    gap = m * n_done
    for k in range(m):
        w1, w2, w3 = roots[k * n_done], roots[2 * k * n_done], roots[3 * k * n_done]
        for t in range(n_done):
            source, target = x + (k * n_done + t), y + (4 * k * n_done + t)
            a, b, c, d = source[0], source[gap], source[2 * gap], source[3 * gap]
            even, odd, near, far = a + c, b + d, a - c, b - d
            turned = make_complex(imag(far), -real(far))
            target[0] = even + odd
            target[n_done] = (near + turned) * w1
            target[2 * n_done] = (even - odd) * w2
            target[3 * n_done] = (near - turned) * w3


@kernel(inner=True, inline=True)
def _any_radix(x: Pointer, y: Pointer, radix: int, m: int, n_done: int, roots: Pointer) -> None:
    gap = m * n_done
    for k in range(m):
        for t in range(n_done):
            source, target = x + (k * n_done + t), y + (radix * k * n_done + t)
            for p in range(radix):
                value, turn = source[0], 0
                for q in range(1, radix):
                    turn += p if turn + p < radix else p - radix
                    value = mul_add(source[q * gap], roots[turn * gap], value)
                target[p * n_done] = value * roots[p * k * n_done]


@kernel(inner=True)
def fft(x: Pointer, spare: Pointer, n: int, roots: Pointer) -> Pointer:
    """The unscaled DFT of n complex vectors; roots[k] = exp(-2j pi k / n).

    Overwrites x and spare, and returns the one that holds the result. It costs n times the sum of the
    prime factors of n.
    """
    n_done, radix = 1, 2
    while n_done < n:
        left = n // n_done
        if left % 4 == 0:
            _radix_4(x, spare, left // 4, n_done, roots)
            n_done *= 4
        else:
            while left % radix:
                radix += 1
            _any_radix(x, spare, radix, left // radix, n_done, roots)
            n_done *= radix
        x, spare = spare, x
    return x
