"""A user's program for release 0.1.0, with every public name, command and config key.

It runs in an empty folder. Never edit it to suit a change: what breaks it breaks users' programs.
"""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import torch
import torchsde
import yaml

import dbctrl
from dbctrl import geometry
from dbctrl.cli.main import main

X, Y, Z = map(dbctrl.pauli, "XYZ")
TASK = Path(__file__).parent / "stored" / "tasks" / "numbers.yaml"
START, TARGET = np.array([0.6, 0.8j]), np.array([0.8, 0.6])


def qubit(efficiency=1.0, drive=0.5):
    channel = dbctrl.Channel(dbctrl.annihilation(2), 0.5, efficiency, 0.2, False)
    return dbctrl.System(drive * X, [channel], [X, Y, Z])


def command(line):
    main(line.split())


class Proportional(dbctrl.Controller):
    def initial_state(self, batch):
        return torch.zeros(batch, 0)

    def forward(self, samples, memory):
        return samples.expand(-1, -1, 3), memory


def trajectories():
    drive = torch.tensor(0.5, requires_grad=True)
    system = qubit(0.7, drive)
    run = dbctrl.simulate(system, START, 0.2, 0.02, 4, 0, [Z], save_states=True)
    run.expect[:, -1, 0].mean().backward()
    assert isinstance(run, dbctrl.Run) and drive.grad != 0
    assert run.times.shape == (11,) and run.states.shape == (4, 11, 2, 2)
    assert run.records.shape == (4, 10, 1) and run.amplitudes.shape == (4, 10, 3)

    with torch.no_grad():
        seen = dbctrl.replay(system, START, run.records, 0.02, [Z], amplitudes=run.amplitudes)
        assert torch.allclose(seen.expect, run.expect) and seen.log_likelihood.shape == (4,)
        assert math.isclose(dbctrl.simulate(system, run, duration=0.2, dt=0.02).times[-1], 0.4)
        loop = {"delay": 0.04, "limit": 5, "detector_bandwidth": 40, "actuator_bandwidth": 60}
        rest = {"save_every": 5, "first_trajectory": 3, "dtype": torch.complex64, "progress": False}
        causal = dbctrl.state_agnostic(qubit(), TARGET, causal=True)
        for controller in (Proportional(), dbctrl.LinearLaw(0.1 * X, [Y]), causal):
            run = dbctrl.simulate(
                qubit(), START, 0.2, 0.02, 2, controller=controller, solver="plain", **loop, **rest
            )
            assert run.final_state.shape == (2, 2) and run.amplitudes.abs().max() > 0

    driven = dbctrl.System([Z, (X, lambda t: 2 * t)], [dbctrl.Channel(Z, heterodyne=True)])
    assert dbctrl.simulate(driven, START, 0.1, 0.02, 2).records.shape == (2, 5, 2)
    assert len(dbctrl.pauli_strings(2)) == 15 and dbctrl.tensor(X, Z).shape == (4, 4)
    assert issubclass(dbctrl.InputError, ValueError) and issubclass(dbctrl.DbctrlWarning, Warning)

    times = torch.tensor([0.0, 0.04], dtype=torch.float64)
    for sde in (
        dbctrl.MonitoredSDE(qubit()),
        dbctrl.FeedbackSDE(qubit(), causal, "causal"),
        geometry.DoubleBracketSDE(qubit(), ket=True),
    ):
        noise = torchsde.BrownianInterval(0.0, 0.04, (3, sde.noises), torch.float64, entropy=0)
        ys = torchsde.sdeint(sde, sde.initial(START, 3), times, noise, method="heun", dt=0.02)
        assert len(sde.state(ys[-1])) == 3 and sde.record(ys[-1]).shape == (3, 1)


