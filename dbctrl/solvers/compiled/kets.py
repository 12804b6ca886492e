"""The Kraus step on kets, forward and backward, for one block of trajectories.

No matrix is formed: operators act through their nonzero entries, and U through its series.
Gradients g are defined by dL = Re⟨g, dψ⟩. The tape keeps, for each step, the ket after the first
half turn, the final ket, the reciprocal of the norm that normalised it, and the means and kicks.
A step that `joins_next` ends before its last half turn.
"""

import math
from typing import Any

import numpy as np
from numba import prange

from dbctrl.solvers.compiled import measurement
from dbctrl.solvers.compiled.arithmetic import conj, dot, fma, lane_max, larger, size, sqrt, times_i
from dbctrl.solvers.compiled.compilation import entry, inner
from dbctrl.solvers.compiled.layout import clear, copy, gather, joins_next, scatter, share
from dbctrl.solvers.compiled.matrices import scale
from dbctrl.solvers.compiled.measurement import GRADIENTS, MEANS, WEIGHTS
from dbctrl.solvers.compiled.packs import as_complex, as_real, block_packs, row_packs, width, zero

_SMALL = 1.0  # the largest norm of X for one series; more is cut into equal pieces
_MOST_PIECES = 2**16
_ORDERS = 20  # terms of such a series in float64
Plan = tuple[int, int, float]  # the pieces of a turn, each one's degree, and its multiple of X
# Kets in working memory. In the backward pass the terms of a series follow, and then a pack for
# each entry of H. The real packs come last.
STATE, FIRST, SECOND, PSI, MIX, SERIES = range(6)


def work_packs(problem: Any, generators: int, backward: bool) -> int:
    d = problem.dimension
    kets = (SERIES + _ORDERS) * d + len(problem.hamiltonian) if backward else PSI * d
    return int(2 * kets + measurement.real_packs(problem, generators))


def tape_packs(problem: Any) -> int:
    return int(4 * problem.dimension + 1 + 2 * len(problem.strengths))


@inner
def _apply(
    out: Any, base: Any, factor: complex, entries: Any, weights: Any, x: Any, d: int
) -> None:
    """out = base + factor × Σ weights[term] operator[term] x. `out` may be `base`, but not x."""
    index, count = 0, len(entries)
    for i in range(d):
        total = zero(x)
        while index < count and entries[index].row == i:
            item = entries[index]
            total = fma(weights[item.term], item.value * x[item.column], total)
            index += 1
        out[i] = fma(total, factor, base[i])


@inner
def _add_adjoint(out: Any, entries: Any, weights: Any, x: Any) -> None:
    for index in range(len(entries)):
        item = entries[index]
        moved = item.value.conjugate() * x[item.row]
        out[item.column] = fma(weights[item.term], moved, out[item.column])


@inner
def _brackets(out: Any, count: int, entries: Any, left: Any, right: Any) -> None:
    """out[term] = Re⟨left| operator[term] |right⟩."""
    clear(out, count)
    for index in range(len(entries)):
        item = entries[index]
        out[item.term] = dot(left[item.row], item.value * right[item.column], out[item.term])


@inner
def _plan(norm: float, halves: int, tolerance: float) -> Plan:
    pieces = max(1, math.ceil(halves * norm / _SMALL))
    return pieces, measurement.series_degree(halves * norm / pieces, tolerance), halves / pieces


@inner
def _plans(problem: Any, angles: Any) -> tuple[Plan, Plan]:
    """How to cut up exp(−iX), and exp(−2iX)."""
    entries, row = problem.hamiltonian, -1
    total = top = zero(angles)
    for index in range(len(entries)):
        item = entries[index]
        if item.row != row:
            total, row = zero(angles), int(item.row)
        total += size(angles[item.term] * item.value)
        top = larger(top, total)
    norm = lane_max(top)
    if norm > _MOST_PIECES * _SMALL:  # hopeless: let the caller see a NaN, not wait for ever
        angles[0], norm = angles[0] * math.nan, 0.0
    return _plan(norm, 1, problem.tolerance), _plan(norm, 2, problem.tolerance)


@inner
def _turn(work: Any, problem: Any, angles: Any, plan: Plan) -> None:
    """ψ → exp(−iX) ψ in STATE, by Horner's rule."""
    d, (pieces, degree, length) = problem.dimension, plan
    psi, out, spare = work + STATE * d, work + FIRST * d, work + SECOND * d
    for _ in range(pieces if len(problem.hamiltonian) else 0):
        x = psi
        for order in range(max(degree, 2), 0, -1):
            factor = -1j * length / order
            _apply(psi if order == 1 else out, psi, factor, problem.hamiltonian, angles, x, d)
            x, out, spare = out, spare, out


