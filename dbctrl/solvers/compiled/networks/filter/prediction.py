"""Predicting a filter's state across the delay, for one block of trajectories, with its adjoint.

The twin is `controllers.filter.prediction.Predictor`. States are held as the d² real numbers
Re ρ + Im ρ. Row i of `applied` drives period i, and the frame W_i is the product of the unitaries
of all earlier rows, so that W_b W_a† spans any rows from a to b at the cost of one new product a
period. In those frames the gradient of every unitary of a span is the same torque K = −i[ρ, G].
"""

from typing import Any, NamedTuple

from dbctrl.solvers.compiled.simd import layout
from dbctrl.solvers.compiled.simd.arithmetic import combine, fma, imag, real, times_i
from dbctrl.solvers.compiled.simd.compilation import entry, inlined, inner
from dbctrl.solvers.compiled.simd.layout import clear, copy
from dbctrl.solvers.compiled.simd.packs import (
    as_complex,
    as_real,
    block_packs,
    row_packs,
    width,
    zero,
)
from dbctrl.solvers.compiled.step import matrices
from dbctrl.solvers.compiled.step.matrices import adjoint, product, sandwich

DENSE, OF_X = range(2)  # rows of `Window.patterns`
RHO, G, X, U, SPARE, END = 0, 1, 2, 3, 4, 7  # matrices in working memory; the angles follow
_REPAIR_EVERY = 32  # rows between corrections of the frame's rounding


class Window(NamedTuple):
    """The model of the periods that the filter has not yet heard of."""

    delay: int  # m, in periods
    slots: int  # unitaries in a period
    step: float  # the time that each covers
    tolerance: float  # where series stop
    hamiltonian: Any  # entries of H₀, of each drive and of each control
    patterns: Any
    edges: Any  # [segment + 1]: where the segments begin, in periods from the window's start
    spans: Any  # [segment + 1]: likewise, the stretch of dissipation that precedes each
    starts: Any  # [segment, d² + 1], `columns` and `values`: that dissipation less 1, by rows
    columns: Any
    values: Any
    drives: Any  # [row × slot, drive]
    first_row: int  # earlier rows stand for periods before time 0


class Frames(NamedTuple):
    """What is carried from period to period, with a row for each block. The first two are rings."""

    frames: Any  # W after each slot
    rotated: Any  # W_a† ρ W_a of each period and segment
    torques: Any  # of the m rows that are under way, summed over the predictions that used them
    frame_count: int
    rotated_count: int


def work_packs(dimension: int, terms: int) -> int:
    return 2 * END * dimension**2 + terms


@inner
def _to_matrix(matrix: Any, coordinates: Any, d: int) -> None:
    for i in range(d):
        for j in range(d):
            here, across = coordinates[i * d + j], coordinates[j * d + i]
            matrix[i * d + j] = combine((here + across) * 0.5, (here - across) * 0.5)


@inner
def _to_coordinates(coordinates: Any, matrix: Any, count: int) -> None:
    for index in range(count):
        coordinates[index] = real(matrix[index]) + imag(matrix[index])


