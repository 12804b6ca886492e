"""Linear algebra on d×d matrices of complex packs, stored by rows.

A pattern [d, 1 + d] lists, for each row of an operator, the count and then the columns of the
entries that may be nonzero. Only those are read, but for a qubit's.
"""

from typing import Any

from dbctrl.solvers.compiled.simd.arithmetic import (
    combine,
    conj,
    dot,
    fma,
    imag,
    lane_max,
    real,
    size,
    times_i,
)
from dbctrl.solvers.compiled.simd.compilation import inlined, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy
from dbctrl.solvers.compiled.simd.packs import zero
from dbctrl.solvers.compiled.step.measurement import series_degree

_SMALL = 0.5  # the norm to which an exponent is halved before its series is summed


@inlined
def _four_columns(into: Any, row: Any, places: Any, x: Any, d: int, skip: int, add: bool) -> None:
    """into[j] (+)= Σ_k row[k] conj(x[j, k]) for skip ≤ j < 4, with the sums kept in registers."""
    a = b = c = e = zero(into)
    if add:
        a, b, c, e = into[0], into[1], into[2], into[3]
    for at in range(places[0]):
        k = places[at + 1]
        value, column = row[k], x + k
        a, b = fma(value, conj(column[0]), a), fma(value, conj(column[d]), b)
        c, e = fma(value, conj(column[2 * d]), c), fma(value, conj(column[3 * d]), e)
    if skip < 1:
        into[0] = a
    if skip < 2:
        into[1] = b
    if skip < 3:
        into[2] = c
    into[3] = e


@inlined
def _corner(out: Any, operator: Any, pattern: Any, x: Any, at: int, d: int, add: bool) -> None:
    """The upper triangle of the 4×4 block of operator × x† whose diagonal begins at (at, at)."""
    into, rows, x = out + at * (d + 1), operator + at * d, x + at * d
    _four_columns(into, rows, pattern[at], x, d, 0, add)
    _four_columns(into + d, rows + d, pattern[at + 1], x, d, 1, add)
    _four_columns(into + 2 * d, rows + 2 * d, pattern[at + 2], x, d, 2, add)
    _four_columns(into + 3 * d, rows + 3 * d, pattern[at + 3], x, d, 3, add)


@inner
def product(out: Any, operator: Any, pattern: Any, x: Any, upper: bool, add: bool) -> None:
    """out (+)= operator × x†; if `upper`, only on and above the diagonal.

    With the adjoint both factors are read along rows.
    """
    if len(pattern) == 4:  # two qubits: with the size as a constant, the loops unroll
        _product(out, operator, pattern, x, 4, upper, add, 4)
    else:
        _any_product(out, operator, pattern, x, upper, add, len(pattern))


@inner
def _any_product(
    out: Any, operator: Any, pattern: Any, x: Any, upper: bool, add: bool, above: int
) -> None:
    _product(out, operator, pattern, x, len(pattern), upper, add, above)


