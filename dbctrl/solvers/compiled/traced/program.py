"""A kernel that steps by a straight-line program on packs, and differentiates it in reverse.

Register i of `works` holds a pack. First come the inputs (state, coefficients, noise or samples,
the substep's number), then the constants, and then the result of each instruction. The tape keeps
only the inputs: the backward pass runs each step's program again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dbctrl.solvers.compiled.simd.arithmetic import exp, fma, is_above, larger, sqrt
from dbctrl.solvers.compiled.simd.compilation import entry, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy, gather, scatter, share
from dbctrl.solvers.compiled.simd.packs import block_packs, row_packs, width, zero

# Those from ABOVE on have no derivative, but for the three that follow NDTR.
MULTIPLY, ADD, SUBTRACT, DIVIDE, SQRT, EXP, LARGER, ABOVE, FLOOR, NDTR, LOG, SIN, COS = range(13)


class Program(NamedTuple):
    instructions: Any  # [instruction, (operation, first operand, second operand)]
    constants: Any
    outputs: Any  # the registers of the new state, the signals, the observables and the log p
    parts: int  # the real numbers of a state
    generators: int
    records: int
    observables: int
    substeps: int


def input_count(program: Program) -> int:
    return program.parts + program.generators + program.records + 1


def register_count(program: Program) -> int:
    return input_count(program) + len(program.constants) + len(program.instructions)


_inputs, _registers = (
    inner(input_count),
    inner(lambda p: _inputs(p) + len(p.constants) + len(p.instructions)),
)


@inner
def _by_lane(operation: int, row: Any, lanes: int, into: int, source: int) -> None:
    for lane in range(lanes):
        x: float = np.float64(row[source * lanes + lane])
        if operation == FLOOR:
            x = np.floor(x)
        elif operation == NDTR:
            x = math.erfc(-x * 0.5**0.5) / 2
        elif operation == LOG:
            x = math.log(x)
        else:
            x = math.sin(x) if operation == SIN else math.cos(x)
        row[into * lanes + lane] = x


@inner
def _execute(program: Any, works: Any, worker: int) -> None:
    values, first = row_packs(works, worker), _inputs(program) + len(program.constants)
    for index in range(len(program.instructions)):
        operation, i, j = (
            program.instructions[index, 0],
            program.instructions[index, 1],
            program.instructions[index, 2],
        )
        a, b, at = values[i], values[j], first + index
        if operation == MULTIPLY:
            values[at] = a * b
        elif operation == ADD:
            values[at] = a + b
        elif operation == SUBTRACT:
            values[at] = a - b
        elif operation == DIVIDE:
            values[at] = a / b
        elif operation == SQRT:
            values[at] = sqrt(a)
        elif operation == EXP:
            values[at] = exp(a)
        elif operation == LARGER:
            values[at] = larger(a, b)
        elif operation == ABOVE:
            values[at] = is_above(a, b)
        else:
            _by_lane(operation, works[worker], width(works), at, i)


@inner
def _reverse(program: Any, works: Any, worker: int) -> None:
    """The gradients of the registers follow the registers themselves, and then one spare."""
    values, count = row_packs(works, worker), _registers(program)
    grads, first = values + count, count - len(program.instructions)
    for index in range(len(program.instructions) - 1, -1, -1):
        operation, i, j = (
            program.instructions[index, 0],
            program.instructions[index, 1],
            program.instructions[index, 2],
        )
        at = first + index
        g = grads[at]
        if operation == MULTIPLY:
            grads[i] = fma(g, values[j], grads[i])
            grads[j] = fma(g, values[i], grads[j])
        elif operation == ADD:
            grads[i] += g
            grads[j] += g
        elif operation == SUBTRACT:
            grads[i] += g
            grads[j] -= g
        elif operation == DIVIDE:
            g = g / values[j]
            grads[i] += g
            grads[j] -= g * values[at]
        elif operation == SQRT:
            grads[i] += g / (2 * values[at])
        elif operation == EXP:
            grads[i] = fma(g, values[at], grads[i])
        elif operation == LARGER:
            second = g * is_above(values[j], values[i])
            grads[i] += g - second
            grads[j] += second
        elif operation == LOG:
            grads[i] += g / values[i]
        elif operation > LOG:
            _by_lane(SIN + COS - operation, works[worker], width(works), 2 * count, i)
            grads[i] = fma(g * (1 if operation == SIN else -1), values[2 * count], grads[i])


@inner
def _load_constants(program: Any, values: Any) -> None:
    for index in range(len(program.constants)):
        values[_inputs(program) + index] = zero(values) + program.constants[index]


@entry
def forward(program: Any, flow: Any, replaying: bool, tapes: Any, works: Any, worker: int) -> None:
    """An `expect` with one column more than there are observables gets each period's log p."""
    values, outputs, inputs = row_packs(works, worker), program.outputs, _inputs(program)
    parts, generators, records = program.parts, program.generators, program.records
    substeps, columns, spare = program.substeps, flow.expect.shape[1], values + _registers(program)
    _load_constants(program, values)
    for block in share(len(flow.state) // width(works), worker, len(works)):
        gather(works[worker], flow.state, block)
        for step in range(len(flow.inputs)):
            period = step // substeps
            substep = step - period * substeps
            slot = block_packs(flow.coefficients, block) + period * generators
            copy(values + parts, slot, generators)
            copy(
                values + (parts + generators),
                block_packs(flow.inputs, block) + step * records,
                records,
            )
            values[inputs - 1] = zero(values) + substep
            if tapes.size:
                copy(row_packs(tapes, block) + step * inputs, values, inputs)
            _execute(program, works, worker)

            row = period if len(flow.signal) > 1 else 0
            signal = block_packs(flow.signal, block) + row * flow.signal.shape[1]
            for k in range(records):
                value = values[outputs[parts + k]]
                if substep == 0:
                    signal[k] = value * (substeps if replaying else 1)
                elif not replaying:
                    signal[k] += value
            expect = block_packs(flow.expect, block) + period * columns
            for k in range(columns):
                value = values[outputs[parts + records + k]]
                expect[k] = expect[k] + value if substep and k == program.observables else value
            for k in range(parts):
                spare[k] = values[outputs[k]]
            copy(values, spare, parts)
        scatter(flow.state, block, works[worker])


@entry
def backward(
    program: Any, gradients: Any, replaying: bool, tapes: Any, works: Any, worker: int
) -> None:
    """Adds to `gradients.coefficients`, and when replaying sets `gradients.inputs`."""
    values, outputs, inputs = row_packs(works, worker), program.outputs, _inputs(program)
    parts, generators, records = program.parts, program.generators, program.records
    substeps, columns, count = program.substeps, gradients.expect.shape[1], _registers(program)
    grads, carried = values + count, values + (2 * count + 1)
    _load_constants(program, values)
    for block in share(len(gradients.state) // width(works), worker, len(works)):
        gather(works[worker], gradients.state, block)
        copy(carried, values, parts)
        for step in range(len(gradients.expect) * substeps - 1, -1, -1):
            period = step // substeps
            substep = step - period * substeps
            copy(values, row_packs(tapes, block) + step * inputs, inputs)
            _execute(program, works, worker)
            clear(grads, count)
            for k in range(parts):
                grads[outputs[k]] += carried[k]
            signal = block_packs(gradients.signal, block) + period * gradients.signal.shape[1]
            weight = (substeps if substep == 0 else 0) if replaying else 1
            for k in range(records):
                grads[outputs[parts + k]] += signal[k] * weight
            expect = block_packs(gradients.expect, block) + period * columns
            for k in range(columns):
                if substep == substeps - 1 or k == program.observables:
                    grads[outputs[parts + records + k]] += expect[k]
            _reverse(program, works, worker)

            copy(carried, grads, parts)
            slot = block_packs(gradients.coefficients, block) + period * generators
            for k in range(generators):
                slot[k] += grads[parts + k]
            if replaying:
                given = block_packs(gradients.inputs, block) + step * records
                copy(given, grads + (parts + generators), records)
        copy(values, carried, parts)
        scatter(gradients.state, block, works[worker])
