"""The recurrent policy over a block of periods: scaling, GRU, output stage and clip, fused.

For each period the tape keeps these packs, with H the size of the memory:

    previous memory, memory, reset, keep, candidate, recalled (H each), x, gains on x
"""

from typing import Any, NamedTuple

from dbctrl.solvers.compiled.simd.arithmetic import clip, exp, fma, if_within, lane_sum
from dbctrl.solvers.compiled.simd.compilation import entry, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy, share
from dbctrl.solvers.compiled.simd.packs import block_packs, row_packs, width, zero

PREVIOUS, MEMORY, RESET, KEEP, CANDIDATE, RECALLED, X = range(7)


class Network(NamedTuple):
    input_weight: Any
    input_bias: Any
    memory_weight: Any
    memory_bias: Any
    head_weight: Any
    head_bias: Any
    sample_scale: Any
    steady_scale: Any
    proportional_scale: Any
    limits: Any
    linear: bool  # whether the candidate has no tanh


class Signals(NamedTuple):
    """The arrays of one call, or their gradients."""

    samples: Any  # [period, channel, batch]
    memory: Any  # [H, batch], changed in place
    amplitudes: Any  # [period, control, batch]


def tape_packs(hidden: int, channels: int, controls: int) -> int:
    return X * hidden + channels * (1 + controls)


def work_packs(hidden: int, channels: int, controls: int, periods: int) -> int:
    """Room for the gates of one period, or for the transposed sources of all."""
    gates = 7 * hidden + channels + (1 + channels) * controls
    return max(gates, periods * (hidden + channels + 16))


@inner
def add_product(out: Any, weight: Any, x: Any) -> None:
    """out += weight × x, four rows at a time."""
    rows, columns = weight.shape
    whole = rows - rows % 4
    for i in range(0, whole, 4):
        a, b, c, e = out[i], out[i + 1], out[i + 2], out[i + 3]
        w0, w1, w2, w3 = weight[i], weight[i + 1], weight[i + 2], weight[i + 3]
        for j in range(columns):
            value = x[j]
            a, b = fma(value, w0[j], a), fma(value, w1[j], b)
            c, e = fma(value, w2[j], c), fma(value, w3[j], e)
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, e
    for i in range(whole, rows):
        for j in range(columns):
            out[i] = fma(x[j], weight[i, j], out[i])


@inner
def affine(out: Any, weight: Any, bias: Any, x: Any) -> None:
    for i in range(len(bias)):
        out[i] = zero(out) + bias[i]
    add_product(out, weight, x)


@inner
def _sigmoid(x: Any) -> Any:
    return 1 / (1 + exp(0 - x))


@inner
def _forward_block(net: Any, signals: Any, tapes: Any, work: Any, block: int) -> None:
    periods, channels, _ = signals.samples.shape
    size, controls, tape = len(signals.memory), len(net.limits), row_packs(tapes, block)
    memory, x, given = work, work + size, work + (size + channels)
    recalled, outputs = given + 3 * size, given + 6 * size
    copy(memory, block_packs(signals.memory, block), size)
    for period in range(periods):
        samples = block_packs(signals.samples, block) + period * channels
        amplitudes = block_packs(signals.amplitudes, block) + period * controls
        for k in range(channels):
            x[k] = samples[k] * (1 / net.sample_scale[k])
        affine(given, net.input_weight, net.input_bias, x)
        affine(recalled, net.memory_weight, net.memory_bias, memory)
        for i in range(2 * size):
            given[i] = _sigmoid(given[i] + recalled[i])
        for i in range(size):
            new = fma(given[i], recalled[2 * size + i], given[2 * size + i])
            given[2 * size + i] = new if net.linear else 2 * _sigmoid(2 * new) - 1
        if tapes.size:
            copy(tape + PREVIOUS * size, memory, size)
        for i in range(size):
            memory[i] = fma(given[size + i], memory[i] - given[2 * size + i], given[2 * size + i])
        affine(outputs, net.head_weight, net.head_bias, memory)
        for j in range(controls):
            proportional = zero(work)
            for k in range(channels):
                proportional = fma(outputs[(1 + k) * controls + j], x[k], proportional)
            unclipped = fma(
                proportional, net.proportional_scale[j], outputs[j] * net.steady_scale[j]
            )
            amplitudes[j] = clip(unclipped, net.limits[j])
        if tapes.size:
            copy(tape + MEMORY * size, memory, size)
            copy(tape + RESET * size, given, 3 * size)
            copy(tape + RECALLED * size, recalled + 2 * size, size)
            copy(tape + X * size, x, channels)
            copy(tape + (X * size + channels), outputs + controls, channels * controls)
            tape = tape + (X * size + channels * (1 + controls))
    copy(block_packs(signals.memory, block), memory, size)


