"""The graph of a linear, linear_filter, window or recurrent policy."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.controllers.hooks import hooks_of, is_altered
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.linear_filter import LinearFilter
from dbctrl.controllers.policy import Policy, natural_scales
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.controllers.table import TablePolicy
from dbctrl.controllers.windowed import LinearPolicy, WindowPolicy
from dbctrl.deploy.graph import (
    Affine,
    Graph,
    Lookup,
    Memory,
    Part,
    Ports,
    Sum,
    Term,
    Word,
    entries,
    merged,
)
from dbctrl.deploy.input_stage import InputStage
from dbctrl.detection.response import Detector
from dbctrl.errors import InputError
from dbctrl.tasks.task import Task


@torch.no_grad()
def describe(policy: nn.Module, task: Task, detector: Detector | None) -> Graph:
    """One step of a policy of increments, behind `detector` and within the task's limits."""
    network = _network(policy)
    low, high = task.centres - task.limits, task.centres + task.limits
    if isinstance(policy, Policy):
        scales = (policy.sample_scale, policy.steady_scale, policy.kick_scale)
        low = low.maximum(policy.centres - policy.limits)
        high = high.minimum(policy.centres + policy.limits)
    else:
        scales = natural_scales(task)
    scale, steady, response = (part.double() for part in scales)
    columns = InputStage(task, scale, detector)

    # A limit that is a power of two in the graph's units wastes no bit of a word.
    half, typical = (high - low) / 2, torch.maximum(steady, response)
    limited = half.isfinite() & (half > 0)
    reach = torch.where(limited, (half / typical).log2().round().exp2(), half)
    unit = torch.where(limited, half / reach, typical).float()
    zero = ((high + low) / 2 / unit).nan_to_num(0).float()
    graph = Graph(Ports(*columns.port, zero, unit, low.float(), high.float()))
    x = columns.inputs(graph, isinstance(policy, Policy) and policy.inputs != policy.channels)
    output = network(graph, policy, x, scale)
    graph.nodes[output.node].bounds = torch.stack([-reach, reach])
    return graph


def _output(
    graph: Graph,
    x: list[Part],
    weight: Float[Tensor, "control input"],
    bias: Float[Tensor, " control"],
    word: Word = "fitted",
) -> Part:
    """An affine map to amplitudes in the task's units, as one to the graph's output."""
    unit = graph.ports.unit.double()
    return graph.affine(x, weight / unit[:, None], bias / unit - graph.ports.zero, word)


def _head(graph: Graph, policy: Policy, features: Part, x: list[Part]) -> Part:
    """u = steady × o₀ + Σ_k x_k × response × o_k."""
    controls, unit = len(policy.steady_scale), graph.ports.unit.double()
    weight, bias = policy.head.weight.double(), policy.head.bias.double()
    steady = policy.steady_scale.double()
    first = (weight[:controls] * steady[:, None], bias[:controls] * steady + policy.centres)
    terms = [Term(1, (_output(graph, [features], *first, "wide"),))]
    if factors := entries(x):
        scale = (policy.kick_scale / unit).repeat(len(factors))
        gains = graph.affine(
            [features], weight[controls:] * scale[:, None], bias[controls:] * scale
        )
        terms += [Term(1, (gains.cut(k * controls, controls), f)) for k, f in enumerate(factors)]
    return graph.add(Sum(tuple(terms)), controls)


def _law(graph: Graph, law: AffineController, x: list[Part], scale: Tensor) -> Part:
    return _output(graph, x, law.gains.double().T * scale, law.bias.double())


def _linear(graph: Graph, policy: LinearPolicy, x: list[Part], scale: Tensor) -> Part:
    weight = policy.head.weight.double() * policy.lag_scale * policy.kick_scale[:, None]
    window = [*graph.delay_line(x, policy.length - 1), *x]
    bias = policy.steady_scale * policy.head.bias.double() + policy.centres
    return _output(graph, window, weight, bias)


def _linear_filter(graph: Graph, policy: LinearFilter, x: list[Part], scale: Tensor) -> Part:
    """h ← h + (a − 1) h + b x: a slow mode's small rate is then a small weight, not 1 less one."""
    a, b, offset, c, d, bias = (part.double() for part in policy.state_space())
    before = graph.add(Memory(), len(a))
    change = graph.affine([before, *x], torch.cat([a - torch.eye(len(a)), b], 1), offset, "wide")
    after = graph.add(Sum((Term(1, (before,)), Term(1, (change,)))), len(a))
    graph.stored[before.node] = (after,)
    return _output(graph, [after, *x], torch.cat([c, d], 1), bias + policy.centres)


