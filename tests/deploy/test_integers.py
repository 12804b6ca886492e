import math
import platform
import subprocess

import pytest
import torch

import dbctrl
from dbctrl.cli.main import main
from dbctrl.deploy.c.export import export_c
from dbctrl.deploy.integers import _interpolated, function_table
from dbctrl.deploy.twin import IntegerPolicy
from dbctrl.deploy.word_training import train_integers
from dbctrl.formatting import estimate
from dbctrl.training.descent import Descent
from support.boards import Compiled, gcc, lively, needs_gcc
from support.small_tasks import decay_task

# Any bytes as memory, and as samples: extremes, infinities and NaNs among them.
STRESS = r"""
#include "policy.h"
#include <stdlib.h>
static void fill(void *place, size_t size)
{
    static const unsigned char edges[] = {0x00, 0x7f, 0x80, 0xff};
    while (size--)
        ((unsigned char *)place)[size] = rand() % 2 ? edges[rand() % 4] : (unsigned char)rand();
}
int main(void)
{
    unsigned char memory[POLICY_MEMORY_BYTES + 1];
    float record[POLICY_RECORDS], u[POLICY_CONTROLS];
    policy_word input[POLICY_INPUTS], output[POLICY_CONTROLS];
    int k;
    for (k = 0; k < 20000; k++) {
        if (k % 10 == 0)
            fill(memory, sizeof memory);
        fill(record, sizeof record);
        fill(input, sizeof input);
        policy_step_integers(input, memory + 1, output);
        policy_step(record, memory + 1, u);
        if (!(-20 <= u[0] && u[0] <= 20))
            return 1;
    }
    return 0;
}
"""


@pytest.mark.parametrize("bits", [8, 12, 16])
@pytest.mark.parametrize("function", ["tanh", "sigmoid"])
def test_the_tables_are_right_to_a_few_steps_at_every_integer(function, bits):
    table, top = function_table(function, bits), 2 ** (bits - 1) - 1
    x = torch.arange(-top, top + 1).double()
    exact = getattr(torch, function)(x * 2.0**table.argument) / 2.0**table.result
    assert (_interpolated(table, x) - exact).abs().max() < (1 if bits == 8 else 5)
    assert 1 - exact[-1] * 2.0**table.result < 2.0 ** (1 - bits)


@needs_gcc
@pytest.mark.parametrize(("bits", "size"), [(3, 1), (8, 30), (15, 1), (24, 30)])
def test_nothing_overflows_and_the_twin_has_the_same_bits(bits, size, tmp_path):
    task = decay_task(duration=0.2)
    policy = lively("recurrent", task)
    policy.cell.weight_hh.data *= size
    policy.head.weight.data[0] = 0  # an idle row
    done = export_c(policy, tmp_path / "policy.c", task, bits=bits)
    (tmp_path / "stress.c").write_text(STRESS)
    checks = ["-fsanitize=undefined,float-cast-overflow,bounds", "-fno-sanitize-recover=all"]
    gcc(*checks, done.files[0], tmp_path / "stress.c", "-o", tmp_path / "stress")
    subprocess.run([tmp_path / "stress"], check=True)

    samples = 0.14 * torch.randn(6, 40, 1) * torch.logspace(-1, 4, 6)[:, None, None]
    samples[0, :4, 0] = torch.tensor([math.nan, math.inf, -math.inf, 3e38])
    found, wanted = (
        controller(samples, controller.initial_state(6))[0]
        for controller in (Compiled(done.files[0], task), done.twin)
    )
    assert torch.equal(found, wanted) and len(found.unique()) > 2


@needs_gcc
@pytest.mark.skipif(platform.machine() not in ("x86_64", "aarch64"), reason="needs a flag of gcc")
def test_the_command_scores_the_twin_of_a_step_that_needs_no_float(tmp_path, capsys):
    task = decay_task(duration=0.2)
    file = dbctrl.save_policy(tmp_path, lively("recurrent", task), task)
    options = ["--bits", "6", "--train", "2", "--trajectories", "50"]
    main(["export", str(file), "--out", str(tmp_path / "policy.c"), *options])
    twin = IntegerPolicy(dbctrl.load_policy(tmp_path / "policy_6_bits.safetensors"), 6)
    result = dbctrl.score(task, twin, 50)
    assert f"6 bits  {estimate(result.hold, result.hold_error)}" in capsys.readouterr().out
    sources = [tmp_path / "policy.c", tmp_path / "policy_check.c"]
    gcc("-DPOLICY_NO_FLOAT", "-mgeneral-regs-only", *sources, "-o", tmp_path / "check")
    assert subprocess.check_output([tmp_path / "check"]).startswith(b"passed")


def test_training_at_a_word_length_improves_that_very_step():
    task = decay_task(duration=0.2)
    policy = lively("recurrent", task)
    before = policy.head.weight.clone()
    trained = train_integers(policy, 6, task, steps=30)
    twins = [IntegerPolicy(one, 6, task) for one in (policy, trained)]
    first, second = map(Descent(task, seed=1).validation_loss, twins)
    assert second < first - 0.01
    assert all(map(torch.equal, twins[0].ranges, twins[1].ranges))
    assert torch.equal(before, policy.head.weight)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bell_steer", "qubit_prep"])
def test_short_words_keep_the_shipped_policies_holds(name):
    policy = dbctrl.load_policy(name)
    exact, long, short = (
        dbctrl.score(policy.task, controller, 300, 1).hold
        for controller in (policy, IntegerPolicy(policy, 16), IntegerPolicy(policy, 8))
    )
    assert long == pytest.approx(exact, rel=0.03)
    assert short == pytest.approx(exact, rel=0.1)
