"""A gradient through a half-cycle of the task `gkp`, beside the plain density matrix's.

The plain form is what one would write in PyTorch: one dense matrix of cavity and ancilla for each
trajectory, a matrix exponential for each gate, and one first-order step for each wait. It has no
reference qubit, so it follows one logical state where dbctrl follows them all.
"""

import time
from collections.abc import Callable
from pathlib import Path

import torch

import dbctrl
from dbctrl.model.measurement import Gate, Measurement
from dbctrl.model.timing import Evolution
from dbctrl.tasks.mean import MeanRun

PERIODS = 16


def plain(task: dbctrl.Task, batch: int) -> Callable[[torch.Tensor], torch.Tensor]:
    system, single = task.system, torch.complex64
    jumps = (system.operators * system.rates.sqrt()[:, None, None]).to(single)
    decay, stages = (jumps.mH @ jumps).sum(0) / 2, system.stages(task.period)
    start, reader = torch.outer(task.code[0], task.code[0].conj()), task.logical["Z"].to(single)
    gates = {stage: stage.operators.to(single) for stage in stages if isinstance(stage, Gate)}

    def cost(amplitudes: torch.Tensor) -> torch.Tensor:
        rho = start.to(single).expand(batch, -1, -1)
        for stage in stages * PERIODS:
            if isinstance(stage, Evolution):
                change = sum(c @ rho @ c.mH for c in jumps) - decay @ rho - rho @ decay
                rho = rho + stage.longest * change
            elif isinstance(stage, Measurement):
                m = stage.kraus()[0, 0].to(single)
                rho = m @ rho @ m.mH
                rho = rho / rho.diagonal(0, 1, 2).sum(1)[:, None, None]
            else:
                u = gates[stage][0]
                if stage.angles:
                    angles = [
                        a if isinstance(a, torch.Tensor) else amplitudes[system.control_index(a)]
                        for a in stage.angles
                    ]
                    exponent = sum(a * g for a, g in zip(angles, gates[stage], strict=True))
                    u = torch.linalg.matrix_exp(-1j * exponent.expand(batch, -1, -1))
                rho = u @ rho @ u.mH
        return (reader * rho.mT).real.sum()

    return cost


def sampled(task: dbctrl.Task, batch: int, kets: bool) -> Callable[[torch.Tensor], torch.Tensor]:
    policy = dbctrl.make_policy(task)

    def cost(_: torch.Tensor) -> torch.Tensor:
        options = {"trajectories": batch, "seed": 0, "duration": PERIODS * task.period}
        return task.costs(task.rollout(policy, **options, kets=kets))[:, -1].mean()

    return cost


def gkp(folder: Path, quick: bool) -> list[list[str]]:
    task = dbctrl.load_task("gkp")
    mean = MeanRun(task)
    forms = {
        "plain density matrix": (1, plain(task, 1)),
        "density matrix, with the reference": (1, sampled(task, 1, False)),
        "ket, with the reference": (128, sampled(task, 128, True)),
        "exact mean of a constant drive": (
            1,
            lambda u: mean.costs(u[None, None, None], PERIODS).sum(),
        ),
    }
    times = {}
    for name, (batch, cost) in forms.items():
        tries = []
        for _ in range(2 if quick else 3):
            began = time.process_time()
            cost(torch.full((len(task.limits),), 0.01, requires_grad=True)).backward()
            tries.append((time.process_time() - began) / batch / PERIODS)
        times[name] = min(tries)
    first = next(iter(times.values()))
    rows = [
        [n, str(forms[n][0]), f"{1e3 * t:.3g}", f"**{float(f'{first / t:.3g}'):,g}×**"]
        for n, t in times.items()
    ]
    return [["form", "trajectories", "ms each", "factor"], *rows]
