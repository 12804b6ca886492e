"""The split step on density matrices, forward and backward, for one block of trajectories.

Gradients G are defined by dL = Re Tr(G† dρ). The tape keeps, for each step, the state after the
first half step of U, the final state, the reciprocal of the trace that normalised it, and the
means and inputs. A step that `joins_next` ends before its last half step of U. The unmonitored
map keeps the trace, so the state is normalised only once, before the last half step.
"""

from typing import Any

from dbctrl.solvers.compiled.simd import layout
from dbctrl.solvers.compiled.simd.arithmetic import combine, conj, dot, fma, real
from dbctrl.solvers.compiled.simd.compilation import entry, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy
from dbctrl.solvers.compiled.simd.packs import (
    as_complex,
    as_real,
    block_packs,
    prefetch,
    row_packs,
    width,
    zero,
)
from dbctrl.solvers.compiled.step import matrices, measurement, superoperators
from dbctrl.solvers.compiled.step.clicks import count_on_matrix
from dbctrl.solvers.compiled.step.matrices import (
    adjoint,
    assemble,
    overlaps,
    product,
    sandwich,
    sandwich_with_half,
)
from dbctrl.solvers.compiled.step.tables import (
    BASIS,
    DEPHASING,
    HAMILTONIAN,
    KRAUS,
    NOTHING,
    OBSERVABLES,
    OPERATORS,
    UNMONITORED,
    table,
    whole_table,
)

# Rows of `Problem.patterns`; those of each dense jump operator and its adjoint follow, alternating.
DENSE, X_PATTERN, M_PATTERN, M_ADJOINT_PATTERN, GRAD_M_PATTERN, JUMP_PATTERNS = range(6)
# Matrices in working memory, first those of both passes. In the backward pass the adjoint of each
# dense jump operator follows, and then the gradients of the constants. The scratch comes last.
STATE, OTHER, X, U, WHOLE, M, V, HALF, SPARE = range(9)
SPARE_2, Z, Z_WHOLE, RHO, MEASURED, DEPHASED, THIRD, GRAD_M, JUMPS = range(9, 18)
_FEW_LEVELS = 16  # up to here, looking for the band of each new U takes longer than it saves


@inner
def _weigh(out: Any, matrix: Any, factors: Any, d: int) -> None:
    """out_ij = M_i M_j matrix_ij: the exact form, which is its own adjoint."""
    for i in range(d):
        for j in range(d):
            out[i * d + j] = matrix[i * d + j] * (factors[i] * factors[j])


@inner
def kraus_operator(work: Any, rho: Any, problem: Any, scratch: Any, constants: Any) -> None:
    """M in its place, or in the exact form its diagonal among the scratch."""
    d, records = problem.dimension, problem.records
    if problem.exact:
        for i in range(d):
            scratch.factors[i] = real(rho[i * d + i])
        measurement.exact_factors(scratch, constants, records, d)
    else:
        weights, pattern = scratch.weights, problem.patterns[M_PATTERN]
        measurement.polynomial_weights(weights, scratch.increments, constants.detected, records)
        entries = table(problem, KRAUS)
        matrices.assemble_packs(work + M * d * d, pattern, entries, constants.values, weights)


@inner
def measure(out: Any, rho: Any, work: Any, pattern: Any, factors: Any, exact: bool) -> None:
    d = len(pattern)
    if exact:
        _weigh(out, rho, factors, d)
    else:
        sandwich(out, work + M * d * d, pattern, rho, work + HALF * d * d, False)


@inner
def _unmonitored_backward(
    work: Any, problem: Any, values: Any, grad_values: Any, learning: bool
) -> Any:
    """Take the gradient in OTHER back through the two maps. Returns where it then is.

    When `learning`, MEASURED holds the state before them.
    """
    d, patterns = problem.dimension, problem.patterns
    n, dephasing, unmonitored = d * d, table(problem, DEPHASING), table(problem, UNMONITORED)
    now, free, half, spare = work + OTHER * n, work + THIRD * n, work + HALF * n, work + SPARE * n
    measured, plain = work + MEASURED * n, problem.plain_maps
    if len(unmonitored) or problem.jumps:
        before = measured
        if learning:
            if len(dephasing):
                before = work + DEPHASED * n
                superoperators.apply(before, dephasing, values, plain, measured, d)
            superoperators.learn(grad_values, whole_table(problem, UNMONITORED), now, before)
        superoperators.apply_adjoint(free, unmonitored, values, plain, now, d)
        for k in range(problem.jumps):
            pattern = patterns[JUMP_PATTERNS + 2 * k + 1]
            sandwich_with_half(free, work + (JUMPS + k) * n, pattern, now, half, True)
            if learning:  # the gradient of J is 2 (J†G)† ρ
                adjoint(spare, half, d)
                matrices.scale(spare, real(zero(spare)) + 2, n)
                grad_jump = grad_values + (problem.first_jump + k * n)
                product(grad_jump, spare, patterns[DENSE], before, False, True)
        now, free = free, now
    if len(dephasing):
        if learning:
            superoperators.learn(grad_values, whole_table(problem, DEPHASING), now, measured)
        superoperators.apply_adjoint(free, dephasing, values, plain, now, d)
        now = free
    return now


