"""Sparse linear maps on Hermitian matrices of packs, with their adjoints.

An entry says out[row] += value × ρ[column], with both matrices flattened by rows. Only the upper
triangle of the result has entries. `term` is 1 on its diagonal and 2 off it: the times that the
entry stands in the whole matrix. A `plain` map is real and the same in every trajectory, so that
its entries hold their values themselves, in an eighth of the memory.
"""

from typing import Any

from dbctrl.solvers.compiled.simd.arithmetic import combine, conj, fma, real
from dbctrl.solvers.compiled.simd.compilation import inner
from dbctrl.solvers.compiled.simd.layout import clear
from dbctrl.solvers.compiled.simd.packs import zero


@inner
def apply(out: Any, entries: Any, values: Any, plain: bool, rho: Any, d: int) -> None:
    index, count = 0, len(entries)
    for i in range(d):
        for j in range(i, d):
            total = more = zero(out)  # two sums, which do not wait for each other
            while plain and index + 1 < count and entries[index + 1].row == i * d + j:
                first, second = entries[index], entries[index + 1]
                total = fma(rho[first.column], first.value.real, total)
                more = fma(rho[second.column], second.value.real, more)
                index += 2
            total += more
            while index < count and entries[index].row == i * d + j:
                entry = entries[index]
                if plain:
                    total = fma(rho[entry.column], entry.value.real, total)
                else:
                    total = fma(values[entry.slot], rho[entry.column], total)
                index += 1
            out[j * d + i] = conj(total)
            out[i * d + j] = total if j > i else combine(real(total), 0)


@inner
def apply_adjoint(out: Any, entries: Any, values: Any, plain: bool, gradient: Any, d: int) -> None:
    clear(out, d * d)
    for index in range(len(entries)):
        entry = entries[index]
        at, share = entry.column, 0.5 * entry.term
        if plain:
            out[at] = fma(gradient[entry.row], share * entry.value.real, out[at])
        else:
            out[at] = fma(conj(values[entry.slot]), gradient[entry.row] * share, out[at])
    for i in range(d):
        for j in range(i, d):
            total = out[i * d + j] + conj(out[j * d + i])
            out[i * d + j], out[j * d + i] = total, conj(total)


@inner
def learn(grad_values: Any, entries: Any, gradient: Any, rho: Any) -> None:
    for index in range(len(entries)):
        entry = entries[index]
        counted = gradient[entry.row] * (1.0 * entry.term)
        grad_values[entry.slot] = fma(counted, conj(rho[entry.column]), grad_values[entry.slot])
