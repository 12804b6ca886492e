"""Sparse operators on kets of complex packs, and their exponentials by series."""

import math
from typing import Any

from dbctrl.solvers.compiled.networks.gru import add_product
from dbctrl.solvers.compiled.simd.arithmetic import conj, dot, fma, lane_max, larger, size, times_i
from dbctrl.solvers.compiled.simd.compilation import inlined, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy
from dbctrl.solvers.compiled.simd.packs import as_complex, zero
from dbctrl.solvers.compiled.step.measurement import series_degree
from dbctrl.solvers.compiled.step.tables import (
    HAMILTONIAN,
    MERGED,
    OTHER_PART,
    REAL_PART,
    SUMMED,
    table,
)

_SMALL = 1.0  # the largest norm of an exponent for one series; more is cut into equal pieces
_MOST_PIECES = 2**16
ORDERS = 20  # terms of such a series in float64
Plan = tuple[int, int, float]  # the pieces of an exponential, each one's degree, and its length
Terms = tuple[Any, Any, Any]  # real entries of term 0, other entries, and the terms' weights


@inlined
def _add_merged_row(total: Any, i: int, places: Any, at: int, weights: Any, x: Any) -> Any:
    """`total` plus row i of a merged operator times x, and the first entry of the next row."""
    values, more = as_complex(weights + places[0].term), zero(x)
    while at + 1 < len(places) and places[at + 1].row == i:
        total = fma(values[at], x[places[at].column], total)
        more = fma(values[at + 1], x[places[at + 1].column], more)
        at += 2
    if at < len(places) and places[at].row == i:
        total = fma(values[at], x[places[at].column], total)
        at += 1
    return total + more, at


@inner
def apply(out: Any, base: Any, factor: complex, terms: Terms, x: Any, d: int) -> None:
    """out = base + factor × Σ weights[term] operator[term] x. `out` may be `base`, but not x."""
    reals, others, weights = terms
    at_real, at_other = 0, 0
    is_merged = len(others) > 0 and others[0].slot == SUMMED
    for i in range(d):
        total = more = zero(x)  # two sums, which do not wait for each other
        while at_real + 3 < len(reals) and reals[at_real + 3].row == i:
            a, b, c, e = reals[at_real], reals[at_real + 1], reals[at_real + 2], reals[at_real + 3]
            total = fma(x[a.column], a.value.real, fma(x[b.column], b.value.real, total))
            more = fma(x[c.column], c.value.real, fma(x[e.column], e.value.real, more))
            at_real += 4
        while at_real < len(reals) and reals[at_real].row == i:
            item = reals[at_real]
            total = fma(x[item.column], item.value.real, total)
            at_real += 1
        total = (total + more) * weights[0]
        if is_merged:
            total, at_other = _add_merged_row(total, i, others, at_other, weights, x)
        while at_other < len(others) and others[at_other].row == i:
            item = others[at_other]
            total = fma(weights[item.term], item.value * x[item.column], total)
            at_other += 1
        out[i] = fma(total, factor, base[i])


@inner
def multiply(x: Any, entries: Any, spare: Any, d: int) -> None:
    """x → operator x."""
    copy(spare, x, d)
    if len(entries) == d * d:  # two rows at once, whose sums do not wait for each other
        for i in range(0, d, 2):
            other = min(i + 1, d - 1)
            first = second = zero(x)
            for j in range(d):
                first = fma(entries[i * d + j].value, spare[j], first)
                second = fma(entries[other * d + j].value, spare[j], second)
            x[i], x[other] = first, second
        return
    index = 0
    for i in range(d):
        total = zero(x)
        while index < len(entries) and entries[index].row == i:
            total = fma(entries[index].value, spare[entries[index].column], total)
            index += 1
        x[i] = total


@inner
def change_basis(x: Any, frames: Any, which: int, spare: Any, d: int) -> None:
    """x → frames[which] x, if there are frames."""
    if not len(frames):
        return
    copy(spare, x, d)
    clear(x, d)
    for part in range(frames.shape[1]):
        for i in range(d * part):
            spare[i] = times_i(spare[i])
        add_product(x, frames[which, part], spare)


@inner
def add_adjoint(out: Any, entries: Any, weights: Any, x: Any) -> None:
    for index in range(len(entries)):
        item = entries[index]
        moved = item.value.conjugate() * x[item.row]
        out[item.column] = fma(weights[item.term], moved, out[item.column])


@inner
def apply_packs(
    out: Any, entries: Any, values: Any, plain: bool, weights: Any, x: Any, d: int
) -> None:
    """out = Σ weights[term] operator[term] x, for entries whose values are packs unless `plain`."""
    index = 0
    for i in range(d):
        total = zero(x)
        while index < len(entries) and entries[index].row == i:
            item = entries[index]
            if plain:
                total = fma(weights[item.term] * item.value.real, x[item.column], total)
            else:
                total = fma(weights[item.term] * values[item.slot], x[item.column], total)
            index += 1
        out[i] = total


