"""A task as a Gymnasium environment, for reinforcement learning."""

from typing import Any

from dbctrl.errors import InputError, import_extra
from dbctrl.model.convert import as_count
from dbctrl.tasks.task import Task


def make_env(task: Task, num_envs: int | None = None, *, rewards: str = "every") -> Any:
    """The task's loop as a `gymnasium.Env`, or with `num_envs` as a `VectorEnv`.

    An observation is the newest sample to arrive, as a policy gets it, and zeros until the first.
    An action is the amplitudes of one period. The reward is minus that period's cost. An episode
    lasts the task's duration, or until it stops. The episodes of a `VectorEnv` run in step: one
    that has stopped stays as it is until all end, and the next step resets them.

    Args:
        task: the device, its loop and its cost.
        num_envs: how many episodes run at once.
        rewards: "every" period's cost, or only the "last" one's, as suits a final goal.

    Example:
        >>> env = dbctrl.make_env(dbctrl.load_task("qubit_prep"))
        >>> sample, _ = env.reset(seed=0)
        >>> sample, reward, terminated, truncated, _ = env.step([0.0, 1.0, 0.0])
        >>> sample.shape, -1 < reward < 0
        ((2,), True)
    """
    if not isinstance(task, Task):
        raise InputError(f"task is a {type(task).__name__}; pass one from dbctrl.load_task")
    if not (len(task.system.controls) and task.system.record_width):
        raise InputError("an environment needs a control and a record; add them to the task")
    if getattr(task.cost, "pools", False):
        raise InputError("a cost with a mean over trajectories is no episode's own; use another")
    if rewards not in ("every", "last"):
        raise InputError(f"rewards={rewards!r} is unknown; use 'every' or 'last'")
    import_extra("gymnasium", "gym")
    from dbctrl.tasks.episodes import Episodes, SingleEnv, VectorEnv

    episodes = Episodes(task, as_count(1 if num_envs is None else num_envs, "num_envs"), rewards)
    return SingleEnv(episodes) if num_envs is None else VectorEnv(episodes)
