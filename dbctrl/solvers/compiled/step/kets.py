"""The split step on kets, forward and backward, for one block of trajectories.

Operators act through their nonzero entries, and U and E through their series where they would fill
in or vary. Gradients g are defined by dL = Re⟨g, dψ⟩. The tape keeps, for each step,
the ket after the first half step of U, the final ket, the reciprocal of the norm that normalised
it, and the means and inputs. A step that `joins_next` ends before its last half step of U.

Where the basis of the exact form would fill a banded H in, the tables are in the user's basis. The
ket is then kept there too, and `frames` take it over for each measurement and at the call's ends.
"""

from typing import Any

from dbctrl.solvers.compiled.simd import layout
from dbctrl.solvers.compiled.simd.arithmetic import conj, dot, fma, sqrt
from dbctrl.solvers.compiled.simd.compilation import entry, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy
from dbctrl.solvers.compiled.simd.packs import (
    as_complex,
    as_real,
    block_packs,
    prefetch,
    row_packs,
    width,
)
from dbctrl.solvers.compiled.step import measurement, vectors
from dbctrl.solvers.compiled.step.clicks import count_on_ket
from dbctrl.solvers.compiled.step.matrices import scale
from dbctrl.solvers.compiled.step.tables import (
    BASIS,
    DECAY,
    HALF_STEP,
    HAMILTONIAN,
    KRAUS,
    MERGED,
    NOTHING,
    OBSERVABLES,
    OPERATORS,
    OTHER_PART,
    REAL_PART,
    WHOLE_STEP,
    table,
    whole_table,
)
from dbctrl.solvers.compiled.step.vectors import change_basis, exponentiate

# Kets in working memory. The forward pass has two spare ones. The backward pass has more, then a
# pack for each entry of H, and the gradients of the constants. The scratch comes last.
STATE, PSI, SPARE = range(3)
OUT, INTO = range(2)  # of `Problem.frames`
_FORWARD_KETS, _BACKWARD_KETS = SPARE + 2, SPARE + 3 + vectors.ORDERS


def work_packs(problem: Any, generators: int, backward: bool) -> int:
    d, entries = problem.dimension, problem.bounds[2 * HAMILTONIAN + 2]
    complex_packs = _BACKWARD_KETS * d + entries + problem.slots if backward else _FORWARD_KETS * d
    others, sums = (problem.bounds[2 * k + 1] - problem.bounds[2 * k] for k in (OTHER_PART, MERGED))
    weights = generators + (2 * others if sums else 0)
    return int(2 * complex_packs + measurement.scratch_packs(problem, weights))


def tape_packs(problem: Any) -> int:
    return int(4 * problem.dimension + 1 + 2 * problem.records)


@inner
def _exact_factors(scratch: Any, constants: Any, records: int, psi: Any, d: int) -> None:
    for i in range(d):
        scratch.factors[i] = dot(psi[i], psi[i], 0.0)
    measurement.exact_factors(scratch, constants, records, d)