@inner
def brackets(out: Any, count: int, entries: Any, ket: Any) -> None:
    """out[term] = Re⟨ket| operator[term] |ket⟩."""
    clear(out, count)
    for index in range(len(entries)):
        item = entries[index]
        out[item.term] += dot(ket[item.row], item.value * ket[item.column], 0.0)


@inner
def inner_product(left: Any, right: Any, d: int) -> Any:
    """Re⟨left|right⟩."""
    total = dot(left[0], right[0], 0.0)
    for i in range(1, d):
        total = dot(left[i], right[i], total)
    return total


@inner
def norm_bound(entries: Any, weights: Any) -> float:
    """Of a Hermitian Σ weights[term] operator[term], in any of the trajectories."""
    row = -1
    total = top = zero(weights)
    for index in range(len(entries)):
        item = entries[index]
        if item.row != row:
            total, row = zero(weights), int(item.row)
        if item.slot == SUMMED:
            total += size(as_complex(weights + item.term)[0])
        else:
            total += size(weights[item.term] * item.value)
        top = larger(top, total)
    return float(lane_max(top))


@inner
def prepare(problem: Any, weights: Any, generators: int) -> tuple[Plan, Plan]:
    """For new weights of H's terms: the merged ones that follow them, and the plans of U and U²."""
    sums, places = table(problem, MERGED), table(problem, OTHER_PART)
    if len(sums):
        values = as_complex(weights + (1 + generators))
        clear(values, len(places))
        for index in range(len(sums)):
            item = sums[index]
            values[item.slot] = fma(weights[item.term], item.value, values[item.slot])
        norm = norm_bound(table(problem, REAL_PART), weights) + norm_bound(places, weights)
    else:
        norm = norm_bound(table(problem, HAMILTONIAN), weights)
    return plan(norm, 1.0, problem.tolerance), plan(norm, 2.0, problem.tolerance)


@inner
def merged_backward(grad_coefficients: Any, grad_places: Any, sums: Any, step: float) -> None:
    """Share out the gradient of each merged entry of X among the generators that add to it."""
    for index in range(len(sums)):
        item = sums[index]
        if item.term:
            at, value = item.term - 1, item.value * (step / 2)
            grad_coefficients[at] = dot(grad_places[item.slot], value, grad_coefficients[at])


@inner
def plan(norm: float, length: float, tolerance: float) -> Plan:
    """How to cut up the exponential of `length` times an operator of this norm."""
    if norm > _MOST_PIECES * _SMALL:  # hopeless: let the caller see a NaN, not wait for ever
        return 1, 1, math.nan
    pieces = math.ceil(length * norm / _SMALL)
    if not pieces:  # a norm of 0; the gradient still needs one piece
        pieces = 1
    return pieces, series_degree(length * norm / pieces, tolerance), length / pieces


@inner
def exponentiate(psi: Any, factor: complex, terms: Terms, how: Plan, spare: Any, d: int) -> None:
    """ψ → exp(factor × length × operator) ψ, by Horner's rule. `spare` holds two kets."""
    (pieces, degree, length), out, other = how, spare, spare + d
    for _ in range(pieces if len(terms[0]) or len(terms[1]) else 0):
        x = psi
        for order in range(degree if degree > 2 else 2, 0, -1):
            apply(psi if order == 1 else out, psi, factor * (length / order), terms, x, d)
            x, out, other = out, other, out


@inner
def unitary_backward(
    g: Any, psi: Any, terms: Terms, how: Plan, grad_x: Any, entries: Any, spare: Any, d: int
) -> None:
    """Undo exp(−iX) on g and on its result ψ, adding to X's gradient, a pack for each entry.

    With a_n = (iX)ⁿψ/n! and b_m = (iX)ᵐg/m!, that gradient is Σ i b_m a_n†/(n + m + 1).
    `spare` holds 3 + ORDERS kets.
    """
    pieces, degree, length = how
    b, other, mix, series = spare, spare + d, spare + 2 * d, spare + 3 * d
    for _ in range(pieces):
        copy(series, psi, d)
        for order in range(1, degree + 1):
            term = series + order * d
            clear(term, d)
            apply(term, term, 1j * (length / order), terms, series + (order - 1) * d, d)
            for i in range(d):
                psi[i] += term[i]
        copy(b, g, d)
        for m in range(degree + 1):
            clear(mix, d)
            for n in range(degree + 1 - m):
                weight = length / (n + m + 1)
                for i in range(d):
                    mix[i] = fma(series[n * d + i], weight, mix[i])
            for index in range(len(entries)):
                item = entries[index]
                grad_x[index] = fma(times_i(b[item.row]), conj(mix[item.column]), grad_x[index])
            clear(other, d)
            apply(other, other, 1j * (length / (m + 1)), terms, b, d)
            b, other = other, b
            for i in range(d):
                g[i] += b[i]
