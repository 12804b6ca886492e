import warnings

import pytest
import torch

import dbctrl
from dbctrl import geometry, pauli
from support.paper import assert_same
from support.systems import BELL_TARGET, bell_system, random_hermitian


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_pauli_terms_sum_to_the_operator(qubits):
    torch.manual_seed(qubits)
    operator = random_hermitian(2**qubits)
    terms = geometry.pauli_terms(operator)
    assert_same(sum(value * pauli(name) for name, value in terms.items()), operator)


def test_pauli_terms_need_qubits():
    with pytest.raises(dbctrl.InputError, match="dimension 3"):
        geometry.pauli_terms(torch.eye(3))


def test_law_is_written_out():
    law = dbctrl.LinearLaw(0 * pauli("XI"), [pauli("ZY") / 4 - pauli("XI") / 2, pauli("YY")])
    assert geometry.format_law(law) == "H = 0\nF1 = -0.5 XI + 0.25 ZY\nF2 = 1 YY"


def test_local_controls_lack_exactly_the_two_qubit_terms():
    system = bell_system()
    law = dbctrl.state_agnostic(system, BELL_TARGET)
    local = [operator for name, operator in dbctrl.pauli_strings(2).items() if "I" in name]
    missing = geometry.missing_terms(law, local)
    for name, operator in zip(["H", "F1", "F2"], [law.hamiltonian, *law.gains], strict=True):
        terms = geometry.pauli_terms(operator)
        assert missing[name] == pytest.approx({p: c for p, c in terms.items() if "I" not in p})
    with pytest.warns(dbctrl.DbctrlWarning, match="F1 lacks 0.25 YZ - 0.216506 ZY"):
        assert not geometry.check_controls(law, local)
    with warnings.catch_warnings(action="error"):
        assert geometry.check_controls(law, system.controls)


def test_missing_terms_of_a_qutrit_are_matrix_elements_whatever_the_units():
    a = dbctrl.annihilation(3)
    law = dbctrl.LinearLaw(1e9 * (a + a.mH), [1j * a - 1j * a.mH])
    assert geometry.missing_terms(law, [a + a.mH]) == {
        "F1": pytest.approx({"(i|0><1| + h.c.)": 1, "(i|1><2| + h.c.)": 2**0.5})
    }
    assert list(geometry.missing_terms(law, [])) == ["H", "F1"]
