"""A controller on a filter, over a run of periods: prediction, steering rule, network and clip.

The twin is `controllers.filter.law.FilterLaw`. For each period the tape keeps these packs, with H
hidden units and J controls, and `deltas` has the gradients of all but the state:

    first layer (H), direct map (J), fidelity (1), slopes (J), curvatures (J),
    second layer (H), outputs (J for the steady term, each input and the rule), predicted state
"""

import math
from typing import Any, NamedTuple

from dbctrl.solvers.compiled.networks.filter import prediction
from dbctrl.solvers.compiled.networks.gru import add_product, affine
from dbctrl.solvers.compiled.simd.arithmetic import exp, fma, if_within, is_above, larger, sqrt
from dbctrl.solvers.compiled.simd.compilation import entry, inlined, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy, share
from dbctrl.solvers.compiled.simd.packs import as_complex, block_packs, row_packs, zero

STEADY, PROPORTIONAL, REACH, STRIDE, LOW, HIGH, IS_PHASE = range(7)  # rows of `Law.scales`
GAIN, CAUTION, NUDGE, PUSH, THRESHOLD, RECORD_GAIN = range(6)  # rows of `Law.tuning`
WIDEST = math.pi / 2  # the largest angle that the rule asks for
_EQUAL = 1e-30


class Law(NamedTuple):
    """The tensors of `FilterLaw`. The backward kernel gets the three matrices transposed."""

    readout: Any
    biases: Any
    hidden_weight: Any
    hidden_bias: Any
    head_weight: Any
    head_bias: Any
    input_scale: Any
    scales: Any
    tuning: Any  # [number, batch]


class Signals(NamedTuple):
    """The arrays of all periods, or their gradients."""

    states: Any  # [period of this call, d², batch], after each period's sample
    inputs: Any  # [period, input, batch]
    applied: Any  # [m + 1 + period, control, batch]: the queue, then what each period adds to it
    commands: Any  # [period, control, batch], before the actuator


class Span(NamedTuple):
    start: int  # the periods of this call
    stop: int
    elapsed: int  # the periods that the filter had seen before period 0
    retention: float  # of the actuator
    queueing: bool  # whether the commands fill `applied`, or it is given


def tape_packs(hidden: int, inputs: int, controls: int, dimension: int) -> int:
    return 2 * hidden + 1 + (5 + inputs) * controls + dimension**2


@inner
def _tanh(values: Any, count: int) -> None:
    for i in range(count):
        values[i] = 2 / (1 + exp(values[i] * -2)) - 1


@inner
def _atan2(y: Any, x: Any) -> Any:
    """The angle to (|x|, y) is halved three times, and then summed as a series."""
    tangent = y / (larger(x, 0 - x) + sqrt(fma(x, x, y * y)) + _EQUAL)
    for _ in range(2):
        tangent = tangent / (1 + sqrt(fma(tangent, tangent, 1)))
    series = 0 * tangent
    for order in range(19, 0, -2):
        series = 1 / order - series * tangent * tangent
    angle, half_turn = 8 * tangent * series, math.pi - 2 * math.pi * is_above(0, y)
    return fma(is_above(0, x), half_turn - 2 * angle, angle)


@inlined
def _clipped(value: Any, scales: Any, j: int) -> Any:
    return 0 - larger(0 - larger(value, scales[LOW, j]), -scales[HIGH, j])


@inlined
def _newton(tuning: Any, slope: Any, curvature: Any) -> Any:
    """The nudged slope, the curvature where it is positive, and 1 over the step's denominator."""
    convex = larger(curvature, 0)
    nudged = fma(curvature - convex, tuning[NUDGE], slope)
    square = fma(convex, convex, tuning[CAUTION] * tuning[CAUTION])
    return nudged, convex, 1 / sqrt(fma(nudged, nudged * WIDEST**-2, square))


@inner
def _rule(law: Any, tuning: Any, readings: Any, record: Any, j: int) -> Any:
    """The rule's amplitude before its clip. `readings` begins with the fidelity."""
    slope = readings[1 + j]
    nudged, _, inverse = _newton(tuning, slope, readings[1 + law.scales.shape[1] + j])
    stuck = larger(1 - readings[0] / tuning[THRESHOLD], 0)
    value = tuning[PUSH] * stuck * law.scales[STRIDE, j] + tuning[RECORD_GAIN] * record * slope
    return value - tuning[GAIN] * nudged * inverse * law.scales[REACH, j]


