import json

import pytest
import torch

import dbctrl
from dbctrl.cli.main import main
from dbctrl.controllers.policies import POLICIES
from dbctrl.deploy.c.export import export_c
from dbctrl.deploy.distillation import distil
from dbctrl.training.descent import Descent
from dbctrl.training.imitation import Imitation
from dbctrl.training.soap import soap_descent
from support.small_tasks import OwnNetwork, affine, decay_task, good_feedback


def test_soap_solves_a_badly_conditioned_fit():
    torch.manual_seed(0)
    x = torch.randn(64, 6) * torch.logspace(0, -2, 6) @ torch.linalg.qr(torch.randn(6, 6)).Q
    wanted, layer = torch.randn(2, 6), torch.nn.Linear(6, 2)
    factors = [torch.nan if step == 100 else 1 for step in range(301)]  # one is passed over

    def loss(step):
        return factors[step] * (layer(x) - x @ wanted.T).square().mean()

    list(soap_descent(layer, loss, 301, 0.1))
    torch.testing.assert_close(layer.weight, wanted, atol=0.02, rtol=0)


def test_a_student_comes_near_its_teacher_within_the_budget():
    task = decay_task()
    found = distil(good_feedback(task), 100, task, sizes=1, effort=0.02, trajectories=300)
    assert found.best.hidden == 4 and found.best.multiply_adds <= 100
    assert (
        found.best.score.hold < 1.1 * found.teacher.hold < 0.7 * dbctrl.score(task, None, 99).hold
    )


def test_the_teacher_is_told_the_students_amplitudes():
    task = decay_task(duration=0.2)

    class Contrary(OwnNetwork):
        def advise(self, samples, applied):
            return -applied

    imitation = Imitation(Contrary(task), Descent(task, 0))
    imitation.label(affine(task, bias=(1.0, 2.0)))
    assert imitation.labelled[0][2].flatten(0, 1).unique(dim=0).tolist() == [[-1, -2]]


def test_the_command_turns_a_filter_into_policies_that_export(tmp_path, capsys):
    task, out = decay_task(duration=0.2, detector={"gain": 3, "offset": 1}), tmp_path / "small"
    teacher = dbctrl.save_policy(tmp_path, POLICIES["filter"](task), task)
    command = ["distil", str(teacher), "--effort", "0.001", "--trajectories", "20", "--budget"]
    main([*command, "120", "--out", str(out)])
    printed = capsys.readouterr().out
    rows = json.loads((out / "score_against_cost.json").read_text())["students"]
    assert len(rows) > 1 and "(best)" in printed and "teacher" in printed
    for row in rows:
        policy = dbctrl.load_policy(out / row["file"])
        assert dbctrl.score(task, policy, 20).hold == pytest.approx(row["hold"])
    done = export_c(dbctrl.load_policy(out / rows[-1]["file"]), tmp_path / "policy.c")
    assert done.multiply_adds <= rows[-1]["multiply_adds"] <= 120
    assert dbctrl.load_policy(out).kind == "recurrent"
    assert (out / "score_against_cost.png").read_bytes().startswith(b"\x89PNG")

    for options, message in [
        (["120", "--out", str(out)], "add --force"),
        (["120", "--out", str(tmp_path), "--force"], "is no distilled policy"),
        (["5", "--out", str(tmp_path / "new")], "takes at least"),
    ]:
        with pytest.raises(SystemExit):
            main([*command, *options])
        assert message in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
