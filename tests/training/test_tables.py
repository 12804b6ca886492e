import pytest
import torch

import dbctrl
from dbctrl.training.starts import lineup, random_policy
from dbctrl.training.starts import table as tables
from support import known_problems as known

QUTRIT = {
    "subsystems": [3],
    "gates": [{"generator": "u*x + N/3"}, {"unitary": "exp(i*p)", "periods": 1}],
    "measurements": [["cos(v*p)", "cos(N)*sin(v*p)", "sin(N)*sin(v*p)"]],
    "controls": {"u": None, "v": {"range": [0.2, 1]}},
    "start": "thermal(0.7)",
    "observable": "N - 1",
    "goal": "final",
    "period": 1,
    "duration": 3,
}


@pytest.mark.parametrize(
    ("source", "changes"),
    [
        ("purification", {"duration": 3}),
        ("purification", {"duration": 3, "cost": None, "observable": "N - 2"}),
        ("cavity_superposition", {"levels": 5, "duration": 3}),
        (QUTRIT, {"delay": 1}),
        (QUTRIT, {"cost": "1 - purity(rho)"}),
    ],
)
def test_the_shared_tree_agrees_with_the_loop(source, changes):
    search = tables.TableSearch(dbctrl.load_task(source, **changes), seed=0)
    shapes = [(2, count, len(search.spans)) for count in search.known]
    table = [torch.rand(shape, generator=search.random).requires_grad_() for shape in shapes]
    results = []
    assert search.tree is not None
    for search.tree in (search.tree, None):  # noqa: B020
        costs = search.costs([2 * rows - 1 for rows in table])
        results.append([costs, *torch.autograd.grad(costs.sum(), table)])
    for fast, plain in zip(*results, strict=True):
        assert torch.allclose(fast, plain, atol=1e-4, rtol=1e-3)


def test_the_search_finds_the_binary_digits_and_a_network_copies_them():
    task = dbctrl.load_task("purification", duration=2)
    search, policy = (
        tables.TableSearch(task, seed=0, budget=0.004),
        random_policy(task, "recurrent", {}, 0),
    )
    tables.fit_to_table(policy, search, search.run(), steps=50)
    assert known.purification(policy, periods=2)[0] <= 1 - 0.670110 + 1e-3


def test_only_short_tasks_with_few_outcomes_get_a_table():
    for name, wanted in (("purification", True), ("dolinar", False), ("photon_box", False)):
        assert any(entry.start == "table" for entry in lineup(dbctrl.load_task(name))) == wanted


def test_a_small_budget_purifies_the_cavity():
    policy = dbctrl.train(dbctrl.load_task("purification"), budget=0.01, progress=False)
    assert known.purification(policy)[0] < 0.027  # feedback-grape's example