@inner
def _forward_block(
    problem: Any, flow: Any, clicks: Any, replaying: bool, tapes: Any, works: Any, at: Any
) -> None:
    """Numba compiles this apart for `clicks` of None, and leaves them out there."""
    worker, block = at
    d, records, substeps = problem.dimension, problem.records, problem.substeps
    steps, generators, saved = len(flow.inputs), flow.coefficients.shape[1], flow.first_save
    observables, tolerance, none = flow.expect.shape[1], problem.tolerance, table(problem, NOTHING)
    joined, watched = False, observables > 0 or flow.states.size > 0
    work, tape = as_complex(row_packs(works, worker)), row_packs(tapes, block)
    psi, other, spare = work + STATE * d, work + PSI * d, work + SPARE * d
    scratch = measurement.scratch_at(as_real(work + _FORWARD_KETS * d), records, d)
    constants = measurement.block_constants(problem.constants, block, records)
    operators, kraus = table(problem, OPERATORS), table(problem, KRAUS)
    hamiltonian = (table(problem, REAL_PART), table(problem, OTHER_PART), scratch.angles)
    decay, basis = (none, table(problem, DECAY), constants.detected), table(problem, BASIS)
    half = whole = quarter = vectors.plan(vectors.norm_bound(decay[1], decay[2]), 0.25, tolerance)
    formed = table(problem, HALF_STEP)
    inputs, signal = block_packs(flow.inputs, block), block_packs(flow.signal, block)
    signal_stride = records if len(flow.signal) > 1 else 0
    slot_steps = steps // len(flow.coefficients) if generators else steps
    layout.gather(works[worker], flow.state, block)
    change_basis(psi, problem.frames, OUT, spare, d)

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
            half, whole = vectors.prepare(problem, scratch.angles, generators)
        if len(formed):
            vectors.multiply(psi, table(problem, WHOLE_STEP) if joined else formed, spare, d)
        else:
            exponentiate(psi, -1j, hamiltonian, whole if joined else half, spare, d)
        joined = layout.joins_next(step, slot_steps, substeps, watched, flow.wanted)
        if tapes.size:
            copy(as_complex(tape), psi, d)

        vectors.brackets(scratch.means, records, operators, psi)
        row = signal + period * signal_stride
        measurement.sample(scratch, constants, records, row, (substep, substeps), replaying)
        now = psi
        if problem.exact:
            change_basis(psi, problem.frames, INTO, spare, d)
            _exact_factors(scratch, constants, records, psi, d)
            for i in range(d):
                psi[i] *= scratch.factors[i]
            change_basis(psi, problem.frames, OUT, spare, d)
        elif records:
            weights, now = scratch.weights, other
            measurement.polynomial_weights(weights, scratch.increments, constants.detected, records)
            exponentiate(psi, -1 + 0j, decay, quarter, spare, d)
            vectors.apply_packs(now, kraus, constants.values, problem.plain_maps, weights, psi, d)
            exponentiate(now, -1 + 0j, decay, quarter, spare, d)
        if clicks is not None:
            where = (worker, block, step, period, substep)
            now = count_on_ket(now, problem, constants.values, clicks, where, replaying)
        if len(formed) and not joined:
            vectors.multiply(now, formed, spare, d)
        elif not joined:
            exponentiate(now, -1j, hamiltonian, half, spare, d)
        reciprocal = 1 / sqrt(vectors.inner_product(now, now, d))
        for i in range(d):
            psi[i] = now[i] * reciprocal

        if tapes.size:
            copy(as_complex(tape) + d, psi, d)
            tape[4 * d] = reciprocal
            copy(tape + (4 * d + 1), scratch.means, 2 * records)
            tape = tape + (4 * d + 1 + 2 * records)
        if substep == substeps - 1 and flow.wanted[period]:
            expect = block_packs(flow.expect, block) + period * observables
            vectors.brackets(expect, observables, table(problem, OBSERVABLES), psi)
            if flow.states.size:
                source = works[worker]
                if len(basis):
                    clear(other, d)
                    vectors.apply(other, other, 1 + 0j, (none, basis, scratch.weights), psi, d)
                    source = source[2 * d * PSI * width(works) :]
                layout.write_rows(flow.states, block, 2 * d * saved, 2 * d, source)
                saved += 1
    change_basis(psi, problem.frames, INTO, spare, d)
    layout.scatter(flow.state, block, works[worker])


@inner
def _exact_backward(
    g: Any, psi: Any, learned: Any, scratch: Any, constants: Any, grads: Any, records: int, d: int
) -> None:
    _exact_factors(scratch, constants, records, psi, d)
    for i in range(d):
        scratch.grad_exponents[i] = dot(g[i], psi[i], 0.0) * scratch.factors[i]
    measurement.exact_backward(scratch, constants, grads.detected, records, d)
    for index in range(len(learned)):
        item = learned[index]
        i, j = int(item.row), int(item.column)
        slope = measurement.exponential_slope(scratch.factors, scratch.exponents, i, j)
        grads.values[item.slot] += slope * scratch.weights[item.term] * g[i] * conj(psi[j])
    for i in range(d):
        g[i] *= scratch.factors[i]


@inner
def _learn(grad_values: Any, entries: Any, weights: Any, left: Any, right: Any) -> None:
    """Add to the entries' gradients, if that of Σ weights[term] operator[term] is |left⟩⟨right|."""
    for index in range(len(entries)):
        item = entries[index]
        weighted = weights[item.term] * left[item.row]
        grad_values[item.slot] = fma(weighted, conj(right[item.column]), grad_values[item.slot])


