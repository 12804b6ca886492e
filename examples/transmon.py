"""Keep a three-level transmon excited against T1, from a weak, late record. See transmon.yaml."""

from pathlib import Path

import torch

import dbctrl


def main(trajectories=2000, baselines=("none", "constant", "linear", "filter"), **training):
    task = dbctrl.load_task(Path(__file__).with_name("transmon.yaml"))
    policy = dbctrl.train(task, **training)
    comparison = dbctrl.evaluate(policy, baselines=baselines, trajectories=trajectories)
    print(comparison.table())

    third_level = torch.diag(torch.tensor([0.0, 0.0, 1.0]))
    with torch.no_grad():
        run = task.rollout(
            policy, trajectories=trajectories, seed=1, substeps=4, observables=[third_level]
        )
    leakage = run.expect[:, task.periods // 2 + 1 :, 1].real.mean(1)
    print(f"leakage, second half: {leakage.mean():.2e} ± {leakage.std() / trajectories**0.5:.1e}")
    return comparison.scores, leakage


if __name__ == "__main__":
    main()
