"""Cool a measured oscillator, and compare with the LQG optimum. See oscillator.yaml."""

from pathlib import Path

import numpy as np
from scipy.linalg import solve_continuous_are

import dbctrl


def lqg_optimum(rate, efficiency):
    """The least stationary ⟨x² + p²⟩/2 + u²/2 of any controller, sampled or not.

    The state stays Gaussian, so this is a classical problem in z = (x, p):
    dz = (Az + Bu) dt + back-action of variance γ dt on p, and x is measured at the rate 4ηγ.
    """
    motion, force = np.array([[0, 1], [-1, 0]]), np.array([[0], [1]])
    sensing = np.sqrt(4 * efficiency * rate) * np.array([[1], [0]])
    covariance = solve_continuous_are(motion.T, sensing, np.diag([0, rate]), 1)
    cost_to_go = solve_continuous_are(motion, force, np.eye(2) / 2, 1 / 2)
    kalman_gain = covariance @ sensing
    return np.trace(covariance) / 2 + np.trace(kalman_gain.T @ cost_to_go @ kalman_gain)


def main(trajectories=4000, duration=80, **training):
    task = dbctrl.load_task(Path(__file__).with_name("oscillator.yaml"))
    policy = dbctrl.train(task, **training)
    score = dbctrl.score(task, policy, trajectories, duration=duration)
    optimum = lqg_optimum(task.system.rates.item(), task.system.efficiencies.item())
    print(f"stationary cost {score.hold:.4f} ± {score.hold_error:.4f}")
    print(f"LQG optimum     {optimum:.4f} (learned is {score.hold / optimum - 1:+.1%})")
    return score, optimum


if __name__ == "__main__":
    main()