@inlined
def _product(
    out: Any, operator: Any, pattern: Any, x: Any, d: int, upper: bool, add: bool, above: int
) -> None:
    """Entries that lie more than `above` places above the diagonal may be left out."""
    overlaps = d > 4 and d % 4 > 1 and not add  # four more columns are then faster than the rest
    for group in range(d // 4 + overlaps):
        first = min(4 * group, d - 4)
        for i in range(max(first - above, 0), first if upper else d):
            into = out + (i * d + first)
            _four_columns(into, operator + i * d, pattern[i], x + first * d, d, 0, add)
        if upper:
            _corner(out, operator, pattern, x, first, d, add)
    for j in range(d if overlaps else d - d % 4, d):
        for i in range(max(j - above, 0), j + 1 if upper else d):
            total = out[i * d + j] if add else zero(out)
            for at in range(pattern[i, 0]):
                k = pattern[i, at + 1]
                total = fma(operator[i * d + k], conj(x[j * d + k]), total)
            out[i * d + j] = total


@inlined
def mirror(matrix: Any, d: int) -> None:
    """Complete a Hermitian matrix from its upper triangle."""
    for i in range(d):
        matrix[i * d + i] = combine(real(matrix[i * d + i]), 0)
        for j in range(i):
            matrix[i * d + j] = conj(matrix[j * d + i])


@inner
def _qubit_sandwich(out: Any, operator: Any, rho: Any, half: Any, add: bool) -> None:
    """Written out, since the loops would cost more than the arithmetic. It reads every entry."""
    a, b, c, e = operator[0], operator[1], operator[2], operator[3]
    up, down, across = real(rho[0]), real(rho[3]), rho[1]
    h0, h1 = fma(b, conj(across), a * up), fma(a, across, b * down)
    h2, h3 = fma(e, conj(across), c * up), fma(c, across, e * down)
    half[0], half[1], half[2], half[3] = h0, h1, h2, h3
    across = zero(out)
    up = down = real(across)
    if add:
        up, down, across = real(out[0]), real(out[3]), out[1]
    across = fma(h0, conj(c), fma(h1, conj(e), across))
    out[0], out[3] = (
        combine(dot(h0, a, dot(h1, b, up)), 0),
        combine(dot(h2, c, dot(h3, e, down)), 0),
    )
    out[1], out[2] = across, conj(across)


@inlined
def sandwich(out: Any, operator: Any, pattern: Any, rho: Any, half: Any, add: bool) -> None:
    """out (+)= O ρ O† for a Hermitian ρ. `out` may be `rho`.

    Of Oρ, a banded O needs little more than the lower triangle.
    """
    above = len(pattern)
    if above > 8:
        above = 0
        for i in range(len(pattern)):
            above = max(above, pattern[i, pattern[i, 0]] - i)
    _sandwich(out, operator, pattern, rho, half, add, above)


@inlined
def sandwich_with_half(
    out: Any, operator: Any, pattern: Any, rho: Any, half: Any, add: bool
) -> None:
    """`sandwich`, which leaves all of Oρ in `half`."""
    _sandwich(out, operator, pattern, rho, half, add, len(pattern))


@inner
def _sandwich(
    out: Any, operator: Any, pattern: Any, rho: Any, half: Any, add: bool, above: int
) -> None:
    if len(pattern) == 2:
        _qubit_sandwich(out, operator, rho, half, add)
    elif len(pattern) == 4:
        _product(half, operator, pattern, rho, 4, False, False, 4)
        _product(out, operator, pattern, half, 4, True, add, 4)
        mirror(out, 4)
    else:
        _any_product(half, operator, pattern, rho, False, False, above)
        _any_product(out, operator, pattern, half, True, add, len(pattern))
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
def assemble_packs(out: Any, pattern: Any, entries: Any, values: Any, weights: Any) -> None:
    """`assemble`, for entries whose values are packs."""
    d = len(pattern)
    for i in range(d):
        for at in range(pattern[i, 0]):
            out[i * d + pattern[i, at + 1]] = zero(out)
    for index in range(len(entries)):
        entry = entries[index]
        at = entry.row * d + entry.column
        out[at] = fma(weights[entry.term], values[entry.slot], out[at])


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
def find_pattern(pattern: Any, first: Any, second: Any, least: Any, tolerance: float) -> None:
    """One for both matrices. It holds the pattern `least`, however weak a coupling there is."""
    d = len(pattern)
    for i in range(d):
        count, at = 0, 1
        for j in range(d):
            a, b = first[i * d + j], second[i * d + j]
            is_listed = at <= least[i, 0] and least[i, at] == j
            at += is_listed
            if i == j or is_listed or lane_max(dot(a, a, dot(b, b, 0.0))) > tolerance * tolerance:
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
def _square(u: Any, pattern: Any, first: Any, second: Any) -> None:
    d = len(pattern)
    adjoint(first, u, d)
    product(second, u, pattern, first, False, False)
    copy(u, second, d * d)


@inner
def exponential(
    u: Any, x: Any, pattern: Any, own: Any, banded: bool, tolerance: float, spare: Any
) -> None:
    """u = exp(−ix) for a Hermitian x, by scaling and squaring. `spare` holds two matrices.

    `own` is the dense pattern, or if u may be `banded`, room for one.
    """
    other = spare + len(pattern) ** 2
    norm, halvings = _shrink(x, pattern)
    _small_exponential(u, x, pattern, 0.5**halvings, series_degree(norm, tolerance), spare, other)
    for left in range(halvings, 0, -1):
        if banded:
            find_pattern(own, u, u, pattern, tolerance * 0.5**left)
        _square(u, own, spare, other)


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
