"""Backpropagation against reinforcement learning: Stable-Baselines3's PPO on `make_env`."""

import time
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import Tensor

import dbctrl
from dbctrl.atomic import write_atomically
from dbctrl.controllers.policy import natural_scales
from dbctrl.formatting import estimate
from dbctrl.reports import plots

TASKS = ("fluorescence", "fock")
_EPISODES, _NEWEST = 64, 8  # that run at once; samples and actions that PPO sees one by one
_KEPT = torch.tensor([0.7, 0.9, 0.97, 0.99])  # by the moving averages that it sees too
_SETTINGS = [{"learning_rate": r, "gamma": g} for r in (1e-3, 3e-4) for g in (0.95, 0.99)]
_TRIAL = 1 / 8  # of the time, which each setting gets before the best goes on
_SECONDS, _OUR_STEPS = 160, (10, 30, 100, 300)

Point = tuple[float, float, float]  # processor seconds, the hold and its error


class History:
    """The newest samples and actions in natural units, and their moving averages."""

    def __init__(self, task: dbctrl.Task) -> None:
        self.scales, steady, _ = (scale.float() for scale in natural_scales(task))
        self.limits = torch.minimum(task.limits.float(), 8 * steady)
        self.shape = (_NEWEST + len(_KEPT), len(self.scales) + len(steady))

    def pushed(self, history: Tensor, samples: Tensor, actions: Tensor) -> Tensor:
        new = torch.cat([samples.float() / self.scales, actions.clamp(-1, 1)], 1)[:, None]
        means = _KEPT[:, None] * history[:, _NEWEST:] + (1 - _KEPT**2).sqrt()[:, None] * new
        return torch.cat([new, history[:, : _NEWEST - 1], means], 1)


class Episodes(VecEnv):
    def __init__(self, task: dbctrl.Task) -> None:
        self.env, self.history = dbctrl.make_env(task, _EPISODES), History(task)
        seen = gymnasium.spaces.Box(-np.inf, np.inf, self.history.shape)
        super().__init__(_EPISODES, seen, gymnasium.spaces.Box(-1, 1, self.history.limits.shape))
        self.env.reset(seed=0)

    def reset(self) -> np.ndarray:
        self.env.reset()
        self.seen = torch.zeros(_EPISODES, *self.history.shape)
        return self.seen.numpy()

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = torch.from_numpy(actions)

    def step_wait(self) -> Any:
        samples, rewards, _, ended, _ = self.env.step((self.actions * self.history.limits).numpy())
        self.seen = self.history.pushed(self.seen, torch.from_numpy(samples), self.actions)
        if not ended.any():
            return self.seen.numpy(), rewards, ended, [{}] * _EPISODES
        notes = [
            {"terminal_observation": s, "TimeLimit.truncated": True} for s in self.seen.numpy()
        ]
        return self.reset(), rewards, ended, notes

    def get_attr(self, *_: Any, **__: Any) -> list[Any]:
        return [None] * _EPISODES

    close = set_attr = env_method = env_is_wrapped = get_attr


class Agent(dbctrl.Controller):
    """PPO's mean action, so that `score` judges it as it does any controller."""

    def __init__(self, task: dbctrl.Task, model: PPO) -> None:
        super().__init__()
        self.history, self.act = History(task), lambda seen: model.policy._predict(seen, True)

    def initial_state(self, batch: int) -> tuple[Tensor, Tensor]:
        return torch.zeros(batch, *self.history.shape), torch.zeros(batch, len(self.history.limits))

    def forward(self, samples: Tensor, memory: Any) -> Any:
        (seen, actions), amplitudes = (part.float() for part in memory), []
        for sample in samples.unbind(1):
            seen = self.history.pushed(seen, sample, actions)
            actions = self.act(seen).clamp(-1, 1)
            amplitudes.append(actions * self.history.limits)
        return torch.stack(amplitudes, 1), (seen, actions)


def _point(task: dbctrl.Task, controller: Any, seconds: float, seed: int = 0) -> Point:
    found = dbctrl.score(task, controller, 512, seed=seed)
    return seconds, found.hold, found.hold_error


def _learned(model: PPO, seconds: float, share: tuple[float, float], rate: float) -> None:
    """Its learning rate falls from the first `share` of `rate` to the second."""
    began = time.process_time()
    while (done := (time.process_time() - began) / seconds) < 1:
        now = rate * (share[0] + done * (share[1] - share[0]))
        model.lr_schedule = lambda _, now=now: now
        model.learn(model.n_steps * _EPISODES, reset_num_timesteps=False)


def _ppo(task: dbctrl.Task, seconds: float) -> list[Point]:
    """The time of the settings that lose is not counted."""
    network = {"net_arch": [64, 64], "log_std_init": -1.5}
    models, spent = [], _TRIAL * seconds
    for each in _SETTINGS:
        env = VecNormalize(Episodes(task), norm_obs=False, gamma=each["gamma"])
        sizes = {"n_steps": 128, "batch_size": 1024, "n_epochs": 5, "policy_kwargs": network}
        models.append(PPO("MlpPolicy", env, seed=0, device="cpu", **sizes, **each))
        _learned(models[-1], spent, (1, 1), each["learning_rate"])
    best = min(models, key=lambda model: _point(task, Agent(task, model), 0, seed=1)[1])
    points = [_point(task, Agent(task, best), spent)]
    while spent < seconds:
        _learned(best, spent, (1, 1 if 2 * spent < seconds else 0), float(best.learning_rate))
        points.append(_point(task, Agent(task, best), spent := 2 * spent))
    return points


def _ours(task: dbctrl.Task, counts: tuple[int, ...]) -> list[Point]:
    points = []
    for steps in (1, *counts):  # the first compiles the kernels
        began = time.process_time()
        policy = dbctrl.train(task, "recurrent", steps=steps, start="random", progress=False)
        points.append(_point(task, policy, time.process_time() - began))
    return points[1:]


def ppo(folder: Path, quick: bool) -> list[list[str]]:
    rows, threads = [["task", "method", "processor time", "hold"]], torch.get_num_threads()
    torch.set_num_threads(1)
    with plots.canvas(3.4) as figure:
        for axes, name in zip(figure.subplots(1, len(TASKS)), TASKS, strict=True):
            task = dbctrl.load_task(name)
            curves = {"dbctrl": _ours(task, _OUR_STEPS[: 3 if quick else None])}
            curves["PPO"] = _ppo(task, _SECONDS / (16 if quick else 1))
            for method, points in curves.items():
                seconds, holds, errors = np.array(points).T
                axes.errorbar(seconds, holds, 2 * errors, fmt="o-", label=method)
                rows.append(
                    [f"`{name}`", method, f"{seconds[-1]:.0f} s", estimate(*points[-1][1:])]
                )
            axes.set(title=name, xscale="log", xlabel="processor time, s", ylabel="hold", ylim=0)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.margins(x=0.05)
            axes.legend()
        write_atomically(folder / "images" / "ppo.png", plots.png(figure))
    torch.set_num_threads(threads)
    return rows
