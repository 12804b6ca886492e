import pytest
import torch

import dbctrl
from dbctrl.loop.subspace import Subspace


@pytest.mark.parametrize("n, singlets", [(8, 14), (10, 42)])
def test_a_chain_stays_among_its_singlets_whose_number_is_catalans(n, singlets):
    task = dbctrl.load_task("heisenberg_ground", n=n)
    space = Subspace(task.system, task.start)
    assert space.system.dimension == singlets
    for index in (0, n - 2, len(task.system.controls) - 1):
        whole, inside = task.system.controls[index], space.system.controls[index]
        torch.testing.assert_close(whole @ space.basis, space.basis @ inside, atol=1e-11, rtol=0)
    run = task.rollout(trajectories=1, seed=0, duration=task.period, solver="plain")
    infidelity = 1 - float((task.target.conj() @ task.start).abs().square())
    assert run.expect[0, 0, 0].real.item() == pytest.approx(infidelity, abs=1e-6)


def test_a_sparse_system_that_reaches_many_levels_is_left_whole():
    task = dbctrl.load_task("fock", subsystems=[300])
    assert Subspace(task.system, task.start).basis is None