@inner
def _turn_backward(work: Any, problem: Any, angles: Any, plan: Plan) -> None:
    """Undo a turn on g in STATE and on its result ψ in PSI, adding to the gradient of X.

    With a_n = (iX)ⁿψ/n! and b_m = (iX)ᵐg/m!, that gradient is Σ i b_m a_n†/(n + m + 1).
    """
    d, (pieces, degree, length), entries = problem.dimension, plan, problem.hamiltonian
    g, psi, mix, series = work + STATE * d, work + PSI * d, work + MIX * d, work + SERIES * d
    b, spare, of_x = work + FIRST * d, work + SECOND * d, series + _ORDERS * d
    for _ in range(pieces):
        copy(series, psi, d)
        for order in range(1, degree + 1):
            term = series + order * d
            clear(term, d)
            _apply(term, term, 1j * length / order, entries, angles, series + (order - 1) * d, d)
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
                of_x[index] = fma(times_i(b[item.row]), conj(mix[item.column]), of_x[index])
            clear(spare, d)
            _apply(spare, spare, 1j * length / (m + 1), entries, angles, b, d)
            b, spare = spare, b
            for i in range(d):
                g[i] += b[i]


@inner
def _exact_factors(factors: Any, numbers: Any, problem: Any, psi: Any) -> None:
    for i in range(problem.dimension):
        factors[i] = dot(psi[i], psi[i], zero(factors))
    measurement.exact_factors(factors, numbers, problem.eigenvalues, problem.records)


@inner
def _forward_block(
    problem: Any, flow: Any, replaying: bool, tapes: Any, works: Any, at: Any
) -> None:
    worker, block = at
    d, count, records = problem.dimension, len(problem.strengths), problem.records
    steps, generators = len(flow.inputs), flow.coefficients.shape[1]
    observables, joined = flow.expect.shape[1], False
    half = whole = (1, 1, 1.0)
    work, tape = as_complex(row_packs(works, worker)), row_packs(tapes, block)
    psi, other, numbers = work + STATE * d, work + FIRST * d, as_real(work + PSI * d)
    factors = numbers + (WEIGHTS * count + measurement.weight_count(problem))
    angles = factors + d
    inputs, signal = block_packs(flow.inputs, block), block_packs(flow.signal, block)
    slot_steps = steps // len(flow.coefficients) if generators else steps
    measurement.load_channels(numbers, problem, block)
    gather(works[worker], flow.state, block)

    for step in range(steps):
        period, substep = divmod(step, problem.substeps)
        if step % slot_steps == 0:
            slot = block_packs(flow.coefficients, block) + step // slot_steps * generators
            measurement.load_angles(angles, slot, generators, problem.step)
            half, whole = _plans(problem, angles)
        _turn(work, problem, angles, whole if joined else half)
        joined = joins_next(step, slot_steps, problem.substeps, flow)
        if tapes.size:
            copy(as_complex(tape), psi, d)
        _brackets(numbers + MEANS * count, count, problem.operators, psi, psi)
        measurement.sample(
            numbers, problem, inputs + step * records, signal + period * records, substep, replaying
        )
        if len(problem.eigenvalues):
            _exact_factors(factors, numbers, problem, psi)
            for i in range(d):
                psi[i] *= factors[i]
        else:
            measurement.polynomial_weights(numbers, count, records)
            copy(other, psi, d)
            clear(psi, d)
            _apply(psi, psi, 1 + 0j, problem.kraus, numbers + WEIGHTS * count, other, d)
        if not joined:
            _turn(work, problem, angles, half)
        norm = zero(numbers)
        for i in range(d):
            norm = dot(psi[i], psi[i], norm)
        scale(psi, 1 / sqrt(norm), d)
        if tapes.size:
            copy(as_complex(tape) + d, psi, d)
            tape[4 * d] = 1 / sqrt(norm)
            copy(tape + (4 * d + 1), numbers, 2 * count)
            tape = tape + (4 * d + 1 + 2 * count)
        if substep == problem.substeps - 1 and flow.wanted[period]:
            expect = block_packs(flow.expect, block) + period * observables
            _brackets(expect, observables, problem.observables, psi, psi)
    scatter(flow.state, block, works[worker])