@inner
def _add_gradients(out: Any, deltas: Any, sources: Any, sizes: Any, room: Any) -> None:
    """out[i] += Σ delta[i] × (source, 1) over periods and trajectories: a weight and its bias.

    `deltas` and `sources` have a row of packs for each period. The source is transposed into
    `room`, so that packs run along a row of the weight. `out` has its rows padded to whole packs,
    with the bias in one more.
    """
    first_delta, rows, first_source, columns = sizes
    lanes, periods = width(out), len(deltas)
    wide = out.shape[1] // lanes - 1
    across, flat = row_packs(room, 0), room[0]
    clear(across, periods * lanes * wide)
    for period in range(periods):
        source = sources[period]
        for lane in range(lanes):
            for j in range(columns):
                flat[(period * lanes + lane) * wide * lanes + j] = source[
                    (first_source + j) * lanes + lane
                ]
    for i in range(rows):
        total = zero(across)
        for period in range(periods):
            total += row_packs(deltas, period)[first_delta + i]
        out[i, wide * lanes] += lane_sum(total)
    for i in range(0, rows, 3):  # there are 3H rows of gates; the outputs are padded to match
        for j in range(wide):
            a = b = c = zero(across)
            for period in range(periods):
                delta = deltas[period, (first_delta + i) * lanes :]
                for lane in range(lanes):
                    value = across[(period * lanes + lane) * wide + j]
                    a, b = fma(value, delta[lane], a), fma(value, delta[lanes + lane], b)
                    c = fma(value, delta[2 * lanes + lane], c)
            row_packs(out, i)[j] += a
            row_packs(out, i + 1)[j] += b
            row_packs(out, i + 2)[j] += c


@inner
def _backward_block(
    net: Any, applied: Any, gradients: Any, tapes: Any, deltas: Any, work: Any, block: int
) -> None:
    """`net` has its weights transposed. `deltas` gets the gradients of the three affine maps."""
    periods, channels, _ = gradients.samples.shape
    size, controls = len(gradients.memory), len(net.limits)
    grad_memory, grad_x = work, work + size
    copy(grad_memory, block_packs(gradients.memory, block), size)
    for period in range(periods - 1, -1, -1):
        tape, grad_given = row_packs(tapes, period), row_packs(deltas, period)
        grad_recalled, grad_outputs, x = (
            grad_given + 3 * size,
            grad_given + 6 * size,
            tape + X * size,
        )
        amplitudes = block_packs(applied, block) + period * controls
        grad_amplitudes = block_packs(gradients.amplitudes, block) + period * controls
        clear(grad_x, channels)
        for j in range(controls):
            grad_unclipped = if_within(amplitudes[j], net.limits[j], grad_amplitudes[j])
            grad_outputs[j], grad_proportional = (
                grad_unclipped * net.steady_scale[j],
                grad_unclipped * net.proportional_scale[j],
            )
            for k in range(channels):
                grad_outputs[(1 + k) * controls + j] = grad_proportional * x[k]
                grad_x[k] = fma(grad_proportional, x[channels + k * controls + j], grad_x[k])
        clear(grad_outputs + (1 + channels) * controls, 2)
        add_product(grad_memory, net.head_weight, grad_outputs)
        for i in range(size):
            reset, keep = tape[RESET * size + i], tape[KEEP * size + i]
            candidate = tape[CANDIDATE * size + i]
            grad_new = grad_memory[i] * (1 - keep)
            if not net.linear:
                grad_new *= 1 - candidate * candidate
            grad_given[i] = grad_recalled[i] = (
                grad_new * tape[RECALLED * size + i] * reset * (1 - reset)
            )
            grad_keep = grad_memory[i] * (tape[PREVIOUS * size + i] - candidate) * keep * (1 - keep)
            grad_given[size + i] = grad_recalled[size + i] = grad_keep
            grad_given[2 * size + i], grad_recalled[2 * size + i] = grad_new, grad_new * reset
            grad_memory[i] *= keep
        add_product(grad_memory, net.memory_weight, grad_recalled)
        add_product(grad_x, net.input_weight, grad_given)
        grad_samples = block_packs(gradients.samples, block) + period * channels
        for k in range(channels):
            grad_samples[k] = fma(grad_x[k], 1 / net.sample_scale[k], grad_samples[k])
    copy(block_packs(gradients.memory, block), grad_memory, size)


@inner
def _learn_block(grad_weights: Any, deltas: Any, tape: Any, room: Any, sizes: Any) -> None:
    size, channels, outputs = sizes
    grad_input, grad_memory, grad_head = grad_weights
    _add_gradients(grad_input, deltas, tape, (0, 3 * size, X * size, channels), room)
    _add_gradients(grad_memory, deltas, tape, (3 * size, 3 * size, PREVIOUS * size, size), room)
    _add_gradients(grad_head, deltas, tape, (6 * size, outputs, MEMORY * size, size), room)


@entry
def forward(net: Any, signals: Any, tapes: Any, works: Any, worker: int) -> None:
    for block in share(signals.memory.shape[1] // width(works), worker, len(works)):
        _forward_block(net, signals, tapes, row_packs(works, worker), block)


@entry
def backward(
    net: Any,
    applied: Any,
    gradients: Any,
    grad_weights: Any,
    tapes: Any,
    deltas: Any,
    works: Any,
    worker: int,
) -> None:
    """Adds to `gradients.samples`, and to each block's own share of `grad_weights`."""
    sizes = (len(gradients.memory), len(net.sample_scale), len(net.head_bias))
    for block in share(len(tapes), worker, len(works)):
        tape, delta = tapes[block], deltas[worker][: len(applied)]
        _backward_block(net, applied, gradients, tape, delta, row_packs(works, worker), block)
        shares = (grad_weights[0][block], grad_weights[1][block], grad_weights[2][block])
        _learn_block(shares, delta, tape, works[worker : worker + 1], sizes)
