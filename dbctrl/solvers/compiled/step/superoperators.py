"""Sparse linear maps on Hermitian matrices of packs, with their adjoints.

An entry says out[row] += value × ρ[column], with both matrices flattened by rows. Only the upper
triangle of the result has entries. `term` is 1 on its diagonal and 2 off it: the times that the
entry stands in the whole matrix.
"""

from typing import Any

from dbctrl.solvers.compiled.simd.arithmetic import combine, conj, fma, real
from dbctrl.solvers.compiled.simd.compilation import inner
from dbctrl.solvers.compiled.simd.layout import clear
from dbctrl.solvers.compiled.simd.packs import zero


@inner
def apply(out: Any, entries: Any, values: Any, rho: Any, d: int) -> None:
    index, count = 0, len(entries)
    for i in range(d):
        for j in range(i, d):
            total = zero(out)
            while index < count and entries[index].row == i * d + j:
                entry = entries[index]
                total = fma(values[entry.slot], rho[entry.column], total)
                index += 1
            out[j * d + i] = conj(total)
            out[i * d + j] = total if j > i else combine(real(total), 0)


@inner
def apply_adjoint(out: Any, entries: Any, values: Any, gradient: Any, d: int) -> None:
    clear(out, d * d)
    for index in range(len(entries)):
        entry = entries[index]
        halved = gradient[entry.row] * (0.5 * entry.term)
        out[entry.column] = fma(conj(values[entry.slot]), halved, out[entry.column])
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
