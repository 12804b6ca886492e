"""A task's trajectories, stepped one period at a time by Gymnasium's interface."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.loop.feedback import Wiring
from dbctrl.loop.stepper import Periods, Stepper
from dbctrl.solvers.base import Advance
from dbctrl.solvers.compiled.simd.tensors import lanes
from dbctrl.solvers.noise import Noise, derive_seed
from dbctrl.tasks.run_costs import RunCost, Seen
from dbctrl.tasks.task import Task

_AHEAD = 2**18  # random numbers that are drawn at a time
_BLOCKED = 32  # levels, up to which the kernels run any batch


class Episodes:
    """`count` trajectories of the task, with the substeps and the precision of its scores."""

    def __init__(self, task: Task, count: int, rewards: str) -> None:
        self.task, self.count, self.sparse = task, count, rewards == "last"
        self.wiring, self.substeps = Wiring(task, torch.float64), task.substeps()
        # A kernel takes as long for a whole block, and is then spared filling it up in every step.
        is_small = task.subspace.system.dimension <= _BLOCKED
        self.batch = count + -count % lanes(torch.float64) * is_small
        self.stepper: Stepper | None = None
        self.ahead: Periods | None = None
        self.past: Tensor | None = None  # the detector's memory
        self.period = task.periods
        low, high = task.ranges.astype(np.float32)
        self.actions = gymnasium.spaces.Box(low, high)
        self.observations = gymnasium.spaces.Box(-np.inf, np.inf, (task.system.record_width,))

    @property
    def is_over(self) -> bool:
        return self.period >= self.task.periods

    @torch.no_grad()
    def reset(self, random: np.random.Generator) -> np.ndarray:
        task = self.task
        self.noise = Noise(derive_seed(int(random.integers(2**62)), "environment"), self.batch)
        if self.stepper is None or task.vary is not None:
            spec = task.run_spec(self.noise, self.substeps, torch.complex128)
            self.stepper, self.start = Stepper(spec), task.first_carry(spec)
            self.watched = task.watched(spec.system)
        line = self.wiring.empty_line(self.batch)
        self.carry = self.stepper.init(self.start)._replace(pending=line)
        self.period, self.ahead, self.past = 0, None, None
        self.before = line.new_zeros(self.batch, 1, len(task.limits))
        self.spent = line.new_zeros(self.batch)
        self.reading = self.watched.of_state(self.start.state)[:, :1].sum(1)  # the newest cost
        self.values, self.cost_memory = task.drawn_values(self.noise), None
        self.running = torch.ones(self.batch, dtype=torch.bool)
        return self._observation()

    @torch.no_grad()
    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The observations, the costs, and which trajectories have stopped."""
        if self.stepper is None or self.is_over:
            raise InputError("the episode is over or has not begun; call reset()")
        given = np.asarray(actions, np.float64)
        if given.size != self.count * self.before.shape[2] or np.isnan(given).any():
            raise InputError(
                f"the action has shape {list(given.shape)} or a NaN; pass {self.before.shape[2]} "
                "numbers for each episode"
            )
        commands = torch.from_numpy(np.resize(given, self.before.shape))
        if self.ahead is None or self.period >= self.ahead.first + self.ahead.length:
            numbers = self.batch * self.stepper.model.steps * self.wiring.records
            length = min(max(_AHEAD // numbers, 1), self.task.periods - self.period)
            self.ahead = self.stepper.drawn(self.noise, self.period, length)
        amplitudes, carry = self.wiring.actuate(self.carry, commands)
        if carry.stop_times is not None:
            amplitudes = amplitudes * carry.stop_times.isinf()[:, None, None]
        place = self.period - self.ahead.first
        period = self.ahead.part(place, place + 1)._replace(amplitudes=amplitudes)
        carry, advance, _ = self.stepper.step(carry, period)
        self.carry, self.period = self.wiring.receive(carry, advance.signal), self.period + 1
        costs = self._costs(advance, amplitudes).numpy()[: self.count]
        stopped = np.zeros(self.count, bool)
        if carry.stop_times is not None:
            stopped = carry.stop_times[: self.count].isfinite().numpy()
        return self._observation(), costs, stopped

    def _costs(self, advance: Advance, amplitudes: Tensor) -> Tensor:
        task, watched, now = self.task, self.watched, self.period * self.task.period
        assert self.stepper is not None
        means = advance.expect
        if watched.need_state:
            means = watched.of_state(self.stepper.model.leave(self.carry.state))[:, None]
        means, first = watched.combine(means, means[:0]), self.period - 1
        if isinstance(task.cost, RunCost):
            values = {n: v[:, first % v.shape[1], None] for n, v in self.values.items()}
            seen = Seen(means, amplitudes, advance.signal, values, first, self.substeps)
            found, self.cost_memory, _ = task.cost.of(task, seen, self.cost_memory)
            costs = found[:, 0]
            if (stop_times := self.carry.stop_times) is not None:
                costs, self.running = costs.where(self.running, self.reading), stop_times.isinf()
        else:
            costs = task.state_costs(means[:, 0, 0])
        if self.period % task.score_every:
            costs = self.reading
        self.reading = costs
        if task.time_cost and self.carry.stop_times is not None:
            costs = costs + task.time_cost * self.carry.stop_times.clamp(max=now)
        if task.power_cost or task.slew_cost:
            effort, self.before = task.effort(amplitudes, self.before)[:, 0], amplitudes
            self.spent = self.spent + effort
            costs = costs + (self.spent / self.period if task.goal == "final" else effort)
        return costs

    def _observation(self) -> np.ndarray:
        assert self.carry.pending is not None
        samples, detector = self.carry.pending[: self.count, :1], self.task.detector
        if detector is not None and self.period > self.task.delay_periods:
            samples, self.past = detector.store(samples, self.past)
        return samples.numpy()[:, 0].astype(np.float32)


class SingleEnv(gymnasium.Env):
    metadata = {"render_modes": []}

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self.observation_space, self.action_space = episodes.observations, episodes.actions

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random)[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        (observation,), (cost,), (stopped,) = episodes.step(action)
        ended = bool(stopped) or episodes.is_over
        terminated = ended and episodes.task.goal == "final"
        reward = -float(cost) * (ended or not episodes.sparse)
        return observation, reward, terminated, ended and not terminated, {"cost": float(cost)}


class VectorEnv(gymnasium.vector.VectorEnv):
    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self.num_envs = episodes, episodes.count
        self.single_observation_space = episodes.observations
        self.single_action_space = episodes.actions
        self.observation_space = batch_space(episodes.observations, self.num_envs)
        self.action_space = batch_space(episodes.actions, self.num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        episodes, none = self._episodes, np.zeros(self.num_envs, bool)
        if episodes.is_over and episodes.stepper is not None:
            return self.reset()[0], np.zeros(self.num_envs), none, none.copy(), {}
        observations, costs, _ = episodes.step(actions)
        ended, is_final = none | episodes.is_over, episodes.task.goal == "final"
        rewards = -costs * (episodes.is_over or not episodes.sparse)
        info = {"cost": costs.copy(), "_cost": ~none}
        return observations, rewards, ended & is_final, ended & (not is_final), info
