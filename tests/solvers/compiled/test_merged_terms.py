"""Many dense controls on a ket, whose entries the kernel sums before it applies them."""

import pytest
import torch

import dbctrl
from dbctrl.model.states import KETS
from dbctrl.solvers.base import Model
from dbctrl.solvers.compiled.step import tables
from dbctrl.solvers.compiled.step.packing import pack
from dbctrl.solvers.spec import RunSpec
from support.solvers import assert_close


@pytest.mark.parametrize(("substeps", "learned"), [(1, False), (3, False), (3, True)])
def test_values_and_gradients_are_those_of_the_plain_step(substeps, learned):
    generator = torch.Generator().manual_seed(0)
    drawn = torch.randn(9, 5, 5, dtype=torch.complex128, generator=generator)
    amplitudes = torch.randn(3, 6, 7, dtype=torch.float64, generator=generator).requires_grad_()
    records = 0.1 * torch.randn(3, 6, 1, dtype=torch.float64, generator=generator)
    strength = torch.tensor(0.7, dtype=torch.float64, requires_grad=learned)
    hamiltonian, observable, *controls = drawn + drawn.mH
    channel = dbctrl.Channel(dbctrl.annihilation(5))

    def results(solver):
        system = dbctrl.System(strength * hamiltonian, [channel], controls)
        given = {"amplitudes": amplitudes, "observables": [observable], "substeps": substeps}
        run = dbctrl.replay(system, torch.eye(5)[1], records, 0.01, **given, solver=solver)
        spec = RunSpec(system=system, period=0.01, form=KETS, bounds=torch.ones(len(controls)))
        first, stop = pack(Model.of(spec))[0].bounds[2 * tables.MERGED :][:2]
        assert (first == stop) == learned
        inputs = [amplitudes, *[strength] * learned]
        return run.expect, *torch.autograd.grad(run.expect.sum(), inputs)

    for found, wanted in zip(results("kraus"), results("plain"), strict=True):
        assert_close(found, wanted, 1e-9)
