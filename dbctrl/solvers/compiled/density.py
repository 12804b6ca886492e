"""The Kraus step on density matrices, forward and backward, for one block of trajectories.

Gradients G are defined by dL = Re Tr(G† dρ). The tape keeps, for each step, the state after the
first half turn, the final state, the reciprocal of the trace that normalised it, and the means
and kicks. A step that `joins_next` ends before its last half turn.
"""

from typing import Any

import numpy as np
from numba import prange

from dbctrl.solvers.compiled import matrices, measurement
from dbctrl.solvers.compiled.arithmetic import combine, conj, dot, exp, fma, larger, real, sqrt
from dbctrl.solvers.compiled.compilation import entry, inlined, inner
from dbctrl.solvers.compiled.layout import clear, copy, gather, joins_next, scatter, share
from dbctrl.solvers.compiled.matrices import adjoint, assemble, overlaps, product, sandwich
from dbctrl.solvers.compiled.measurement import GRADIENTS, MEANS, SEEN, STRENGTHS, WEIGHTS
from dbctrl.solvers.compiled.packs import as_complex, as_real, block_packs, row_packs, width, zero

# Rows of `Problem.patterns`; those of each C and each C† follow, alternating.
DENSE, OF_X, OF_M, OF_M_ADJOINT, OF_CHANNELS = range(5)
# Matrices in working memory; one for each channel follows, then the real packs.
STATE, OTHER, X, U, M, HALF, SPARE, SPARE_2, DEPHASING, Z, RHO, WHOLE, Z_WHOLE, JUMPS = range(14)


def work_packs(problem: Any, generators: int, backward: bool) -> int:
    matrix_packs = 2 * (JUMPS + len(problem.strengths)) * problem.dimension**2
    return int(matrix_packs + measurement.real_packs(problem, generators))


def tape_packs(problem: Any) -> int:
    return int(2 * problem.dimension**2 + 1 + 2 * len(problem.strengths))


@inner
def _prepare(work: Any, problem: Any, block: int, adjoints: bool) -> Any:
    """Set up what is the same in every step: J = √((1 − η)γh) C, or the dephasing factors."""
    d, count, values = problem.dimension, len(problem.strengths), problem.eigenvalues
    numbers = as_real(work + (JUMPS + count) * d * d)
    measurement.load_channels(numbers, problem, block)
    lost = numbers + GRADIENTS * count
    for k in range(count):
        lost[k] = larger(numbers[STRENGTHS * count + k] - numbers[SEEN * count + k], 0)
    if len(values):
        for i in range(d):
            for j in range(d):
                exponent = zero(lost)
                for k in range(count):
                    exponent = fma(lost[k], -0.5 * (values[k, i] - values[k, j]) ** 2, exponent)
                as_real(work + DEPHASING * d * d)[i * d + j] = exp(exponent)
        return numbers
    if d == 2:
        clear(work + M * 4, 4)
        clear(work + JUMPS * 4, 4 * count)
    for index in range(len(problem.operators)):
        item = problem.operators[index]
        jump, value = work + (JUMPS + item.term) * d * d, sqrt(lost[item.term]) * item.value
        if adjoints:
            jump[item.column * d + item.row] = conj(value)
        else:
            jump[item.row * d + item.column] = value
    return numbers


@inner
def _propagator(work: Any, problem: Any, angles: Any, coefficients: Any, generators: int) -> None:
    n, patterns = problem.dimension**2, problem.patterns
    measurement.load_angles(angles, coefficients, generators, problem.step)
    assemble(work + X * n, patterns[OF_X], problem.hamiltonian, angles)
    matrices.exponential(
        work + U * n,
        work + X * n,
        patterns[OF_X],
        patterns[DENSE],
        problem.tolerance,
        work + HALF * n,
    )


@inner
def _weigh(out: Any, rho: Any, work: Any, problem: Any, numbers: Any, factors: Any) -> None:
    """out_ij → M_i M_j D_ij out_ij: the exact form for the state ρ, which is its own adjoint."""
    d = problem.dimension
    for i in range(d):
        factors[i] = real(rho[i * d + i])
    measurement.exact_factors(factors, numbers, problem.eigenvalues, problem.records)
    dephasing = as_real(work + DEPHASING * d * d)
    for i in range(d):
        for j in range(d):
            out[i * d + j] *= factors[i] * factors[j] * dephasing[i * d + j]


