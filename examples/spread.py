"""Train over a spread of detuning and efficiency, or at its centre; score both over the spread."""

from pathlib import Path

import dbctrl

SPREAD = {"detuning": {"normal": "rate"}, "efficiency": {"uniform": 0.25}}


def main(trajectories=4000, **training):
    file = Path(__file__).with_name("qubit.yaml")
    tasks = {"centre": dbctrl.load_task(file), "spread": dbctrl.load_task(file, spread=SPREAD)}
    scores = {}
    for trained_on, task in tasks.items():
        policy = dbctrl.train(task, **training)
        for scored_on, test in tasks.items():
            score = scores[trained_on, scored_on] = dbctrl.score(test, policy, trajectories)
            print(
                f"trained on the {trained_on}, scored on the {scored_on}: "
                f"hold {score.hold:.4f} ± {score.hold_error:.4f}"
            )
    return scores


if __name__ == "__main__":
    main()
