"""The plain path on a pretend device. No real GPU has run it."""

import copy

import pytest
import torch

import dbctrl
from dbctrl.training import trainer as trainers
from support.device import DEVICE, PretendDevice
from support.training import quick_task

X, Y, Z = map(dbctrl.pauli, "XYZ")
LOWER = dbctrl.annihilation(2)
TINY = {"steps": 1, "batch": 2, "validation_trajectories": 2, "final_weight": 1, "progress": False}


def systems():
    rates = torch.tensor([0.5, 1.0], dtype=torch.float64)
    channels = {
        "ket": [dbctrl.Channel(LOWER, heterodyne=True)],
        "lossy": [dbctrl.Channel(LOWER, rates, 0.5), dbctrl.Channel(X, 0.1, 0.0)],
        "diagonal": [dbctrl.Channel(Z, efficiency=0.5)],
    }
    found = {name: dbctrl.System(X, own, [X, Y]) for name, own in channels.items()}
    return found | {"driven": dbctrl.System([Z, (X, lambda t: 3 * t)], channels["lossy"], [X])}


@pytest.fixture
def trainer_on_the_device(monkeypatch):
    build = trainers.trainer_of

    def on_the_device(options):
        trainer = build(options)
        trainer.strategy._root_device = DEVICE
        trainer.accelerator.setup_device = lambda device: None
        return trainer

    monkeypatch.setattr(trainers, "trainer_of", on_the_device)


def test_the_device_refuses_what_a_gpu_would():
    for fault in (
        lambda x: x + torch.ones(2),
        lambda x: x[:1].numpy(),
        lambda x: torch.ones(2)[x.long()],
        lambda x: torch.nn.Linear(2, 1)(x),
    ):
        with pytest.raises(AssertionError, match="device"), PretendDevice():
            fault(torch.ones(2, device=DEVICE))
    with PretendDevice():
        layer = torch.nn.Linear(2, 1).to(DEVICE)
        layer(torch.ones(2).to(DEVICE) * torch.tensor(2.0)).backward()
        assert layer.weight.grad.device == DEVICE and layer.weight.grad.cpu().numpy().sum() == 4


@pytest.mark.parametrize("name", systems())
def test_simulation_and_replay_give_the_cpu_s_numbers(name):
    def both(system):
        run = dbctrl.simulate(system, [0.6, 0.8], 0.06, 0.02, 2, 0, [Z], solver="plain")
        again = dbctrl.replay(system, [0.6, 0.8], run.records.cpu(), 0.02, [Z], solver="plain")
        return run.expect, again.log_likelihood

    system = systems()[name]
    with PretendDevice():
        there = both(copy.deepcopy(system).to(DEVICE))
        assert all(values.device == DEVICE for values in there)
    torch.testing.assert_close(there, both(system))


@pytest.mark.parametrize(
    "kind, solver, changes",
    [
        ("recurrent", "plain", {"spread": {"pump_rate": {"uniform": 1}}, "power_cost": 1e-4}),
        ("linear", "kraus", {"detector_bandwidth": 50, "actuator_bandwidth": 50}),
        ("window", "torchsde", {}),
        ("filter", "plain", {}),
        ("filter", "plain", {"detector_bandwidth": 50, "actuator_bandwidth": 50}),
    ],
)
def test_training_keeps_to_the_device(trainer_on_the_device, tmp_path, kind, solver, changes):
    task = quick_task(duration=0.04, delay=0.01, **changes)
    with PretendDevice():
        policy = dbctrl.train(task, kind, solver=solver, start="random", folder=tmp_path, **TINY)
        assert dbctrl.score(task, policy, 2, 1).hold > 0  # back on the CPU
    assert dbctrl.load_policy(tmp_path).kind == kind


def other_measurements():
    u, v = dbctrl.Control("u"), dbctrl.Control("v", range=(0.5, 2))
    weak = [[[0.6, 0], [0, 0.8]], [[0.8, 0], [0, 0.6]]]

    def ramsey(angle):
        both = torch.stack([angle, angle + 1], -1)
        return torch.diag_embed(torch.stack([both.cos(), both.sin()], 1)).to(torch.complex128)

    counted = dbctrl.Channel(LOWER, 3.0, 0.8, counting=True, dark_rate=0.1)
    displaced = dbctrl.Channel(LOWER, counting=True, displacement=u)
    steered = dbctrl.Channel(LOWER, rate=v, phase=u)
    fixed = dbctrl.Measurement(weak, confusion=[[0.9, 0.1], [0.2, 0.8]])
    chosen = dbctrl.Measurement(ramsey, controls=[u])
    gates = [dbctrl.Gate([(X, u), (Z, 0.3)]), dbctrl.Gate(X, periods=[1])]
    return {
        "counted": dbctrl.System(X, [counted, dbctrl.Channel(Z)], [Y]),
        "displaced": dbctrl.System(X, [displaced], [u]),
        "steered": dbctrl.System(X, [steered], [u, v]),
        "discrete": dbctrl.System(0 * X, [], [u], measurements=[*gates, fixed]),
        "chosen": dbctrl.System(X, [dbctrl.Channel(Z)], [u], measurements=[chosen]),
    }


@pytest.mark.parametrize("kind", ["recurrent", "filter"])
@pytest.mark.parametrize("name", other_measurements())
def test_every_kind_of_measurement_trains_on_the_device(trainer_on_the_device, name, kind):
    goal = "final" if name in ("displaced", "discrete") else "hold"
    loop = {"period": 0.05, "duration": 0.15, "limit": 2, "goal": goal}
    task = dbctrl.Task(system=other_measurements()[name], start=[0.6, 0.8], target=[1, 0], **loop)
    with PretendDevice():
        policy = dbctrl.train(task, kind, solver="plain", start="random", **TINY)
    assert len(policy.history) == 2