def exact_results():
    """Results that no step size or noise enters, by name."""
    g, system, dy, dt = geometry, qubit(), torch.tensor([0.1], dtype=torch.float64), 0.01
    ket = torch.tensor(START)
    rho = torch.outer(ket, ket.conj())
    law, chain = dbctrl.state_agnostic(system, TARGET), g.heisenberg_chain(2).to_dense()
    tangent, along = g.bracket(X, rho, 2), g.orbit_gradient(Z, TARGET)
    flow = g.ground_state_flow(chain, [0, 1, 0, 0], [0.0, 0.1], 0.4, shift=4.0, method="exact")
    assert isinstance(flow, g.GroundFlow) and isinstance(g.ito_terms(system, rho), g.Terms)
    assert isinstance(g.stability(system, TARGET), g.Stability)
    assert g.check_controls(law, [X, Y, Z]) and "F1" in g.format_law(law)
    potentials = {
        "Potential": g.Potential(Z),
        "mean_potential": g.mean_potential(system),
        "variance_potential": g.variance_potential(system, rho),
        "single_bracket_potential": g.single_bracket_potential(system, rho, dy, dt),
        "double_bracket_potential": g.double_bracket_potential(system, dy, dt),
        "feedback_potential": g.feedback_potential(system, rho, 0.01 * Y, dy, dt),
        "steering_potentials": g.steering_potentials(system, rho, TARGET)[1],
    }
    return {name: potential.gradient(rho) for name, potential in potentials.items()} | {
        "average_states": dbctrl.average_states(system, START, [0.0, 0.5], law=law),
        "stationary_state": dbctrl.stationary_state(system),
        "state_agnostic": torch.cat([law.hamiltonian[None], law.gains]),
        "bracket": tangent,
        "split": g.split(dbctrl.annihilation(2))[1],
        "orbit_gradient": along,
        "orbit_metric": g.orbit_metric(tangent, tangent, rho),
        "retracing_hamiltonian": g.retracing_hamiltonian(tangent, rho),
        "ito_terms": g.ito_terms(qubit(0.7), rho).drift,
        "ito_ket_terms": g.ito_ket_terms(system, ket).diffusion,
        "stratonovich_terms": g.stratonovich_terms(qubit(0.7), rho).drift,
        "ito_correction": g.ito_correction(
            lambda state: (state @ state)[None], rho, torch.eye(1, dtype=torch.float64)
        ),
        "noise_hamiltonian": g.noise_hamiltonian(system, rho),
        "record_signal": g.record_signal(system, rho),
        "single_bracket_hamiltonian": g.single_bracket_hamiltonian(system, dy, dt),
        "double_bracket_hamiltonian": g.double_bracket_hamiltonian(system, dy, dt),
        "measurement_hamiltonian": g.measurement_hamiltonian(system, rho, dy, dt),
        "state_agnostic_hamiltonian": g.state_agnostic_hamiltonian(system, TARGET, dy, dt),
        "variance_law": g.variance_law(system, rho).drift,
        "robertson_bound": g.robertson_bound(system, rho)[0],
        "stability": g.stability(system, TARGET).worst_case,
        "extremum_condition": g.extremum_condition(system, TARGET, along),
        "pauli_terms": g.pauli_terms(chain)["XX"],
        "missing_terms": g.missing_terms(law, [X])["F1"]["Y"],
        "singlet_pairs": g.singlet_pairs(2),
        "ground_state_flow": flow.energy_error,
    }


def sampled_geometry():
    chain = geometry.heisenberg_chain(2)
    kicks = geometry.ground_state_kicks(
        chain, [0, 1, 0, 0], 0.02, 0.01, 0.4, shift=4.0, trajectories=2, kick_state="midpoint"
    )
    assert kicks.infidelity.shape == (2, 3)
    exponent, error = geometry.lyapunov_exponent(qubit(), TARGET, 0.1, 0.02, trajectories=4, seed=0)
    assert math.isfinite(exponent) and error > 0
    records = torch.full((1, 3, 1), 0.05, dtype=torch.float64)
    assert geometry.stochastic_propagator(qubit(), START, records, 0.02).shape[-2:] == (2, 2)
    measured = dbctrl.System(0 * Z, [dbctrl.Channel(Z)])
    assert geometry.eigenspace_propagator(measured, [1, 0], [0.1], 0.5).shape == (2, 2)


def learning():
    task = dbctrl.Task(
        system=qubit(0.8),
        start=START,
        target=TARGET,
        period=0.02,
        duration=0.12,
        delay=0.02,
        limit=10,
        power_cost=1e-4,
        slew_cost=1e-9,
        name="mine",
        control_names=("x", "y", "z"),
        training={"batch": 4, "validation_trajectories": 4},
    )
    run = task.rollout(None, trajectories=2, seed=0, substeps=1)
    assert task.costs(run).shape == (2, task.periods) and task.floor == 0
    options = {"seed": 1, "solver": "kraus", "trainer": {"devices": 1}, "progress": False}
    policy = dbctrl.train(task, {"kind": "recurrent", "hidden": 4}, steps=1, folder="a", **options)
    assert policy.history[-1]["validation_hold"] > 0 and policy.provenance["best"]["step"] <= 1

    dbctrl.save_policy("mine.safetensors", policy, task, provenance={"seed": 1})
    loaded = dbctrl.load_policy("mine.safetensors", trust=False)
    assert (loaded.kind, loaded.settings["hidden"], loaded.task.delay) == ("recurrent", 4, 0.02)
    amplitudes, _ = loaded(run.records, loaded.initial_state(2))
    assert amplitudes.shape == (2, 6, 3) and loaded.controls.shape == (3, 2, 2)

    score = dbctrl.score(task, policy, trajectories=4, substeps=1, seed=0, duration=0.12)
    assert isinstance(score, dbctrl.Score) and score.hold_error > 0 and score.trajectories == 4
    comparison = dbctrl.evaluate(policy, task, {"own": Proportional()}, 4, 1, 0, long_run=False)
    assert isinstance(comparison, dbctrl.Comparison) and "own" in comparison.table()
    assert comparison.difference("own")["hold_error"] > 0
    assert comparison.to_dict()["controllers"]["learned"]["hold"] == score.hold

    shipped = "bell_steer qubit_prep heisenberg_ground fluorescence half_parity"
    for name in shipped.split():
        assert dbctrl.load_task(name, delay=0).name == dbctrl.load_policy(name).task.name == name
    for name in ("ideal", "local", "lossy", "mild"):
        assert dbctrl.load_policy(f"bell_steer_{name}").task.name == "bell_steer"


