"""The order of each solver, fitted."""

import numpy as np
import pytest
import qutip
import torch

from dbctrl import Channel, System
from dbctrl.solvers.base import Block, Model
from dbctrl.solvers.choice import choose_solver
from dbctrl.solvers.spec import RunSpec
from support.solvers import LOWER, X, Y, Z, every_solver, slope

pytestmark = every_solver
RHO = (torch.eye(2) + 0.6 * X + 0.3 * Y + 0.5 * Z) / 2


def final_states(solver, system, normals, step):
    """From RHO, on the unit normals [trajectory, step, record]."""
    count, steps, _ = normals.shape
    model = Model.of(RunSpec(system=system, period=step * steps, substeps=steps, solver=solver))
    start, undriven = model.enter(RHO.expand(count, 2, 2)), normals.new_zeros(count, 1, 0)
    return model.leave(choose_solver(model).advance(start, Block(undriven, normals)).state)


def test_the_weak_order_is_one(solver):
    # Gauss–Hermite quadrature gives the mean of one step with no sampling error. An error of
    # order h² in each step adds up to order h.
    system = System(Y + Z, [Channel(LOWER, 1.0, 0.6), Channel(X, 0.5, 0.9), Channel(Z, 0.3, 0.0)])
    nodes, weights = (torch.tensor(part) for part in np.polynomial.hermite_e.hermegauss(9))
    normals = torch.cartesian_prod(nodes, nodes)[:, None]
    weights = torch.outer(weights, weights).flatten() / weights.sum() ** 2
    jumps = [qutip.Qobj(c.numpy()) for c in (LOWER, 0.5**0.5 * X, 0.3**0.5 * Z)]
    generator, errors = qutip.liouvillian(qutip.Qobj((Y + Z).numpy()), jumps), []
    for step in (steps := [0.01, 0.005, 0.0025, 0.00125]):
        mean = (weights[:, None, None] * final_states(solver, system, normals, step)).sum(0)
        exact = (generator * step).expm()(qutip.Qobj(RHO.numpy())).full()
        errors.append(np.linalg.norm(mean.numpy() - exact) / step)
    assert slope(steps, errors) == pytest.approx(1, abs=0.05)
    assert errors[-1] < 0.01


def test_the_strong_order_is_one_for_one_channel_and_the_solvers_share_their_limit(solver):
    system, generator = System(Y + Z, [Channel(LOWER, 1.0, 0.6)]), torch.Generator().manual_seed(0)
    normals = torch.randn(200, 4096, 1, generator=generator, dtype=torch.float64)
    limit, errors = final_states("kraus", system, normals, 0.5 / 4096), []
    for steps in (counts := [16, 32, 64, 128]):
        joined = normals.unflatten(1, (steps, -1)).sum(2) * (steps / 4096) ** 0.5
        errors.append(
            (final_states(solver, system, joined, 0.5 / steps) - limit).norm(dim=(1, 2)).mean()
        )
    assert -slope(counts, errors) == pytest.approx(1, abs=0.1)
    assert errors[-1] < 0.5 / 128