@inner
def _exact_backward(work: Any, g: Any, entries: Any, dense: Any, scratch: Any) -> None:
    """The gradient of the exponents, and if there are `entries`, of the whole exponent."""
    d = len(dense)
    n, factors = d * d, scratch.factors
    out, rho, spare, grad = work + STATE * n, work + RHO * n, work + SPARE * n, work + GRAD_M * n
    _weigh(out, g, factors, d)
    for i in range(d):
        total = zero(factors)
        for j in range(d):
            total = dot(out[i * d + j], rho[i * d + j], total)
        scratch.grad_exponents[i] = 2 * total
    if len(entries):  # the gradient of M is 2 G M ρ
        for i in range(d):
            for j in range(d):
                spare[i * d + j] = g[i * d + j] * (2 * factors[j])
        product(grad, spare, dense, rho, False, False)
        for i in range(d):
            for j in range(d):
                grad[i * d + j] *= measurement.exponential_slope(factors, scratch.exponents, i, j)


@inner
def _polynomial_backward(work: Any, g: Any, patterns: Any) -> None:
    """G → M†GM in STATE, and the gradient of M, 2 (M†G)† ρ, on its pattern."""
    d, wanted = patterns.shape[1], patterns[GRAD_M_PATTERN]
    n = d * d
    rho, half, spare, grad = work + RHO * n, work + HALF * n, work + SPARE * n, work + GRAD_M * n
    adjoint(spare, work + M * n, d)
    sandwich_with_half(work + STATE * n, spare, patterns[M_ADJOINT_PATTERN], g, half, False)
    if d > 4 and wanted[0, 0] == d:
        adjoint(spare, half, d)
        product(grad, spare, patterns[DENSE], rho, False, False)
        matrices.scale(grad, real(zero(grad)) + 2, n)
        return
    for i in range(d):
        for at in range(wanted[i, 0]):
            j, value = wanted[i, at + 1], zero(grad)
            for k in range(d):
                value = fma(conj(half[k * d + i]), rho[k * d + j], value)
            grad[i * d + j] = 2 * value


@inner
def measure_backward(
    work: Any, problem: Any, scratch: Any, constants: Any, grads: Any, learning: bool
) -> None:
    """From the gradient in OTHER, of the state after all maps, to that of RHO in STATE."""
    d, records, patterns = problem.dimension, problem.records, problem.patterns
    n, values = d * d, constants.values
    rho, grad_m = work + RHO * n, work + GRAD_M * n
    learned = whole_table(problem, KRAUS) if learning else table(problem, NOTHING)
    kraus_operator(work, rho, problem, scratch, constants)
    if learning:
        pattern = patterns[M_PATTERN]
        measure(work + MEASURED * n, rho, work, pattern, scratch.factors, problem.exact)
    g = _unmonitored_backward(work, problem, values, grads.values, learning)
    if problem.exact:
        _exact_backward(work, g, learned, patterns[DENSE], scratch)
        measurement.exact_backward(scratch, constants, grads.detected, records, d)
    else:
        _polynomial_backward(work, g, patterns)
        entries, totals = table(problem, KRAUS), scratch.grad_weights
        clear(totals, measurement.weight_count(records))
        for index in range(len(entries)):
            item = entries[index]
            gradient = grad_m[item.row * d + item.column]
            totals[item.term] = dot(gradient, values[item.slot], totals[item.term])
        measurement.polynomial_backward(scratch, grads.detected, records)
    measurement.learn_terms(grads.values, learned, scratch.weights, grad_m, d)