@entry
def to_rows(rows: Any, coordinates: Any, works: Any, worker: int) -> None:
    """From the first state of [period, d², batch] to the matrices of a `Flow`."""
    d, matrix = round(coordinates.shape[1] ** 0.5), as_complex(row_packs(works, worker))
    for block in layout.share(len(rows) // width(works), worker, len(works)):
        _to_matrix(matrix, block_packs(coordinates, block), d)
        layout.scatter(rows, block, works[worker])


@entry
def from_rows(coordinates: Any, rows: Any, works: Any, worker: int) -> None:
    """The adjoint of `to_rows`, which is also its inverse."""
    d, matrix = round(coordinates.shape[1] ** 0.5), as_complex(row_packs(works, worker))
    for block in layout.share(len(rows) // width(works), worker, len(works)):
        layout.gather(works[worker], rows, block)
        target = block_packs(coordinates, block)
        for i in range(d):
            for j in range(d):
                here, across = matrix[i * d + j], matrix[j * d + i]
                target[i * d + j] = (real(here) + real(across) + imag(here) - imag(across)) * 0.5


@inlined
def _frame(frames: Any, kept: Any, index: int, n: int) -> Any:
    return frames + index % kept.frame_count * n


@inlined
def _share(window: Any, period: int, segment: int) -> float:
    """How much of a stretch of dissipation lies after time 0."""
    begin, end = window.spans[segment], window.spans[segment + 1]
    share: float = (period + 1 + end - window.first_row) / (end - begin)
    return min(max(share, 0.0), 1.0)


@inner
def _exponent(work: Any, window: Any, amplitudes: Any, controls: int, index: int) -> None:
    """X = H × step, in slot `index`."""
    n, drives = window.patterns.shape[1] ** 2, window.drives.shape[1]
    angles = as_real(work + END * n)
    angles[0] = zero(angles) + window.step
    for j in range(drives):
        angles[1 + j] = angles[0] * window.drives[index, j]
    for j in range(controls):
        angles[1 + drives + j] = amplitudes[j] * window.step
    matrices.assemble(work + X * n, window.patterns[OF_X], window.hamiltonian, angles)


@inner
def extend(
    work: Any, window: Any, kept: Any, frames: Any, amplitudes: Any, controls: int, row: int
) -> None:
    """Append the frames of one row. Row 1 is the first."""
    dense, d = window.patterns[DENSE], window.patterns.shape[1]
    n, first = d * d, row * window.slots
    u, spare = work + U * n, work + SPARE * n
    if row == 1:
        origin = _frame(frames, kept, first, n)
        clear(origin, n)
        for i in range(d):
            origin[i * d + i] += 1
    for index in range(first, first + window.slots):
        last, new = _frame(frames, kept, index, n), _frame(frames, kept, index + 1, n)
        if row < window.first_row:
            copy(new, last, n)
            continue
        _exponent(work, window, amplitudes, controls, index)
        x, pattern = work + X * n, window.patterns[OF_X]
        matrices.exponential(u, x, pattern, dense, False, window.tolerance, spare)
        adjoint(spare, last, d)
        product(new, u, dense, spare, False, False)
        if index % _REPAIR_EVERY == 0:  # a Newton–Schulz step, W ← (3 − WW†)W/2
            product(u, new, dense, new, False, False)
            adjoint(spare, new, d)
            product(spare + n, u, dense, spare, False, False)
            for at in range(n):
                new[at] = new[at] * 1.5 - spare[n + at] * 0.5


@inner
def predict(
    state: Any, work: Any, window: Any, kept: Any, frames: Any, block: int, period: int
) -> None:
    """Take `state`, in place, from the end of row `period` through the m rows after it."""
    dense, d, segments = window.patterns[DENSE], window.patterns.shape[1], len(window.starts)
    n = d * d
    rho, back, half, damped = work + RHO * n, work + U * n, work + SPARE * n, as_real(work + G * n)
    rotated = row_packs(kept.rotated, block) + period % kept.rotated_count * segments * n
    for segment in range(segments):
        share, starts = _share(window, period, segment), window.starts[segment]
        for i in range(n):
            change = zero(state)
            for at in range(starts[i], starts[i + 1]):
                change = fma(state[window.columns[at]], window.values[at], change)
            damped[i] = fma(change, share, state[i])
        _to_matrix(rho, damped, d)
        begin = (period + 1 + window.edges[segment]) * window.slots
        end = (period + 1 + window.edges[segment + 1]) * window.slots
        adjoint(back, _frame(frames, kept, begin, n), d)
        sandwich(rho, back, dense, rho, half, False)
        _to_coordinates(rotated + segment * n, rho, n)
        sandwich(rho, _frame(frames, kept, end, n), dense, rho, half, False)
        _to_coordinates(state, rho, n)


@inner
def predict_backward(
    grad_state: Any, work: Any, window: Any, kept: Any, frames: Any, block: int, period: int
) -> None:
    """Take the gradient back across the delay, in place, and add to the torques."""
    dense, d, segments = window.patterns[DENSE], window.patterns.shape[1], len(window.starts)
    n = d * d
    rho, g, back, half = work + RHO * n, work + G * n, work + U * n, work + SPARE * n
    numbers, torques = as_real(work + X * n), row_packs(kept.torques, block)
    rotated = row_packs(kept.rotated, block) + period * segments * n
    for segment in range(segments - 1, -1, -1):
        begin, end = period + 1 + window.edges[segment], period + 1 + window.edges[segment + 1]
        _to_matrix(g, grad_state, d)
        adjoint(back, _frame(frames, kept, end * window.slots, n), d)
        sandwich(g, back, dense, g, half, False)
        _to_matrix(rho, rotated + segment * n, d)
        product(half, rho, dense, g, False, False)
        for i in range(d):
            for j in range(d):
                here, across = half[i * d + j], half[j * d + i]
                numbers[i * d + j] = imag(here) + imag(across) - real(here) + real(across)
        for row in range(begin, end):
            torque = torques + row % window.delay * n
            for i in range(n):
                torque[i] += numbers[i]
        sandwich(g, _frame(frames, kept, begin * window.slots, n), dense, g, half, False)
        _to_coordinates(numbers, g, n)
        copy(grad_state, numbers, n)
        share, starts = _share(window, period, segment), window.starts[segment]
        for i in range(n):
            value = numbers[i] * share
            for at in range(starts[i], starts[i + 1]):
                column = window.columns[at]
                grad_state[column] = fma(value, window.values[at], grad_state[column])


@inner
def retire(
    work: Any,
    window: Any,
    kept: Any,
    frames: Any,
    amplitudes: Any,
    grad_amplitudes: Any,
    at: Any,
) -> None:
    """Turn the torque of a row, which no earlier prediction uses, into its amplitudes' gradient."""
    block, row, controls = at
    dense, d = window.patterns[DENSE], window.patterns.shape[1]
    n, fixed = d * d, 1 + window.drives.shape[1]
    z, spare, angles = work + G * n, work + SPARE * n, as_real(work + END * n)
    torque = row_packs(kept.torques, block) + row % window.delay * n
    for index in range(row * window.slots, (row + (row >= window.first_row)) * window.slots):
        _to_matrix(z, torque, d)
        sandwich(z, _frame(frames, kept, index + 1, n), dense, z, spare, False)
        for i in range(n):
            z[i] = times_i(z[i]) * 0.5  # so that −i(z − z†) is the torque
        _exponent(work, window, amplitudes, controls, index)
        matrices.exponential_backward(
            z, work + X * n, window.patterns[OF_X], dense, window.tolerance, spare
        )
        matrices.overlaps(angles, fixed + controls, window.hamiltonian, z, d)
        for j in range(controls):
            grad_amplitudes[j] = fma(angles[fixed + j], window.step, grad_amplitudes[j])
    clear(torque, n)