def measured_records():
    shutil.copy(TASK, "device.yaml")
    task = dbctrl.load_task("device.yaml", start="|+>")
    run = dbctrl.simulate(task.system, task.start, 0.4, 0.02, 200, 0)
    np.savez("lab.npz", y=2 * run.records.numpy() / 0.02 + 1)
    reading = {"dt": 0.02, "currents": True, "gain": 2, "offset": 1, "dataset": "y"}
    records = dbctrl.read_records("lab.npz", system=task.system, **reading)
    assert isinstance(records, dbctrl.Records) and torch.allclose(records.values, run.records)

    found = dbctrl.fit(task, records, ["detector"], substeps=1, progress=False)
    assert isinstance(found, dbctrl.Fit) and "detector" in found.table()
    assert abs(found.values["detector"] - 0.8) < 4 * found.errors["detector"]
    found.save("found.yaml")
    efficiency = float(dbctrl.load_task("found.yaml").system.efficiencies[0])
    assert math.isclose(efficiency, found.values["detector"], rel_tol=1e-3)

    given = "lab.npz task.start='|+>' --dt 0.02 --currents --gain 2 --offset 1 --dataset y"
    command(f"filter {given} --task device.yaml --observable Z --save-every 5 --out filtered")
    with np.load("filtered/states.npz") as states:
        assert states["states"].shape == (200, 5, 2, 2) and states["expect"].shape == (200, 5, 1)
    command(f"fit {given} +task=device.yaml --parameters detector=0.7 --substeps 1 --force")
    assert dbctrl.load_task("fitted.yaml").name == "numbers"


EVERY_KEY = """
    +task=device.yaml task.delay=0.02 task.gates=1 policy=recurrent policy.hidden=4 solver=kraus
    seed=1 logger=none trainer=cpu trainer.accelerator=cpu trainer.devices=1 trainer.num_nodes=1
    training.steps=2 training.batch=4 training.learning_rate=0.01 training.warmup=0.3
    training.gradient_clip=null training.horizon=0.1 training.substeps=1 training.hold_weight=1
    training.mean_weight=0.5 training.final_weight=0.1 training.hold_from=0.4 training.long_every=2
    training.long_factor=2 training.validation_every=1 training.validation_trajectories=4
    training.start=random evaluation.trajectories=4 evaluation.substeps=1 evaluation.effort=0.1
    evaluation.baselines=[none] resume=true hydra.run.dir=run
"""
OTHER_CHOICES = [
    "policy=linear policy.memory=3 solver=plain logger=tensorboard trainer=ddp",
    "policy=window policy.window=3 policy.hidden=4 solver=torchsde trainer=gpu",
    "policy=filter policy.hidden=4 logger=wandb logger.mode=offline logger.project=a",
    "policy=custom policy.kind=networks.Elman +policy.width=4 logger.entity=b",
    "training.start=law evaluation.baselines=[constant,published,linear,filter,ground_filter]",
    "hydra/launcher=parallel hydra.launcher.n_jobs=2 hydra.sweep.dir=x +trainer.profiler=simple",
    "hydra/launcher=slurm hydra.launcher.partition=a hydra.launcher.timeout_min=5",
]


def configs():
    shutil.copy(TASK, "device.yaml")
    for choices in OTHER_CHOICES:
        command(f"train +task=device.yaml {choices} --cfg job")


def commands():
    shutil.copy(TASK, "device.yaml")
    command("--version")
    command(f"train {EVERY_KEY}")
    config = yaml.safe_load(Path("run/config.yaml").read_text("utf-8"))
    assert config["training"]["steps"] == 2 and config["policy"]["hidden"] == 4
    for name in ("policy.safetensors", "resume.pt", "report.html", "infidelity.png", "plots"):
        assert Path("run", name).exists(), name

    sizes = "--trajectories 4 --substeps 1 --seed 1 --baselines none --effort 0.1 --bits 8"
    command(f"evaluate run task.detector=0.5,0.9 {sizes} --trust --out scored")
    assert len(json.loads(Path("scored/results.json").read_text("utf-8"))["sweep"]) == 2
    command("report run scored --out both.html --force")
    assert Path("both.html").exists()


def long_commands():
    dbctrl.export_policy(dbctrl.load_policy("half_parity"), "step.onnx", task=None, replace=False)
    command("export half_parity --out step.onnx --force --trust")
    command("reproduce --out figures --seed 1 --quick --replace")
    assert Path("step.onnx").exists() and Path("figures/figures.json").exists()


PARTS = [trajectories, sampled_geometry, learning, measured_records, configs, commands]
