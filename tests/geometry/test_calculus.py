import pytest
import qutip
import torch

import dbctrl
from dbctrl import geometry
from dbctrl.model.operators import commutator, projector
from support.paper import assert_same, each_dimension, over_channels, random_case
from support.systems import random_matrix


@each_dimension
def test_split_gives_a_hermitian_and_an_anti_hermitian_part(d):
    torch.manual_seed(d)
    operator = random_matrix(d)
    a, b = geometry.split(operator)
    assert_same(a + b, operator)
    assert_same(a, a.mH)
    assert_same(b, -b.mH)


@each_dimension
def test_ito_drift_is_qutips_liouvillian(d):
    case = random_case(d, (0.6, 0.0))
    rho, system = case.rho.mean(0), case.system
    jumps = [qutip.Qobj(c.numpy()) for c in case.rates.sqrt()[:, None, None] * system.operators]
    liouvillian = qutip.liouvillian(qutip.Qobj(system.hamiltonian_at(case.time).numpy()), jumps)
    expected = torch.tensor(liouvillian(qutip.Qobj(rho.numpy())).full())
    assert_same(geometry.ito_terms(system, rho, case.time).drift, expected)


@each_dimension
def test_ket_equation_gives_the_state_equation_by_itos_rule(d):
    case = random_case(d)
    drift, diffusion = geometry.ito_ket_terms(case.system, case.kets, case.time)
    expected = geometry.ito_terms(case.system, case.rho, case.time)
    half = drift[:, :, None] * case.kets.conj()[:, None]
    assert_same(half + half.mH + over_channels(case.rates, projector(diffusion)), expected.drift)
    half = diffusion[..., None] * case.kets.conj()[:, None, None]
    assert_same(half + half.mH, expected.diffusion)


@each_dimension
def test_noise_on_a_pure_state_is_a_commutator(d):
    case = random_case(d)
    hamiltonian = geometry.noise_hamiltonian(case.system, case.kets)
    assert_same(hamiltonian, hamiltonian.mH)
    diffusion = geometry.ito_terms(case.system, case.rho).diffusion
    assert_same(-1j * commutator(hamiltonian, case.rho[:, None]), diffusion)


@each_dimension
@pytest.mark.parametrize("efficiencies", [(1.0, 1.0), (0.6, 0.0)])
def test_stratonovich_form_is_the_ito_form_converted(d, efficiencies):
    case = random_case(d, efficiencies)
    rho = (case.rho + case.rho.roll(1, 0)) / 2
    correction = geometry.ito_correction(
        lambda x: geometry.ito_terms(case.system, x).diffusion, rho, case.rates
    )
    ito, stratonovich = (
        form(case.system, rho, case.time)
        for form in (geometry.ito_terms, geometry.stratonovich_terms)
    )
    assert_same(stratonovich.drift + correction, ito.drift)
    assert_same(stratonovich.diffusion, ito.diffusion)


def test_conversion_with_correlated_noises_matches_the_closed_form():
    x = torch.tensor([0.5, 2.0], dtype=torch.float64)

    def diffusion(x):
        return torch.stack([x, x**2])

    correction = geometry.ito_correction(diffusion, x, [[1.0, 0.5], [0.5, 2.0]], channel_axis=-2)
    assert_same(correction, (x + 0.5 * x**2 + 0.5 * 2 * x**2 + 2 * 2 * x**3) / 2)
    with pytest.raises(dbctrl.InputError, match="channel_axis"):
        geometry.ito_correction(diffusion, x, [1.0, 2.0])
