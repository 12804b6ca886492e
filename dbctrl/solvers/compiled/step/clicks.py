"""The map of counted channels, as `detection.counting` defines it. It has no backward pass.

The states after 0, 1, 2, … clicks are computed until each trajectory of the block has found its
own, which most steps do at once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from dbctrl.solvers.compiled.simd.arithmetic import dot, fma, imag, is_above, lane_max, real
from dbctrl.solvers.compiled.simd.compilation import inner
from dbctrl.solvers.compiled.simd.packs import as_complex, block_packs, prefetch, row_packs, zero
from dbctrl.solvers.compiled.step import vectors
from dbctrl.solvers.compiled.step.matrices import sandwich
from dbctrl.solvers.compiled.step.tables import CLICKS, part, table

_NEGLIGIBLE = 1e-10  # of the probability so far: where the sum over n stops
_UNLIKELY = 1e-20  # a state that is less likely than this is never taken
WORK_STATES = 6


class Clicks(NamedTuple):
    """Each channel has two operators, E and then √(ηγh) C, and a constant rh + i exp(−rh)."""

    first_dark: int  # the slot of the first such constant
    first_matrix: int  # for density matrices: the slot of the first operator, which is dense
    patterns: Any  # and each operator's pattern
    edges: Any  # for kets: where each operator starts in the table CLICKS
    diagonal: Any  # and whether each E has just the d entries of its diagonal
    inputs: Any = None  # [step, channel, batch]: uniform numbers, or when replaying the counts
    signal: Any = None  # [period, channel, batch]: the counts, or when replaying their means
    probabilities: Any = None  # [step, channel, batch], of the counts
    works: Any = None  # [worker, WORK_STATES states]


@inner
def _act_on_ket(out: Any, x: Any, which: int, factor: Any, operators: Any, d: int) -> Any:
    """out = factor × operator x, and its squared norm in the same pass."""
    clicks, entries, values = operators
    own, index = part(entries, clicks.edges[which], clicks.edges[which + 1]), 0
    norm = factor * 0
    for i in range(d):
        total = zero(x)
        while index < len(own) and own[index].row == i:
            total = fma(values[own[index].slot], x[own[index].column], total)
            index += 1
        total *= factor
        out[i], norm = total, dot(total, total, norm)
    return norm


@inner
def _damp_ket(out: Any, x: Any, k: int, operators: Any, spare: Any, d: int) -> Any:
    """out = Ex. Returns its weight."""
    clicks, entries, values = operators
    own, norm = part(entries, clicks.edges[2 * k], clicks.edges[2 * k + 1]), real(zero(x))
    if not clicks.diagonal[k]:
        return _act_on_ket(out, x, 2 * k, norm + 1, operators, d)
    for i in range(d):
        entry = x[i] * real(values[own[i].slot])
        out[i], norm = entry, dot(entry, entry, norm)
    return norm


@inner
def _click_ket(out: Any, x: Any, k: int, number: int, operators: Any, spare: Any, d: int) -> None:
    """out = 𝓙x/number. A ket has no dark counts."""
    _act_on_ket(out, x, 2 * k + 1, real(zero(x)) + 1 / math.sqrt(number), operators, d)


@inner
def _act_on_matrix(out: Any, x: Any, which: int, operators: Any, spare: Any, d: int) -> None:
    clicks, _, values = operators
    operator = values + (clicks.first_matrix + which * d * d)
    sandwich(out, operator, clicks.patterns[which], x, spare, False)


@inner
def _damp_matrix(out: Any, x: Any, k: int, operators: Any, spare: Any, d: int) -> Any:
    _act_on_matrix(out, x, 2 * k, operators, spare, d)
    return _trace(out, d)


@inner
def _click_matrix(
    out: Any, x: Any, k: int, number: int, operators: Any, spare: Any, d: int
) -> None:
    _act_on_matrix(out, x, 2 * k + 1, operators, spare, d)
    dark = real(operators[2][operators[0].first_dark + k])
    share = dark * 0 + 1 / number
    for index in range(d * d):
        out[index] = fma(x[index], dark, out[index]) * share


@inner
def _squared_norm(ket: Any, d: int) -> Any:
    return vectors.inner_product(ket, ket, d)


@inner
def _trace(matrix: Any, d: int) -> Any:
    total = real(matrix[0])
    for i in range(1, d):
        total += real(matrix[i * d + i])
    return total


def _counter(ket: bool) -> Callable[..., Any]:
    damp, click = (_damp_ket, _click_ket) if ket else (_damp_matrix, _click_matrix)
    weight = _squared_norm if ket else _trace

    @inner
    def choose(
        out: Any, state: Any, k: int, draw: Any, replaying: bool, operators: Any, room: Any, d: int
    ) -> tuple[Any, Any]:
        """Write the state after each trajectory's clicks. Returns their count and probability."""
        size = d if ket else d * d
        now, later, candidate, spare = room, room + size, room + 2 * size, room + 3 * size
        scale = imag(operators[2][operators[0].first_dark + k]) / weight(state, d)
        count = probability = total = draw * 0
        open_, number, again = total + 1, 0, False  # 1 for the trajectories that have not chosen
        while True:
            if number:
                click(later, now, k, number, operators, spare, d)
                now, later = later, now
            else:
                damp(now, state, k, operators, spare, d)
            first = number == 0 and not again
            chance = damp(out if first else candidate, now, k, operators, spare, d) * scale
            total += chance
            taking = open_ if first else open_ * is_above(chance, _UNLIKELY)
            if not first:
                for index in range(size):
                    out[index] = fma(candidate[index], taking, out[index] * (1 - taking))
            count = fma(taking, number, count * (1 - taking))
            probability = fma(taking, chance, probability * (1 - taking))
            open_ *= is_above(draw, number + 0.5) if replaying else is_above(draw, total)
            if lane_max(open_ * is_above(chance, total * (0 if replaying else _NEGLIGIBLE))):
                number += 1
            elif replaying or again or not lane_max(open_):
                return count, probability
            else:  # what the sum lacks of 1 is shared out evenly
                draw = (draw - total) / (1 - total * open_) * total
                number, again, total = 0, True, total * 0

    @inner
    def count(state: Any, problem: Any, values: Any, clicks: Any, at: Any, replaying: bool) -> Any:
        """Apply every counted channel to a state. Returns where the result is."""
        worker, block, step, period, substep = at
        d, channels = problem.dimension, clicks.inputs.shape[1]
        size, operators = d if ket else d * d, (clicks, table(problem, CLICKS), values)
        work = as_complex(row_packs(clicks.works, worker))
        inputs = block_packs(clicks.inputs, block) + step * channels
        signal = block_packs(clicks.signal, block) + period * channels
        for k in range(channels):
            prefetch(inputs + (2 * channels + k))
            prefetch(signal + (channels + k))
            out, room = work + k % 2 * size, work + 2 * size
            if replaying and substep == 0:
                click(room, state, k, 1, operators, room + size, d)
                signal[k] = weight(room, d) / weight(state, d) * problem.substeps
            found, probability = choose(out, state, k, inputs[k], replaying, operators, room, d)
            if replaying:  # a count that cannot be is taken as the largest that can
                probability *= is_above(found + 0.5, inputs[k])
            else:
                signal[k] = found + signal[k] if substep else found
            block_packs(clicks.probabilities, block)[step * channels + k] = probability
            state = out
        return state

    return count


count_on_ket, count_on_matrix = _counter(True), _counter(False)