def work_packs(problem: Any, generators: int, backward: bool) -> int:
    n = problem.dimension**2
    complex_packs = (JUMPS + problem.jumps) * n + problem.slots if backward else SPARE_2 * n
    return int(2 * complex_packs + measurement.scratch_packs(problem, generators))


def tape_packs(problem: Any) -> int:
    return int(2 * problem.dimension**2 + 1 + 2 * problem.records)


@inner
def _propagators(work: Any, problem: Any, angles: Any, own: Any, banded: bool, joins: bool) -> None:
    """X, U, and if any step `joins` the next, U². If `banded`, `own` gets their pattern.

    A short step of a banded H is banded, to rounding.
    """
    d, pattern, tolerance = problem.dimension, problem.patterns[X_PATTERN], problem.tolerance
    n = d * d
    x, u, whole, spare = work + X * n, work + U * n, work + WHOLE * n, work + HALF * n
    assemble(x, pattern, table(problem, HAMILTONIAN), angles)
    matrices.exponential(u, x, pattern, own, banded, tolerance, spare)
    if banded:
        matrices.find_pattern(own, u, u, pattern, tolerance / (1 + joins))
    if joins:
        adjoint(spare, u, d)
        product(whole, u, own, spare, False, False)
        if banded:
            matrices.find_pattern(own, u, whole, pattern, tolerance)


@inner
def _forward_block(
    problem: Any, flow: Any, clicks: Any, replaying: bool, tapes: Any, works: Any, at: Any
) -> None:
    """Numba compiles this apart for `clicks` of None, and leaves them out there."""
    worker, block = at
    d, records, substeps = problem.dimension, problem.records, problem.substeps
    n, steps, generators = d * d, len(flow.inputs), flow.coefficients.shape[1]
    observables, patterns, saved = flow.expect.shape[1], problem.patterns, flow.first_save
    work, tape = as_complex(row_packs(works, worker)), row_packs(tapes, block)
    rho, other, u, half = work + STATE * n, work + OTHER * n, work + U * n, work + HALF * n
    whole, joined, watched = work + WHOLE * n, False, observables > 0 or flow.states.size > 0
    scratch = measurement.scratch_at(as_real(work + SPARE_2 * n), records, d)
    constants = measurement.block_constants(problem.constants, block, records)
    operators, basis = table(problem, OPERATORS), table(problem, BASIS)
    dephasing, unmonitored = table(problem, DEPHASING), table(problem, UNMONITORED)
    inputs, signal = block_packs(flow.inputs, block), block_packs(flow.signal, block)
    signal_stride = records if len(flow.signal) > 1 else 0
    slot_steps = steps // len(flow.coefficients) if generators else steps
    dense, m_pattern = patterns[DENSE], patterns[M_PATTERN]
    banded = not generators or d > _FEW_LEVELS
    u_pattern = problem.found[block] if banded else dense
    layout.gather(works[worker], flow.state, block)
    if flow.states.size:
        assemble(work + V * n, dense, basis, scratch.weights)

    for step in range(steps):
        period = step // substeps
        substep = step - period * substeps
        for k in range(records):  # rows lie far apart, so the processor cannot foresee them
            scratch.inputs[k] = inputs[step * records + k]
            prefetch(inputs + ((step + 2) * records + k))
            prefetch(signal + ((period + 1) * signal_stride + k))
        if step % slot_steps == 0:
            slot = block_packs(flow.coefficients, block) + step // slot_steps * generators
            measurement.load_angles(scratch.angles, slot, generators, problem.step)
            _propagators(work, problem, scratch.angles, u_pattern, banded, slot_steps > 1)
        sandwich(rho, whole if joined else u, u_pattern, rho, half, False)
        joined = layout.joins_next(step, slot_steps, substeps, watched, flow.wanted)
        if tapes.size:
            matrices.store_hermitian(tape, rho, d)

        overlaps(scratch.means, records, operators, rho, d)
        row = signal + period * signal_stride
        measurement.sample(scratch, constants, records, row, (substep, substeps), replaying)
        now, free = rho, other if problem.jumps else half  # fewer matrices stay in the cache
        if records:
            kraus_operator(work, rho, problem, scratch, constants)
            measure(rho, rho, work, m_pattern, scratch.factors, problem.exact)
        if len(dephasing):  # which is diagonal
            superoperators.apply(rho, dephasing, constants.values, problem.plain_maps, rho, d)
        if clicks is not None:
            where = (worker, block, step, period, substep)
            now = count_on_matrix(now, problem, constants.values, clicks, where, replaying)
        if len(unmonitored) or problem.jumps:
            superoperators.apply(free, unmonitored, constants.values, problem.plain_maps, now, d)
            for k in range(problem.jumps):
                jump = constants.values + (problem.first_jump + k * n)
                sandwich(free, jump, patterns[JUMP_PATTERNS + 2 * k], now, half, True)
            now = free
        trace = zero(tape)
        for i in range(d):
            trace += real(now[i * d + i])
        reciprocal = 1 / trace
        for index in range(n):
            rho[index] = now[index] * reciprocal
        if not joined:
            sandwich(rho, u, u_pattern, rho, half, False)

        if tapes.size:
            matrices.store_hermitian(tape + n, rho, d)
            tape[2 * n] = reciprocal
            copy(tape + (2 * n + 1), scratch.means, 2 * records)
            tape = tape + (2 * n + 1 + 2 * records)
        if substep == substeps - 1 and flow.wanted[period]:
            expect = block_packs(flow.expect, block) + period * observables
            overlaps(expect, observables, table(problem, OBSERVABLES), rho, d)
            if flow.states.size:
                source = works[worker]
                if len(basis):
                    sandwich(other, work + V * n, dense, rho, half, False)
                    source = source[2 * n * OTHER * width(works) :]
                layout.write_rows(flow.states, block, 2 * n * saved, 2 * n, source)
                saved += 1
    layout.scatter(flow.state, block, works[worker])


