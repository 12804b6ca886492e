"""Refining a policy on a device that NumPy simulates."""

import json
import shlex
import time

import numpy as np
import onnxruntime
import pytest
import torch

import dbctrl
from dbctrl import DbctrlWarning, InputError, refine
from dbctrl.cli.main import main
from support.transmon import LIMIT, MODEL, Transmon

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

QUICK = {"effort": 0.005, "progress": False}
SHORT = dbctrl.load_task(MODEL, duration=1, delay=0.15, strength=0.9, rate=0.55)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class AboutY(dbctrl.Controller):
    def forward(self, samples, memory):
        return torch.cat([0 * samples, 1.5 + 3 * samples], 2), memory


class Failing(Transmon):
    def __call__(self, controller, shots):
        records = super().__call__(controller, shots)
        if len(self.asked) == 3:
            raise TimeoutError("no trigger")
        return records


def kept(folder):
    return [np.load(path)["records"] for path in sorted(folder.glob("records_*.npz"))]


def test_it_resumes_after_an_error_and_counts_the_shots_that_were_lost(tmp_path):
    device, policy = Failing(periods=20, detuning=0), dbctrl.make_policy(SHORT, "linear")
    with pytest.raises(TimeoutError, match="call refine again"):
        refine(policy, device, ["efficiency"], 200, **QUICK)
    (folder,) = (tmp_path / "runs" / "refine").iterdir()
    before = kept(folder)
    assert [len(part) for part in before] == device.asked[:2]
    done = refine(policy, device, ["efficiency"], 200, **QUICK)
    assert done.folder.resolve() == folder and done.shots == sum(device.asked) <= 200
    assert sum(map(len, kept(folder))) == done.shots - device.asked[2]
    assert np.array_equal(kept(folder)[1], before[1])
    assert (
        dbctrl.load_task(folder / "fitted.yaml").spec["efficiency"] == done.fit.values["efficiency"]
    )
    with pytest.raises(InputError, match="another policy, task or parameters"):
        refine(policy, device, ["rate"], 200, folder=folder, **QUICK)
    other = Transmon(periods=20, detuning=0)  # a finished refinement is not taken up again
    assert refine(policy, other, ["efficiency"], 20, **QUICK).folder.resolve() != folder


def test_no_gain_is_claimed_if_the_model_fails_its_tests():
    def device(controller, shots):
        return 1.3 * Transmon(periods=20, detuning=0, seed=shots)(controller, shots)

    with pytest.warns(DbctrlWarning, match="still fails its tests, so no gain can be shown"):
        done = refine(AboutY(), device, ["delay"], 100, task=SHORT, **QUICK)
    assert done.before is done.after is None and done.shots == 100


def test_what_cannot_work_is_refused_before_any_shot_or_at_the_first():
    device, policy = Transmon(), dbctrl.make_policy(SHORT, "linear")
    with pytest.raises(InputError, match="did you mean detuning"):
        refine(policy, device, ["detunning"])
    with pytest.raises(InputError, match="pass task="):
        refine(AboutY(), device, ["rate"])
    assert not device.asked
    with pytest.raises(InputError, match=r"\[shots, 20, 1\]"):
        refine(policy, lambda controller, shots: np.zeros((shots, 20, 3)), ["rate"], **QUICK)


def test_the_commands_settle_a_sign_that_a_drive_about_y_leaves_open(tmp_path, capsys):
    task, device = dbctrl.load_task(SHORT.spec, duration=2), Transmon(periods=40, detuning=-2.5)
    policy = dbctrl.make_policy(task, "linear")
    policy.head.weight.data.zero_()
    policy.head.bias.data = 1.5 * torch.eye(len(policy.head.bias))[1]
    dbctrl.save_policy("first.safetensors", policy, task)
    np.save("one.npy", device(policy, 400))
    line = "refine first.safetensors one.npy --parameters detuning --folder rounds --effort 0.03"
    main(shlex.split(f"{line} --out next.c"))
    assert "the sign of detuning" in capsys.readouterr().out
    assert "policy_step" in (tmp_path / "next.c").read_text()

    records, applied, _ = device.run(dbctrl.load_policy("rounds/controller_2.safetensors"), 400)
    assert 0.5 < np.abs(applied[..., 0]).max() <= LIMIT
    np.save("two.npy", records)
    with pytest.raises(SystemExit):
        main(shlex.split("refine rounds one.npy"))
    assert "those of round 1" in capsys.readouterr().err
    main(shlex.split("refine rounds two.npy --effort 0.03"))
    assert "sign of detuning" not in capsys.readouterr().out
    assert dbctrl.load_task("rounds/fitted.yaml").spec["detuning"] < -1.5
    assert onnxruntime.InferenceSession("rounds/controller_3.onnx").get_outputs()
    assert json.loads((tmp_path / "rounds/refinement.json").read_text())["asked"] == {
        "1": 400,
        "2": 400,
    }


def drawn_device(number):
    rng = np.random.default_rng([7, number])
    return Transmon(
        rate=round(rng.uniform(0.4, 0.65), 2),
        detuning=round((-1) ** number * rng.uniform(0.3, 1.5), 2),
        strength=round(rng.uniform(0.8, 1.15), 2),
        efficiency=round(rng.uniform(0.4, 0.6), 2),
        late=int(rng.integers(1, 5)),
        seed=number,
    )


@pytest.fixture(scope="module")
def first_policy():
    return dbctrl.train(dbctrl.load_task(MODEL), progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(10))
def test_it_ends_within_4_percent_of_a_policy_trained_on_the_true_numbers(number, first_policy):
    """With -s, it prints the rows of the table in docs/laboratory.md."""
    device, names = drawn_device(number), ["rate", "detuning", "strength", "efficiency"]
    began = time.process_time()
    done = refine(first_policy, device, [*names, "delay"], 2000, progress=False)
    seconds, true = time.process_time() - began, {name: getattr(device, name) for name in names}
    best = dbctrl.train(dbctrl.load_task(MODEL, **true, delay=0.05 * device.late), progress=False)
    before, ours, theirs = (device.hold(p) for p in (first_policy, done.policy, best))
    excess, error = (100 * f(ours - theirs) / theirs.mean() for f in (np.mean, np.std))
    cells = [*true.values(), device.late, done.shots, f"{seconds:.0f}"]
    cells += [f"{hold.mean():.4f}" for hold in (before, ours, theirs)]
    print("", *cells, f"{excess:+.1f} ± {error / len(ours) ** 0.5:.1f}", "", sep=" | ")
    assert excess < 4 and sum(device.asked) <= 2000 and done.task.delay_periods == device.late
