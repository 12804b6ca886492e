"""A kernel that runs periods as straight-line programs on packs, and differentiates them.

A period is a list of segments, each of which may repeat or be left out. Register i of `works`
holds a pack. First come the inputs (state, coefficients, noise or samples, the repeat's number),
then the constants, and then the result of each instruction of the segment at hand. The tape keeps
only the inputs: the backward pass runs each segment again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dbctrl.solvers.compiled.simd.arithmetic import exp, fma, is_above, larger, sqrt
from dbctrl.solvers.compiled.simd.compilation import entry, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy, gather, scatter, share
from dbctrl.solvers.compiled.simd.packs import block_packs, row_packs, width, zero

# DOT sums the products of so many pairs of `Program.factors`; in WEIGH one of each is constant.
# ABOVE, FLOOR and NDTR have no derivative.
MULTIPLY, ADD, SUBTRACT, DOT, WEIGH, DIVIDE, SQRT, EXP, LARGER, ABOVE, FLOOR, NDTR = range(12)
LOG, SIN, COS = range(12, 15)
# The columns of `Program.segments`. ROW is the first step whose noise and coefficients it reads.
FIRST, STOP, REPEATS, ROW, FIRST_OUTPUT, STOP_OUTPUT = range(6)


class Program(NamedTuple):
    instructions: Any  # [instruction, (operation, first operand, second operand)]
    factors: Any  # [pair, register]
    constants: Any
    segments: Any
    states: Any  # [segment, part]: the registers of the new state
    outputs: Any  # [output, (register, the column that it adds to)]: the signals', then `expect`'s
    inputs: int
    registers: int
    generators: int
    channels: int  # the columns that have a new input in each step
    steps: int
    runs: int  # of segments in a period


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
def _dot(values: Any, factors: Any, first: int, count: int) -> Any:
    """Four sums at once, so that none waits for its last product."""
    a = b = c = d = zero(values)
    for at in range(first, first + count - 3, 4):
        a = fma(values[factors[at, 0]], values[factors[at, 1]], a)
        b = fma(values[factors[at + 1, 0]], values[factors[at + 1, 1]], b)
        c = fma(values[factors[at + 2, 0]], values[factors[at + 2, 1]], c)
        d = fma(values[factors[at + 3, 0]], values[factors[at + 3, 1]], d)
    for at in range(first + count - count % 4, first + count):
        a = fma(values[factors[at, 0]], values[factors[at, 1]], a)
    return (a + b) + (c + d)


@inner
def _execute(program: Any, segment: Any, works: Any, worker: int) -> None:
    values, code = row_packs(works, worker), program.instructions
    first = program.inputs + len(program.constants) - segment[FIRST]
    for index in range(segment[FIRST], segment[STOP]):
        operation, i, j = code[index, 0], code[index, 1], code[index, 2]
        if DOT <= operation <= WEIGH:
            values[first + index] = _dot(values, program.factors, i, j)
            continue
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
def _reverse(program: Any, segment: Any, works: Any, worker: int) -> None:
    """The gradients of the registers follow the registers themselves, and then one spare."""
    values, code, count = row_packs(works, worker), program.instructions, program.registers
    grads, first = values + count, program.inputs + len(program.constants) - segment[FIRST]
    for index in range(segment[STOP] - 1, segment[FIRST] - 1, -1):
        operation, i, j = code[index, 0], code[index, 1], code[index, 2]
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
        elif DOT <= operation <= WEIGH:
            for pair in range(i, i + j):
                left, right = program.factors[pair, 0], program.factors[pair, 1]
                grads[left] = fma(g, values[right], grads[left])
                if operation == DOT:
                    grads[right] = fma(g, values[left], grads[right])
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
        values[program.inputs + index] = zero(values) + program.constants[index]


@inner
def _rows(program: Any, flow: Any, period: int, row: int, column: int) -> tuple[int, int]:
    """Where a step finds its coefficients, and its input of a column. A measurement has one."""
    step, slots = period * program.steps + row, len(flow.coefficients) // len(flow.wanted)
    slot = step if slots > 1 else period * slots
    step -= row * (column >= program.channels)
    return slot * program.generators, step * flow.signal.shape[1] + column


@entry
def forward(program: Any, flow: Any, active: Any, tapes: Any, works: Any, worker: int) -> None:
    """`active` is [period, segment]. Outputs beyond the columns of `flow.expect` are dropped."""
    values, inputs, parts = row_packs(works, worker), program.inputs, program.states.shape[1]
    records, columns, spare = flow.signal.shape[1], flow.expect.shape[1], values + program.registers
    _load_constants(program, values)
    for block in share(len(flow.state) // width(works), worker, len(works)):
        gather(works[worker], flow.state, block)
        tape = row_packs(tapes, block)
        for period in range(len(flow.wanted)):
            signal = block_packs(flow.signal, block) + period * (len(flow.signal) > 1) * records
            expect = block_packs(flow.expect, block) + period * columns
            clear(signal, records)
            clear(expect, columns)
            for index in range(len(program.segments)):
                segment = program.segments[index]
                for repeat in range(segment[REPEATS] * active[period, index]):
                    row = segment[ROW] + repeat
                    slot = block_packs(flow.coefficients, block)
                    slot = slot + _rows(program, flow, period, row, 0)[0]
                    copy(values + parts, slot, program.generators)
                    for k in range(records):
                        place = _rows(program, flow, period, row, k)[1]
                        values[inputs - 1 - records + k] = block_packs(flow.inputs, block)[place]
                    values[inputs - 1] = zero(values) + repeat
                    if tapes.size:
                        copy(tape + repeat * inputs, values, inputs)
                    _execute(program, segment, works, worker)

                    for output in range(segment[FIRST_OUTPUT], segment[STOP_OUTPUT]):
                        value, k = values[program.outputs[output, 0]], program.outputs[output, 1]
                        if k < records:
                            signal[k] += value
                        elif k - records < columns:
                            expect[k - records] += value
                    for k in range(parts):
                        spare[k] = values[program.states[index, k]]
                    copy(values, spare, parts)
                tape = tape + segment[REPEATS] * inputs
        scatter(flow.state, block, works[worker])


@entry
def backward(
    program: Any, gradients: Any, active: Any, tapes: Any, works: Any, worker: int
) -> None:
    """Adds to `gradients.coefficients`, and sets `gradients.inputs` unless that is empty."""
    values, inputs, parts = row_packs(works, worker), program.inputs, program.states.shape[1]
    records, columns = gradients.signal.shape[1], gradients.expect.shape[1]
    grads, carried = values + program.registers, values + (2 * program.registers + 1)
    _load_constants(program, values)
    for block in share(len(gradients.state) // width(works), worker, len(works)):
        gather(works[worker], gradients.state, block)
        copy(carried, values, parts)
        given = block_packs(gradients.inputs, block)
        clear(given, len(gradients.inputs) * records)
        tape = row_packs(tapes, block) + len(gradients.wanted) * program.runs * inputs
        for period in range(len(gradients.wanted) - 1, -1, -1):
            signal = block_packs(gradients.signal, block)
            signal = signal + period * (len(gradients.signal) > 1) * records
            expect = block_packs(gradients.expect, block) + period * columns
            for index in range(len(program.segments) - 1, -1, -1):
                segment = program.segments[index]
                tape = tape + -segment[REPEATS] * inputs
                for repeat in range(segment[REPEATS] * active[period, index] - 1, -1, -1):
                    copy(values, tape + repeat * inputs, inputs)
                    _execute(program, segment, works, worker)
                    clear(grads, inputs + len(program.constants) + segment[STOP] - segment[FIRST])
                    for k in range(parts):
                        grads[program.states[index, k]] += carried[k]
                    for output in range(segment[FIRST_OUTPUT], segment[STOP_OUTPUT]):
                        register, k = program.outputs[output, 0], program.outputs[output, 1]
                        if k < records:
                            grads[register] += signal[k]
                        elif k - records < columns:
                            grads[register] += expect[k - records]
                    _reverse(program, segment, works, worker)

                    copy(carried, grads, parts)
                    row, slot = segment[ROW] + repeat, block_packs(gradients.coefficients, block)
                    slot = slot + _rows(program, gradients, period, row, 0)[0]
                    for k in range(program.generators):
                        slot[k] += grads[parts + k]
                    for k in range(records if len(gradients.inputs) else 0):
                        place = _rows(program, gradients, period, row, k)[1]
                        given[place] += grads[inputs - 1 - records + k]
        copy(values, carried, parts)
        scatter(gradients.state, block, works[worker])
