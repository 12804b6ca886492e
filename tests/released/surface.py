"""What a program can see of dbctrl, as plain data."""

import contextlib
import inspect
import io
import re

import numpy as np
import torch

import dbctrl
from dbctrl.cli.main import main

COMMANDS = ("train", "evaluate", "reproduce", "report", "filter", "fit", "export")


def parameters(name):
    """The arguments of a public name, as `name` or `name=`, and with `*` if it needs a keyword."""
    found = dbctrl
    for part in name.split("."):
        found = getattr(found, part)
    if isinstance(found, type) and issubclass(found, Exception):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(found).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and not p.name.startswith("_")
    ]


def options(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--[a-z-]+", text.getvalue())))


def task_numbers(task):
    system = task.system
    return {
        "hamiltonian": system.hamiltonian_at(0.15),
        "operators": system.operators,
        "rates": system.rates,
        "efficiencies": system.efficiencies,
        "controls": system.controls,
        "cost_operator": task.cost_operator,
        "power_cost": task.power_cost,
    }


def answers(policy, samples):
    with torch.no_grad():
        return policy(torch.tensor(samples), policy.initial_state(len(samples)))[0].numpy()


def as_array(value):
    return np.asarray(value.detach().resolve_conj() if torch.is_tensor(value) else value)


def assert_kept(arguments):
    """Each stored argument keeps its name and place, and new ones are optional."""
    for name, text in arguments.items():
        if name.startswith("dbctrl "):
            assert set(text.split()) <= set(options(name.split()[1])), name
            continue
        before, now = text.split(), parameters(name)
        placed = [[word.rstrip("=") for word in each if word[0] != "*"] for each in (before, now)]
        assert placed[1][: len(placed[0])] == placed[0], name
        assert {word.strip("*=") for word in before} <= {word.strip("*=") for word in now}, name
        needed = [{word.strip("*") for word in each if word[-1] != "="} for each in (before, now)]
        assert needed[1] <= needed[0], name