def _window(graph: Graph, policy: WindowPolicy, x: list[Part], scale: Tensor) -> Part:
    features = [*graph.delay_line(x, policy.length - 1), *x]
    for layer in policy.body:
        if isinstance(layer, nn.Linear):
            features = [graph.activation("tanh", graph.affine(features, layer.weight, layer.bias))]
    return _head(graph, policy, features[0], x)


def _recurrent(graph: Graph, policy: RecurrentPolicy, x: list[Part], scale: Tensor) -> Part:
    """h ← h + (1 − z)(n − h): a slow unit's small rate is then a small integer, not 1 less one."""
    cell, size = policy.cell, policy.cell.hidden_size
    if policy.deadline:
        slope, start = scale.new_full((1, 1), 2 / policy.deadline), scale.new_full((1,), -1)
        x = [*x, graph.affine([graph.counter(policy.deadline)], slope, start)]
    hidden, gated = graph.add(Memory(), size), 2 * size
    signs = torch.tensor([1.0, -1.0]).double().repeat_interleave(size)  # 1 − σ(a) = σ(−a)
    weight = torch.cat([cell.weight_ih, cell.weight_hh], 1)[:gated] * signs[:, None]
    bias = (cell.bias_ih.double() + cell.bias_hh)[:gated] * signs
    gates = graph.activation("sigmoid", graph.affine([*x, hidden], weight, bias))
    reset, rate = gates.cut(0, size), gates.cut(size, size)
    fresh = graph.affine(x, cell.weight_ih[gated:], cell.bias_ih[gated:], "wide")
    recalled = graph.affine([hidden], cell.weight_hh[gated:], cell.bias_hh[gated:])
    total = graph.add(Sum((Term(1, (fresh,)), Term(1, (reset, recalled)))), size)
    candidate = graph.activation("tanh", total)
    gap = graph.add(Sum((Term(1, (candidate,)), Term(-1, (hidden,)))), size, bounds=(-2, 2))
    after = graph.add(Sum((Term(1, (hidden,)), Term(1, (rate, gap)))), size, bounds=(-1, 1))
    graph.stored[hidden.node] = (after,)
    return _head(graph, policy, after, x)


def _table(graph: Graph, policy: TablePolicy, x: list[Part], scale: Tensor) -> Part:
    """The memory and the outcomes add up to a row, which holds the output and the next memory."""
    first, bounds = graph.add(Memory(), 1), (0, len(policy.following) - 1)
    digits = (d.decoding() * k for d, k in zip(policy.detections, policy.strides, strict=True))
    weight = torch.cat([torch.ones(1), *digits]).double()[None]
    row = graph.add(Affine(merged([first, *x]), weight, weight.new_zeros(1)), 1, "whole", bounds)
    following = Lookup(row, policy.following.double()[:, None])
    graph.stored[first.node] = (graph.add(following, 1, "whole", bounds),)
    rows = policy.table.flatten(0, 1).double() / graph.ports.unit - graph.ports.zero
    return graph.add(Lookup(row, rows), rows.shape[1])


_NETWORKS: dict[type[nn.Module], Callable[..., Part]] = {
    AffineController: _law,
    LinearPolicy: _linear,
    LinearFilter: _linear_filter,
    WindowPolicy: _window,
    RecurrentPolicy: _recurrent,
    TablePolicy: _table,
}


def _network(policy: nn.Module) -> Callable[..., Part]:
    if any(next(hooks_of(part), None) for part in policy.modules()):
        raise InputError(
            "the policy has a hook, which C and integers cannot run, so their amplitudes could "
            "differ from the policy's; remove it, export to ONNX, or distil the policy"
        )
    for kind, network in _NETWORKS.items():
        if isinstance(policy, kind) and not is_altered(policy):
            return network
    name = policy.kind if "kind" in vars(type(policy)) else type(policy).__name__
    raise InputError(
        f"a {name} policy has no form in C or in integers, as the linear, linear_filter, window "
        "and recurrent kinds have; make a small recurrent one of it with "
        "`dbctrl distil POLICY --budget 2000`, and export that"
    )
