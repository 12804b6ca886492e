import numpy as np
import pytest
import qutip
import torch

import dbctrl
from dbctrl.reports.oscillator import Oscillator, wigner


def test_the_wigner_function_is_qutips():
    state = (qutip.coherent(60, 3 + 1j) + 1j * qutip.fock(60, 31)).unit().proj()
    points = np.linspace(-9, 9, 41)
    found = wigner(state.full(), points).T
    assert found == pytest.approx(qutip.wigner(state, points, points), abs=1e-7)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("fock", (1, 8, 1)), ("gkp", (1, 100, 2)), ("dicke", None), ("bit_flip", None)],
)
def test_an_oscillator_is_found_from_the_operators(name, shape):
    assert Oscillator.of(dbctrl.load_task(name).system) == shape


def test_its_own_state_and_moments():
    own = torch.from_numpy(qutip.coherent(20, 1 + 0.5j).full()[:, 0])
    ket, oscillator = dbctrl.tensor([0.6, 0.8], own, [0, 0.8, 0.6j]), Oscillator(2, 20, 3)
    for states in (ket[None], torch.outer(ket, ket.conj())[None]):
        torch.testing.assert_close(oscillator.mean_state(states), torch.outer(own, own.conj()))
    means = [float((ket.conj() @ o @ ket).real) for o in oscillator.observables().values()]
    assert means == pytest.approx([2**0.5, 0.5**0.5, 1.25], abs=1e-6)
