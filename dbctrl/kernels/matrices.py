"""Linear algebra on d×d matrices of complex packs, stored by rows.

A pattern [d, 1 + d] lists, for each row of an operator, the count and then the columns of the
entries that may be nonzero. Only those are read.
"""

from typing import Any

from dbctrl.kernels.arithmetic import combine, conj, dot, fma, imag, lane_max, real, size, times_i
from dbctrl.kernels.compilation import inner
from dbctrl.kernels.layout import clear, copy
from dbctrl.kernels.measurement import series_degree
from dbctrl.kernels.packs import zero

_SMALL = 0.5  # the norm to which an exponent is halved before its series is summed


@inner
def product(out: Any, operator: Any, pattern: Any, x: Any, upper: bool, add: bool) -> None:
    """out (+)= operator × x†; if `upper`, only on and above the diagonal.

    With the adjoint both factors are read along rows. Four columns at a time stay in registers.
    """
    d = len(pattern)
    for first in range(0, d, 4):
        last = min(first + 4, d)
        x0, x1, x2, x3 = (
            x + first * d,
            x + (first + 1) * d,
            x + (first + 2) * d,
            x + (first + 3) * d,
        )
        for i in range(last if upper else d):
            row, into = operator + i * d, out + i * d
            begin = max(i, first) if upper else first
            if last - begin == 4:
                a = b = c = e = zero(out)
                if add:
                    a, b, c, e = into[first], into[first + 1], into[first + 2], into[first + 3]
                for at in range(pattern[i, 0]):
                    k = pattern[i, at + 1]
                    value = row[k]
                    a, b = fma(value, conj(x0[k]), a), fma(value, conj(x1[k]), b)
                    c, e = fma(value, conj(x2[k]), c), fma(value, conj(x3[k]), e)
                into[first], into[first + 1], into[first + 2], into[first + 3] = a, b, c, e
                continue
            for j in range(begin, last):
                a = into[j] if add else zero(out)
                for at in range(pattern[i, 0]):
                    k = pattern[i, at + 1]
                    a = fma(row[k], conj(x[j * d + k]), a)
                into[j] = a


@inner
def mirror(matrix: Any, d: int) -> None:
    """Complete a Hermitian matrix from its upper triangle."""
    for i in range(d):
        matrix[i * d + i] = combine(real(matrix[i * d + i]), 0)
        for j in range(i):
            matrix[i * d + j] = conj(matrix[j * d + i])


@inner
def sandwich(out: Any, operator: Any, pattern: Any, rho: Any, half: Any, add: bool) -> None:
    """out (+)= O ρ O† for a Hermitian ρ, leaving Oρ in `half`. `out` may be `rho`."""
    product(half, operator, pattern, rho, False, False)
    product(out, operator, pattern, half, True, add)
    mirror(out, len(pattern))


@inner
def adjoint(out: Any, matrix: Any, d: int) -> None:
    for i in range(d):
        for j in range(d):
            out[i * d + j] = conj(matrix[j * d + i])


@inner
def scale(matrix: Any, factor: Any, count: int) -> None:
    for index in range(count):
        matrix[index] *= factor


@inner
def assemble(out: Any, pattern: Any, entries: Any, weights: Any) -> None:
    """out = Σ weights[term] × operator[term]."""
    d = len(pattern)
    for i in range(d):
        for at in range(pattern[i, 0]):
            out[i * d + pattern[i, at + 1]] = zero(out)
    for index in range(len(entries)):
        entry = entries[index]
        at = entry.row * d + entry.column
        out[at] = fma(weights[entry.term], entry.value, out[at])


@inner
def overlaps(out: Any, count: int, entries: Any, matrix: Any, d: int) -> None:
    """out[term] = Re Tr(matrix† operator[term]), which for a state is Re⟨operator⟩."""
    clear(out, count)
    for index in range(len(entries)):
        entry = entries[index]
        out[entry.term] = dot(matrix[entry.row * d + entry.column], entry.value, out[entry.term])


@inner
def add_hermitian(out: Any, d: int, entries: Any, weights: Any, count: int) -> None:
    """out += the Hermitian part of Σ weights[term] × operator[term], over the first `count`."""
    for index in range(len(entries)):
        entry = entries[index]
        if entry.term < count:
            half = weights[entry.term] * 0.5 * entry.value
            out[entry.row * d + entry.column] += half
            out[entry.column * d + entry.row] += conj(half)


@inner
def store_hermitian(tape: Any, matrix: Any, d: int) -> None:
    """Into d² real packs: real parts on and above the diagonal, imaginary parts below."""
    for i in range(d):
        for j in range(d):
            tape[i * d + j] = real(matrix[i * d + j]) if j >= i else imag(matrix[i * d + j])