@inner
def _add_hermitian_part(g: Any, matrix: Any, d: int) -> None:
    for i in range(d):
        for j in range(d):
            g[i * d + j] = fma(matrix[i * d + j] + conj(matrix[j * d + i]), 0.5, g[i * d + j])


@inner
def _backward_block(
    problem: Any,
    coefficients: Any,
    gradients: Any,
    grad_values: Any,
    replaying: bool,
    tapes: Any,
    works: Any,
    worker: int,
    block: int,
) -> None:
    d, records, substeps = problem.dimension, problem.records, problem.substeps
    n, steps, generators = d * d, len(gradients.expect) * substeps, coefficients.shape[1]
    observables, patterns = gradients.expect.shape[1], problem.patterns
    work, incoming = as_complex(row_packs(works, worker)), works[worker, 2 * n * width(works) :]
    g, other, back, half = work + STATE * n, work + OTHER * n, work + U * n, work + HALF * n
    z, rho, whole, z_whole = work + Z * n, work + RHO * n, work + WHOLE * n, work + Z_WHOLE * n
    grads = measurement.constants_at(as_real(work + (JUMPS + problem.jumps) * n), records)
    scratch = measurement.scratch_at(grads.gains + 2 * problem.slots, records, d)
    constants = measurement.block_constants(problem.constants, block, records)
    hamiltonian, operators = table(problem, HAMILTONIAN), table(problem, OPERATORS)
    learns_channels = problem.learns_channels and grad_values.size > 0
    learns_hamiltonian = problem.learns_hamiltonian and grad_values.size > 0
    needs_x = generators > 0 or learns_hamiltonian  # whether anything needs the gradient of X
    signal_stride = records if len(gradients.signal) > 1 else 0
    slot_steps = steps // len(coefficients) if generators else steps
    dense, basis = patterns[DENSE], table(problem, BASIS)
    banded = not generators or d > _FEW_LEVELS
    u_pattern = problem.found[block] if banded else dense
    joined, watched = False, observables > 0 or gradients.states.size > 0
    saved = gradients.first_save + layout.count_true(gradients.wanted, len(gradients.expect))

    clear(grads.gains, 2 * problem.slots if grad_values.size else 4 * records)
    for k in range(problem.jumps):
        adjoint(work + (JUMPS + k) * n, constants.values + (problem.first_jump + k * n), d)
    if gradients.states.size:
        assemble(half, dense, basis, scratch.weights)
        adjoint(work + V * n, half, d)
    layout.gather(incoming, gradients.state, block)
    clear(g, n)
    _add_hermitian_part(g, other, d)

    for step in range(steps - 1, -1, -1):
        period = step // substeps
        substep = step - period * substeps
        tape = row_packs(tapes, block) + step * (2 * n + 1 + 2 * records)
        slot = step // slot_steps * generators
        if (step + 1) % slot_steps == 0:
            given = block_packs(coefficients, block) + slot
            measurement.load_angles(scratch.angles, given, generators, -problem.step)  # for U†
            _propagators(work, problem, scratch.angles, u_pattern, banded, slot_steps > 1)
            measurement.load_angles(scratch.angles, given, generators, problem.step)
            assemble(work + X * n, patterns[X_PATTERN], hamiltonian, scratch.angles)
            clear(z, n)
            if slot_steps > 1:
                clear(z_whole, n)
        if substep == substeps - 1 and gradients.wanted[period]:
            grad_expect = block_packs(gradients.expect, block) + period * observables
            matrices.add_hermitian(g, d, table(problem, OBSERVABLES), grad_expect, observables)
            if gradients.states.size:
                saved -= 1
                layout.read_rows(incoming, gradients.states, block, 2 * n * saved, 2 * n)
                if len(basis):
                    clear(rho, n)
                    _add_hermitian_part(rho, other, d)
                    sandwich(g, work + V * n, dense, rho, half, True)
                else:
                    _add_hermitian_part(g, other, d)

        matrices.load_hermitian(rho, tape + n, d)
        along = zero(tape)
        for index in range(n):
            along = dot(g[index], rho[index], along)
        for i in range(d):  # normalising removes the part of G along the identity
            g[i * d + i] = combine(real(g[i * d + i]) - along, 0)
        if not joined:
            if needs_x:
                product(z, rho, dense, g, False, True)
            sandwich(g, back, u_pattern, g, half, False)
        for index in range(n):
            other[index] = g[index] * tape[2 * n]

        matrices.load_hermitian(rho, tape, d)
        copy(scratch.means, tape + (2 * n + 1), 2 * records)
        measurement.resample(scratch, constants, records, replaying)
        measure_backward(work, problem, scratch, constants, grads, learns_channels)
        measurement.sample_backward(
            scratch,
            constants,
            grads,
            records,
            block_packs(gradients.inputs, block) + step * records,
            block_packs(gradients.signal, block) + period * signal_stride,
            (substep, substeps),
            replaying,
        )
        matrices.add_hermitian(g, d, operators, scratch.gradients, records)
        if learns_channels:
            learned = whole_table(problem, OPERATORS)
            measurement.learn_terms(grads.values, learned, scratch.gradients, rho, d)
        joined = layout.joins_next(step - 1, slot_steps, substeps, watched, gradients.wanted)
        if needs_x:
            product(z_whole if joined else z, rho, dense, g, False, True)
        sandwich(g, whole if joined else back, u_pattern, g, half, False)

        if needs_x and step % slot_steps == 0:
            if slot_steps > 1:  # halfway through a whole step of U, ρG was U†(ρG)U
                product(half, back, u_pattern, z_whole, False, False)
                product(z, back, u_pattern, half, False, True)
                for index in range(n):
                    z[index] += z_whole[index]
            matrices.exponential_backward(
                z, work + X * n, patterns[X_PATTERN], dense, problem.tolerance, half
            )
            grad_slot = block_packs(gradients.coefficients, block) + slot
            measurement.angles_backward(grad_slot, z, d, hamiltonian, problem.step)
            if learns_hamiltonian:
                learned = whole_table(problem, HAMILTONIAN)
                measurement.learn_terms(grads.values, learned, scratch.angles, z, d)
    layout.scatter(gradients.state, block, works[worker])
    if grad_values.size:
        measurement.add_gradients(grad_values, block, grads.gains, 2 * problem.slots)


@entry
def forward(problem: Any, flow: Any, replaying: bool, tapes: Any, works: Any, worker: int) -> None:
    for block in layout.share(len(flow.state) // width(works), worker, len(works)):
        _forward_block(problem, flow, None, replaying, tapes, works, (worker, block))


@entry
def count(problem: Any, flow: Any, clicks: Any, replaying: bool, works: Any, worker: int) -> None:
    """`forward` with counted channels, and no tape."""
    for block in layout.share(len(flow.state) // width(works), worker, len(works)):
        _forward_block(problem, flow, clicks, replaying, works[:0], works, (worker, block))


@entry
def backward(
    problem: Any,
    coefficients: Any,
    gradients: Any,
    grad_values: Any,
    replaying: bool,
    tapes: Any,
    works: Any,
    worker: int,
) -> None:
    """Adds to `gradients.coefficients`, and to each block's row of `grad_values` if it has any."""
    for block in layout.share(len(gradients.state) // width(works), worker, len(works)):
        _backward_block(
            problem, coefficients, gradients, grad_values, replaying, tapes, works, worker, block
        )
