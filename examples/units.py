"""Train one problem in seconds (rate 1e6, period 2e-8) and in lifetimes (rate 1, period 0.02)."""

from pathlib import Path

import dbctrl


def main(trajectories=4000, **training):
    results = {}
    for unit, rate in {"seconds": 1e6, "lifetimes": 1}.items():
        task = dbctrl.load_task(Path(__file__).with_name("qubit.yaml"), rate=rate)
        policy = dbctrl.train(task, **training)
        score = dbctrl.score(task, policy, trajectories)
        results[unit] = score, policy.history
        print(f"in {unit}: hold {score.hold:.5f} ± {score.hold_error:.5f}")
    return results


if __name__ == "__main__":
    main()