@inner
def _measure_backward(work: Any, problem: Any, numbers: Any, factors: Any) -> None:
    """g → M†g in STATE, and the kicks' gradients, for the ket in PSI."""
    d, count, records = problem.dimension, len(problem.strengths), problem.records
    g, psi, other = work + STATE * d, work + PSI * d, work + FIRST * d
    if len(problem.eigenvalues):
        _exact_factors(factors, numbers, problem, psi)
        for i in range(d):
            g[i] *= factors[i]
            factors[i] = dot(g[i], psi[i], zero(factors))
        measurement.exact_backward(numbers, factors, problem.eigenvalues, records)
        return
    _brackets(factors, measurement.weight_count(problem), problem.kraus, g, psi)
    measurement.polynomial_backward(numbers, factors, count, records)
    measurement.polynomial_weights(numbers, count, records)
    copy(other, g, d)
    clear(g, d)
    _add_adjoint(g, problem.kraus, numbers + WEIGHTS * count, other)


@inner
def _backward_block(
    problem: Any,
    coefficients: Any,
    gradients: Any,
    of_values: Any,
    replaying: bool,
    tapes: Any,
    works: Any,
    at: Any,
) -> None:
    worker, block = at
    d, count, records = problem.dimension, len(problem.strengths), problem.records
    steps, generators = len(gradients.signal) * problem.substeps, coefficients.shape[1]
    observables, joined = gradients.expect.shape[1], False
    half = whole = (1, 1, 1.0)
    work = as_complex(row_packs(works, worker))
    g, psi, of_x = work + STATE * d, work + PSI * d, work + (SERIES + _ORDERS) * d
    numbers = as_real(of_x + len(problem.hamiltonian))
    angles = numbers + (WEIGHTS * count + measurement.weight_count(problem))
    factors, of_means = angles + (1 + generators), numbers + GRADIENTS * count
    slot_steps = steps // len(coefficients) if generators else steps
    measurement.load_channels(numbers, problem, block)
    clear(of_means, count)
    gather(works[worker], gradients.state, block)

    for step in range(steps - 1, -1, -1):
        period, substep = divmod(step, problem.substeps)
        tape = row_packs(tapes, block) + step * (4 * d + 1 + 2 * count)
        slot = step // slot_steps * generators
        if (step + 1) % slot_steps == 0:
            given = block_packs(coefficients, block) + slot
            measurement.load_angles(angles, given, generators, problem.step)
            half, whole = _plans(problem, angles)
            clear(of_x, len(problem.hamiltonian))
        copy(psi, as_complex(tape) + d, d)
        if substep == problem.substeps - 1 and gradients.wanted[period]:
            of_expect = block_packs(gradients.expect, block) + period * observables
            _apply(g, g, 2 + 0j, problem.observables, of_expect, psi, d)
        along = zero(numbers)
        for i in range(d):
            along = dot(g[i], psi[i], along)
        for i in range(d):  # normalising removes the part of g along ψ
            g[i] -= along * psi[i]
        if not joined:
            _turn_backward(work, problem, angles, half)
        scale(g, tape[4 * d], d)

        copy(psi, as_complex(tape), d)
        copy(numbers, tape + (4 * d + 1), 2 * count)
        _measure_backward(work, problem, numbers, factors)
        of_inputs = block_packs(gradients.inputs, block) + step * records
        of_signal = block_packs(gradients.signal, block) + period * records
        measurement.sample_backward(numbers, problem, of_inputs, of_signal, substep, replaying)
        _apply(g, g, 1 + 0j, problem.operators, of_means, psi, d)
        _add_adjoint(g, problem.operators, of_means, psi)
        joined = joins_next(step - 1, slot_steps, problem.substeps, gradients)
        _turn_backward(work, problem, angles, whole if joined else half)

        if step % slot_steps == 0:
            of_slot = block_packs(gradients.coefficients, block) + slot
            clear(of_slot, generators)
            measurement.angles_backward(of_slot, of_values[block], of_x, 0, angles, problem)
    scatter(gradients.state, block, works[worker])


@entry
def forward(problem: Any, flow: Any, replaying: bool, tapes: Any, works: Any) -> None:
    for worker in prange(len(works)):
        for block in share(len(flow.state) // width(works), worker, len(works)):
            _forward_block(problem, flow, replaying, tapes, works, (np.int64(worker), block))


@entry
def backward(
    problem: Any,
    coefficients: Any,
    gradients: Any,
    of_values: Any,
    replaying: bool,
    tapes: Any,
    works: Any,
) -> None:
    for worker in prange(len(works)):
        for block in share(len(gradients.state) // width(works), worker, len(works)):
            at = (np.int64(worker), block)
            _backward_block(
                problem, coefficients, gradients, of_values, replaying, tapes, works, at
            )