@inlined
def _add_jumps(out: Any, rho: Any, work: Any, problem: Any, adjoints: bool) -> None:
    n = problem.dimension**2
    for k in range((len(problem.patterns) - OF_CHANNELS) // 2):
        pattern = problem.patterns[OF_CHANNELS + 2 * k + adjoints]
        sandwich(out, work + (JUMPS + k) * n, pattern, rho, work + SPARE * n, True)


@inner
def _forward_block(
    problem: Any, flow: Any, replaying: bool, tapes: Any, works: Any, at: Any
) -> None:
    worker, block = at
    d, count, records = problem.dimension, len(problem.strengths), problem.records
    n, steps, generators = d * d, len(flow.inputs), flow.coefficients.shape[1]
    observables = flow.expect.shape[1]
    work, tape = as_complex(row_packs(works, worker)), row_packs(tapes, block)
    rho, other, u, half = work + STATE * n, work + OTHER * n, work + U * n, work + HALF * n
    numbers, whole, joined = _prepare(work, problem, block, False), work + WHOLE * n, False
    factors = numbers + (WEIGHTS * count + measurement.weight_count(problem))
    inputs, signal = block_packs(flow.inputs, block), block_packs(flow.signal, block)
    slot_steps = steps // len(flow.coefficients) if generators else steps
    of_u = problem.patterns[DENSE] if generators else problem.found[block]
    gather(works[worker], flow.state, block)

    for step in range(steps):
        period, substep = divmod(step, problem.substeps)
        if step % slot_steps == 0:
            slot = block_packs(flow.coefficients, block) + step // slot_steps * generators
            _propagator(work, problem, factors + d, slot, generators)
            if slot_steps > 1 or not generators:
                adjoint(half, u, d)
                product(whole, u, problem.patterns[DENSE], half, False, False)
            if not generators:  # a short turn by a banded H is banded, to far below rounding
                matrices.find_pattern(of_u, u, whole, problem.tolerance * 1e-3)
        sandwich(other, whole if joined else u, of_u, rho, half, False)
        joined = joins_next(step, slot_steps, problem.substeps, flow)
        if tapes.size:
            matrices.store_hermitian(tape, other, d)
        overlaps(numbers + MEANS * count, count, problem.operators, other, d)
        measurement.sample(
            numbers, problem, inputs + step * records, signal + period * records, substep, replaying
        )
        if len(problem.eigenvalues):
            _weigh(other, other, work, problem, numbers, factors)
            copy(rho, other, n)
        else:
            measurement.polynomial_weights(numbers, count, records)
            assemble(work + M * n, problem.patterns[OF_M], problem.kraus, numbers + WEIGHTS * count)
            sandwich(rho, work + M * n, problem.patterns[OF_M], other, half, False)
            _add_jumps(rho, other, work, problem, False)
        if not joined:
            sandwich(rho, u, of_u, rho, half, False)
        trace = zero(numbers)
        for i in range(d):
            trace += real(rho[i * d + i])
        matrices.scale(rho, 1 / trace, n)
        if tapes.size:
            matrices.store_hermitian(tape + n, rho, d)
            tape[2 * n] = 1 / trace
            copy(tape + (2 * n + 1), numbers, 2 * count)
            tape = tape + (2 * n + 1 + 2 * count)
        if substep == problem.substeps - 1 and flow.wanted[period]:
            expect = block_packs(flow.expect, block) + period * observables
            overlaps(expect, observables, problem.observables, rho, d)
    scatter(flow.state, block, works[worker])


@inner
def _measure_backward(work: Any, problem: Any, numbers: Any, factors: Any) -> None:
    """From the gradient in OTHER, of the measured state, to that of RHO in STATE and the kicks'."""
    d, count, records = problem.dimension, len(problem.strengths), problem.records
    n, patterns = d * d, problem.patterns
    out, g, rho, half = work + STATE * n, work + OTHER * n, work + RHO * n, work + HALF * n
    if len(problem.eigenvalues):
        _weigh(g, rho, work, problem, numbers, factors)
        for i in range(d):
            total = zero(factors)
            for j in range(d):
                out[i * d + j] = g[i * d + j]
                total = dot(g[i * d + j], rho[i * d + j], total)
            factors[i] = 2 * total
        measurement.exact_backward(numbers, factors, problem.eigenvalues, records)
        return
    m, spare, of_m = work + M * n, work + SPARE * n, patterns[OF_M]
    measurement.polynomial_weights(numbers, count, records)
    assemble(m, of_m, problem.kraus, numbers + WEIGHTS * count)
    adjoint(spare, m, d)
    sandwich(out, spare, patterns[OF_M_ADJOINT], g, half, False)
    for i in range(d):  # the gradient of M is 2 (M†G)† ρ
        for at in range(of_m[i, 0]):
            j, value = of_m[i, at + 1], zero(m)
            for k in range(d):
                value = fma(conj(half[k * d + i]), rho[k * d + j], value)
            m[i * d + j] = 2 * value
    overlaps(factors, measurement.weight_count(problem), problem.kraus, m, d)
    measurement.polynomial_backward(numbers, factors, count, records)
    _add_jumps(out, g, work, problem, True)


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
    n, steps, generators = d * d, len(gradients.signal) * problem.substeps, coefficients.shape[1]
    observables, dense = gradients.expect.shape[1], problem.patterns[DENSE]
    work = as_complex(row_packs(works, worker))
    g, other, back, half = work + STATE * n, work + OTHER * n, work + SPARE_2 * n, work + HALF * n
    z, rho, whole, z_whole = work + Z * n, work + RHO * n, work + WHOLE * n, work + Z_WHOLE * n
    numbers, weights = _prepare(work, problem, block, True), measurement.weight_count(problem)
    angles = numbers + (WEIGHTS * count + weights)
    factors = angles + (1 + generators)
    of_inputs = block_packs(gradients.inputs, block)
    slot_steps = steps // len(coefficients) if generators else steps
    of_u = dense if generators else problem.found[block]
    turning = generators > 0 or of_values.size > 0  # whether anything needs the gradient of X
    gather(works[worker], gradients.state, block)
    for i in range(d):
        for j in range(i, d):
            g[i * d + j] = (g[i * d + j] + conj(g[j * d + i])) * 0.5
    matrices.mirror(g, d)
    joined = False

    for step in range(steps - 1, -1, -1):
        period, substep = divmod(step, problem.substeps)
        tape = row_packs(tapes, block) + step * (2 * n + 1 + 2 * count)
        slot = step // slot_steps * generators
        if (step + 1) % slot_steps == 0:
            _propagator(work, problem, angles, block_packs(coefficients, block) + slot, generators)
            adjoint(back, work + U * n, d)
            clear(z, n)
            if slot_steps > 1 or not generators:
                product(whole, back, dense, work + U * n, False, False)
                clear(z_whole, n)
            if not generators:
                matrices.find_pattern(of_u, back, whole, problem.tolerance * 1e-3)
        if substep == problem.substeps - 1 and gradients.wanted[period]:
            of_expect = block_packs(gradients.expect, block) + period * observables
            matrices.add_hermitian(g, d, problem.observables, of_expect, observables)

        matrices.load_hermitian(rho, tape + n, d)
        along = zero(numbers)
        for index in range(n):
            along = dot(g[index], rho[index], along)
        for i in range(d):  # normalising removes the part of G along the identity
            g[i * d + i] = combine(real(g[i * d + i]) - along, 0)
        if not joined:
            if turning:
                product(z, rho, dense, g, False, True)
            sandwich(g, back, of_u, g, half, False)
        for index in range(n):
            other[index] = g[index] * tape[2 * n]

        matrices.load_hermitian(rho, tape, d)
        copy(numbers, tape + (2 * n + 1), 2 * count)
        _measure_backward(work, problem, numbers, factors)
        of_signal = block_packs(gradients.signal, block) + period * records
        measurement.sample_backward(
            numbers, problem, of_inputs + step * records, of_signal, substep, replaying
        )
        matrices.add_hermitian(g, d, problem.operators, numbers + GRADIENTS * count, records)
        joined = joins_next(step - 1, slot_steps, problem.substeps, gradients)
        if turning:
            product(z_whole if joined else z, rho, dense, g, False, True)
        sandwich(g, whole if joined else back, of_u, g, half, False)

        if turning and step % slot_steps == 0:
            if slot_steps > 1:  # halfway through a whole turn, ρG was U†(ρG)U
                product(half, back, dense, z_whole, False, False)
                product(z, back, dense, half, False, True)
                for index in range(n):
                    z[index] += z_whole[index]
            matrices.exponential_backward(
                z, work + X * n, problem.patterns[OF_X], dense, problem.tolerance, half
            )
            of_slot = block_packs(gradients.coefficients, block) + slot
            clear(of_slot, generators)
            measurement.angles_backward(of_slot, of_values[block], z, d, angles, problem)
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