@inner
def _amplitude(law: Any, rule: Any, direct: Any, outputs: Any, x: Any, j: int) -> Any:
    inputs, controls = len(law.input_scale), law.scales.shape[1]
    proportional = direct[j]
    for k in range(inputs):
        proportional = fma(outputs[(1 + k) * controls + j], x[k], proportional)
    value = fma(rule, outputs[(1 + inputs) * controls + j], rule)
    return fma(
        proportional, law.scales[PROPORTIONAL, j], fma(outputs[j], law.scales[STEADY, j], value)
    )


@inner
def _scaled(x: Any, law: Any, inputs: Any) -> None:
    """The rule reads x[0], which is 0 if there is no record."""
    x[0] = zero(x)
    for k in range(len(law.input_scale)):
        x[k] = inputs[k] * (1 / law.input_scale[k])


@inner
def _forward_block(
    law: Any, window: Any, kept: Any, signals: Any, span: Any, tapes: Any, x: Any, block: int
) -> None:
    size, inputs, controls = len(law.hidden_bias), len(law.input_scale), law.scales.shape[1]
    n, delay = signals.states.shape[1], window.delay
    work, frames = as_complex(x + 2 * (inputs + 1)), as_complex(row_packs(kept.frames, block))
    applied, tuning = block_packs(signals.applied, block), block_packs(law.tuning, block)
    for period in range(span.start, span.stop):
        first = row_packs(tapes[block], period % tapes.shape[1])
        readings, second = first + (size + controls), first + (size + 1 + 3 * controls)
        outputs, state = second + size, second + (size + (2 + inputs) * controls)
        copy(state, block_packs(signals.states, block) + (period - span.start) * n, n)
        if delay:
            for row in range(period + delay if period else 1, period + delay + 1):
                amplitudes = applied + row * controls
                prediction.extend(work, window, kept, frames, amplitudes, controls, row)
            prediction.predict(state, work, window, kept, frames, block, period)
        affine(
            first, law.readout, law.biases[min(span.elapsed + period, len(law.biases) - 1)], state
        )
        _tanh(first, size)
        affine(second, law.hidden_weight, law.hidden_bias, first)
        _tanh(second, size)
        affine(outputs, law.head_weight, law.head_bias, second)
        _scaled(x, law, block_packs(signals.inputs, block) + period * inputs)
        commands = block_packs(signals.commands, block) + period * controls
        last = applied + (period + delay) * controls
        for j in range(controls):
            rule = _clipped(_rule(law, tuning, readings, x[0], j), law.scales, j)
            value = _amplitude(law, rule, first + size, outputs, x, j)
            if law.scales[IS_PHASE, j]:
                value = _atan2(value, readings[1 + j] + outputs[(1 + inputs) * controls + j])
            value = commands[j] = _clipped(value, law.scales, j)
            if span.queueing:
                last[controls + j] = fma(last[j] - value, span.retention, value)


@inner
def _output_backward(
    law: Any, tuning: Any, first: Any, deltas: Any, x: Any, grad_command: Any, j: int
) -> None:
    """Fill in control j's share of the deltas of the readings and outputs. `grad_x` follows x."""
    size, inputs, controls = len(law.hidden_bias), len(law.input_scale), law.scales.shape[1]
    readings, outputs = first + (size + controls), first + (2 * size + 1 + 3 * controls)
    grad_readings, grad_outputs = deltas + (size + controls), deltas + (2 * size + 1 + 3 * controls)
    grad_x, scales, gate = x + (inputs + 1), law.scales, (1 + inputs) * controls + j
    free = _rule(law, tuning, readings, x[0], j)
    rule = _clipped(free, scales, j)
    value = _amplitude(law, rule, first + size, outputs, x, j)
    grad_value = if_within(value - _clipped(value, scales, j), _EQUAL, grad_command)
    grad_cosine = zero(x)
    if scales[IS_PHASE, j]:
        cosine = readings[1 + j] + outputs[gate]
        per_area = grad_command / (fma(value, value, cosine * cosine) + _EQUAL)
        grad_value, grad_cosine = per_area * cosine, 0 - per_area * value
    grad_proportional = grad_value * scales[PROPORTIONAL, j]
    deltas[size + j], grad_outputs[j] = grad_proportional, grad_value * scales[STEADY, j]
    grad_outputs[gate] = fma(grad_value, rule, grad_cosine)
    for k in range(inputs):
        grad_outputs[(1 + k) * controls + j] = grad_proportional * x[k]
        grad_x[k] = fma(grad_proportional, outputs[(1 + k) * controls + j], grad_x[k])

    grad_rule = if_within(free - rule, _EQUAL, fma(grad_value, outputs[gate], grad_value))
    slope, curvature = readings[1 + j], readings[1 + controls + j]
    nudged, convex, inverse = _newton(tuning, slope, curvature)
    grad_angle, angle = grad_rule * tuning[GAIN] * -scales[REACH, j], nudged * inverse
    grad_nudged = grad_angle * inverse * (1 - angle * angle * WIDEST**-2)
    grad_readings[1 + j] = fma(grad_rule * tuning[RECORD_GAIN], x[0], grad_nudged + grad_cosine)
    grad_concave = if_within(convex, _EQUAL, grad_nudged * tuning[NUDGE])
    grad_readings[1 + controls + j] = grad_concave - grad_angle * angle * convex * inverse * inverse
    grad_stuck = grad_rule * tuning[PUSH] * scales[STRIDE, j] / tuning[THRESHOLD]
    grad_readings[0] -= if_within(larger(readings[0] - tuning[THRESHOLD], 0), _EQUAL, grad_stuck)
    grad_x[0] = fma(grad_rule * tuning[RECORD_GAIN], slope, grad_x[0])