@inner
def load_hermitian(matrix: Any, tape: Any, d: int) -> None:
    for i in range(d):
        matrix[i * d + i] = combine(tape[i * d + i], 0)
        for j in range(i):
            value = combine(tape[j * d + i], tape[i * d + j])
            matrix[i * d + j], matrix[j * d + i] = value, conj(value)


@inner
def find_pattern(pattern: Any, matrix: Any, threshold: float) -> None:
    d = len(pattern)
    for i in range(d):
        count = 0
        for j in range(d):
            if i == j or lane_max(size(matrix[i * d + j])) > threshold:
                count += 1
                pattern[i, count] = j
        pattern[i, 0] = count


@inner
def _shrink(x: Any, pattern: Any) -> tuple[float, int]:
    """A bound on the norm of x / 2ⁿ, and the n that makes it small."""
    d, norm, halvings = len(pattern), 0.0, 0
    for i in range(d):
        total = real(zero(x))
        for at in range(pattern[i, 0]):
            total += size(x[i * d + pattern[i, at + 1]])
        norm = max(norm, lane_max(total))
    while norm > _SMALL and halvings < 64:
        norm, halvings = norm / 2, halvings + 1
    return min(norm, _SMALL), halvings


@inner
def _small_exponential(
    u: Any, x: Any, pattern: Any, shrink: float, degree: int, power: Any, spare: Any
) -> None:
    """u = exp(−i x × shrink). The powers of x are Hermitian, so half of each is computed."""
    d = len(pattern)
    clear(power, d * d)
    for i in range(d):
        for at in range(pattern[i, 0]):
            power[i * d + pattern[i, at + 1]] = x[i * d + pattern[i, at + 1]]
    for index in range(d * d):
        u[index] = times_i(power[index]) * -shrink
    factor = -1j * shrink
    for order in range(2, degree + 1):
        product(spare, x, pattern, power, True, False)
        mirror(spare, d)
        power, spare, factor = spare, power, factor * -1j * (shrink / order)
        for index in range(d * d):
            u[index] = fma(power[index], factor, u[index])
    for i in range(d):  # last, so that the small terms are summed at their own scale
        u[i * d + i] += 1


@inner
def _square(u: Any, dense: Any, first: Any, second: Any) -> None:
    d = len(dense)
    adjoint(first, u, d)
    product(second, u, dense, first, False, False)
    copy(u, second, d * d)


@inner
def exponential(u: Any, x: Any, pattern: Any, dense: Any, tolerance: float, spare: Any) -> None:
    """u = exp(−ix) for a Hermitian x, by scaling and squaring. `spare` holds two matrices."""
    other = spare + len(pattern) ** 2
    norm, halvings = _shrink(x, pattern)
    _small_exponential(u, x, pattern, 0.5**halvings, series_degree(norm, tolerance), spare, other)
    for _ in range(halvings):
        _square(u, dense, spare, other)


@inner
def exponential_backward(
    z: Any, x: Any, pattern: Any, dense: Any, tolerance: float, spare: Any
) -> None:
    """Replace z by the gradient of x. `spare` holds three matrices.

    z is Σ ρG over the results ρ of sandwiches by exp(−ix) and their gradients G. The gradient is
    ∫₀¹ exp(isx) K exp(−isx) ds = Σ (i ad x)ⁿ K/(n + 1)!, with K = −i(z − z†).
    """
    d = len(pattern)
    k, first, second = spare, spare + d * d, spare + 2 * d * d
    norm, halvings = _shrink(x, pattern)
    shrink = 0.5**halvings
    for i in range(d):
        for j in range(d):
            k[i * d + j] = times_i(conj(z[j * d + i]) - z[i * d + j])
    if halvings:  # the mean over [0, 2s] is the mean over [0, s] of (K + V†KV)/2, V = exp(−isx)
        _small_exponential(z, x, pattern, -shrink, series_degree(norm, tolerance), first, second)
        for _ in range(halvings):
            sandwich(k, z, dense, k, first, True)
            scale(k, real(zero(k)) + 0.5, d * d)
            _square(z, dense, first, second)
    copy(z, k, d * d)
    for order in range(series_degree(2 * norm, tolerance), 0, -1):
        product(first, x, pattern, z, False, False)
        factor = shrink / (order + 1)
        for i in range(d):
            for j in range(d):
                bracket = times_i(first[i * d + j] - conj(first[j * d + i]))
                z[i * d + j] = fma(bracket, factor, k[i * d + j])