@inner
def _polynomial_backward(
    g: Any, psi: Any, entries: Any, values: Any, scratch: Any, spare: Any, d: int
) -> None:
    """g → M†g, adding to the gradients of the weights."""
    copy(spare, g, d)
    clear(g, d)
    for index in range(len(entries)):
        item = entries[index]
        moved, totals = conj(values[item.slot]) * spare[item.row], scratch.grad_weights
        totals[item.term] = dot(moved, psi[item.column], totals[item.term])
        g[item.column] = fma(scratch.weights[item.term], moved, g[item.column])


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
    steps, generators = len(gradients.expect) * substeps, coefficients.shape[1]
    observables, tolerance, none = (
        gradients.expect.shape[1],
        problem.tolerance,
        table(problem, NOTHING),
    )
    joined, watched = False, observables > 0 or gradients.states.size > 0
    learns_channels = problem.learns_channels and grad_values.size > 0
    learns_hamiltonian = problem.learns_hamiltonian and grad_values.size > 0
    work, incoming = as_complex(row_packs(works, worker)), works[worker, 2 * d * width(works) :]
    g, psi, spare = work + STATE * d, work + PSI * d, work + SPARE * d
    grad_x, x_entries = work + _BACKWARD_KETS * d, whole_table(problem, HAMILTONIAN)
    grads = measurement.constants_at(as_real(grad_x + len(x_entries)), records)
    sums = table(problem, MERGED)
    if len(sums):
        x_entries = table(problem, OTHER_PART)
    scratch = measurement.scratch_at(grads.gains + 2 * problem.slots, records, d)
    constants = measurement.block_constants(problem.constants, block, records)
    operators, kraus = table(problem, OPERATORS), table(problem, KRAUS)
    learned = whole_table(problem, KRAUS) if learns_channels else none
    hamiltonian = (table(problem, REAL_PART), table(problem, OTHER_PART), scratch.angles)
    decay, basis = (none, table(problem, DECAY), constants.detected), table(problem, BASIS)
    half = whole = quarter = vectors.plan(vectors.norm_bound(decay[1], decay[2]), 0.25, tolerance)
    needs_x = generators > 0 or learns_hamiltonian  # whether anything needs the gradient of X
    signal_stride = records if len(gradients.signal) > 1 else 0
    slot_steps = steps // len(coefficients) if generators else steps
    saved = gradients.first_save + layout.count_true(gradients.wanted, len(gradients.expect))
    clear(grads.gains, 2 * problem.slots if grad_values.size else 4 * records)
    layout.gather(works[worker], gradients.state, block)
    change_basis(g, problem.frames, OUT, spare, d)

    for step in range(steps - 1, -1, -1):
        period = step // substeps
        substep = step - period * substeps
        tape = row_packs(tapes, block) + step * (4 * d + 1 + 2 * records)
        slot = step // slot_steps * generators
        if (step + 1) % slot_steps == 0:
            given = block_packs(coefficients, block) + slot
            measurement.load_angles(scratch.angles, given, generators, problem.step)
            half, whole = vectors.prepare(problem, scratch.angles, generators)
            clear(grad_x, len(x_entries))
        if substep == substeps - 1 and gradients.wanted[period]:
            grad_expect = block_packs(gradients.expect, block) + period * observables
            for _ in range(2):  # the gradient of ⟨O⟩ is 2Oψ
                observed = table(problem, OBSERVABLES)
                vectors.add_adjoint(g, observed, grad_expect, as_complex(tape) + d)
            if gradients.states.size:
                saved -= 1
                layout.read_rows(incoming, gradients.states, block, 2 * d * saved, 2 * d)
                if len(basis):
                    vectors.add_adjoint(g, basis, scratch.weights, psi)
                else:
                    for i in range(d):
                        g[i] += psi[i]

        copy(psi, as_complex(tape) + d, d)
        along = vectors.inner_product(g, psi, d)
        for i in range(d):  # normalising removes the part of g along ψ
            g[i] -= along * psi[i]
        if not joined and needs_x:
            vectors.unitary_backward(g, psi, hamiltonian, half, grad_x, x_entries, spare, d)
        elif not joined:
            exponentiate(g, 1j, hamiltonian, half, spare, d)
        scale(g, tape[4 * d], d)

        copy(psi, as_complex(tape), d)
        copy(scratch.means, tape + (4 * d + 1), 2 * records)
        measurement.resample(scratch, constants, records, replaying)
        if problem.exact:
            change_basis(psi, problem.frames, INTO, spare, d)
            change_basis(g, problem.frames, INTO, spare, d)
            _exact_backward(g, psi, learned, scratch, constants, grads, records, d)
            change_basis(g, problem.frames, OUT, spare, d)
            copy(psi, as_complex(tape), d)
        elif records:
            weights = scratch.weights
            measurement.polynomial_weights(weights, scratch.increments, constants.detected, records)
            exponentiate(psi, -1 + 0j, decay, quarter, spare, d)
            exponentiate(g, -1 + 0j, decay, quarter, spare, d)
            _learn(grads.values, learned, weights, g, psi)
            clear(scratch.grad_weights, measurement.weight_count(records))
            _polynomial_backward(g, psi, kraus, constants.values, scratch, spare, d)
            measurement.polynomial_backward(scratch, grads.detected, records)
            exponentiate(g, -1 + 0j, decay, quarter, spare, d)
            copy(psi, as_complex(tape), d)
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
        if records:
            vectors.apply(g, g, 1 + 0j, (none, operators, scratch.gradients), psi, d)
            vectors.add_adjoint(g, operators, scratch.gradients, psi)
        if learns_channels:
            _learn(grads.values, whole_table(problem, OPERATORS), scratch.gradients, psi, psi)

        joined = layout.joins_next(step - 1, slot_steps, substeps, watched, gradients.wanted)
        how = whole if joined else half
        if needs_x:
            vectors.unitary_backward(g, psi, hamiltonian, how, grad_x, x_entries, spare, d)
        else:
            exponentiate(g, 1j, hamiltonian, how, spare, d)
        if needs_x and step % slot_steps == 0:
            grad_slot = block_packs(gradients.coefficients, block) + slot
            if len(sums):
                vectors.merged_backward(grad_slot, grad_x, sums, problem.step)
            else:
                measurement.angles_backward(grad_slot, grad_x, 0, x_entries, problem.step)
            if learns_hamiltonian:
                measurement.learn_terms(grads.values, x_entries, scratch.angles, grad_x, 0)
    change_basis(g, problem.frames, INTO, spare, d)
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