@inner
def _backward_block(
    law: Any, window: Any, kept: Any, both: Any, span: Any, tapes: Any, x: Any, block: int
) -> None:
    (signals, gradients), (values, deltas) = both, tapes
    size, inputs, controls = len(law.hidden_bias), len(law.input_scale), law.scales.shape[1]
    n, delay, grad_x = gradients.states.shape[1], window.delay, x + (inputs + 1)
    grad_state, frames = x + 2 * (inputs + 1), as_complex(row_packs(kept.frames, block))
    work, tuning = as_complex(grad_state + n), block_packs(law.tuning, block)
    applied, grad_applied = (
        block_packs(signals.applied, block),
        block_packs(gradients.applied, block),
    )
    for period in range(span.stop - 1, span.start - 1, -1):
        first, grad_first = row_packs(values[block], period), row_packs(deltas[block], period)
        second, grad_second = (
            first + (size + 1 + 3 * controls),
            grad_first + (size + 1 + 3 * controls),
        )
        grad_commands = block_packs(gradients.commands, block) + period * controls
        grad_last = grad_applied + (period + delay) * controls
        _scaled(x, law, block_packs(signals.inputs, block) + period * inputs)
        clear(grad_x, inputs + 1)
        clear(grad_first, 2 * size + 1 + 3 * controls)
        for j in range(controls):
            grad_queued = grad_last[controls + j]
            grad_last[j] = fma(grad_queued, span.retention, grad_last[j])
            grad_command = fma(grad_queued, 1 - span.retention, grad_commands[j])
            _output_backward(law, tuning, first, grad_first, x, grad_command, j)
        grad_inputs = block_packs(gradients.inputs, block) + period * inputs
        for k in range(inputs):
            grad_inputs[k] = fma(grad_x[k], 1 / law.input_scale[k], grad_inputs[k])
        add_product(grad_second, law.head_weight, grad_second + size)
        for i in range(size):
            grad_second[i] *= 1 - second[i] * second[i]
        add_product(grad_first, law.hidden_weight, grad_second)
        for i in range(size):
            grad_first[i] *= 1 - first[i] * first[i]
        clear(grad_state, n)
        add_product(grad_state, law.readout, grad_first)
        if delay:
            prediction.predict_backward(grad_state, work, window, kept, frames, block, period)
            for row in range(period + delay if period else 1, period + delay + 1):
                amplitudes, grad_amplitudes = (
                    applied + row * controls,
                    grad_applied + row * controls,
                )
                at = (block, row, controls)
                prediction.retire(work, window, kept, frames, amplitudes, grad_amplitudes, at)
        copy(block_packs(gradients.states, block) + (period - span.start) * n, grad_state, n)


@entry
def forward(
    law: Any, window: Any, kept: Any, signals: Any, span: Any, tapes: Any, works: Any, worker: int
) -> None:
    for block in share(len(tapes), worker, len(works)):
        _forward_block(law, window, kept, signals, span, tapes, row_packs(works, worker), block)


@entry
def backward(
    law: Any, window: Any, kept: Any, both: Any, span: Any, tapes: Any, works: Any, worker: int
) -> None:
    """`both` is (signals, gradients), and `tapes` is (tape, deltas).

    Sets the deltas and the gradients of `states`; adds to those of `inputs` and `applied`.
    """
    for block in share(len(tapes[0]), worker, len(works)):
        _backward_block(law, window, kept, both, span, tapes, row_packs(works, worker), block)
