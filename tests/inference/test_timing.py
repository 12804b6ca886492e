"""Fitting and testing a loop's delay and a log's shift, on a device that NumPy simulates."""

import shlex

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl import DbctrlWarning, InputError, check_model, fit
from dbctrl.cli.main import main
from support.transmon import MODEL, Transmon

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

TRUE = {"rate": 2.0, "detuning": 1.0, "strength": 0.9}


class Lively(dbctrl.Controller):
    def forward(self, samples, memory):
        return torch.cat([4 + 20 * samples, 6 - 20 * samples], 2), memory


def model(**changes):
    return dbctrl.load_task(MODEL, **TRUE | {"duration": 2} | changes)


def shots(controller=None, **device):
    return Transmon(rate=2, periods=40, **device).run(controller or Lively(), 500)[:2]


def logged(applied, early):
    return applied[:, np.clip(np.arange(40) + early, 0, 39)]


@pytest.mark.parametrize("late", [pytest.param(0, marks=pytest.mark.slow), 9])
def test_the_policy_that_ran_tells_the_delay_with_no_log(late):
    guesses = {"efficiency": 0.8, "delay": None}
    found = fit(model(), shots(late=late)[0], guesses, policy=Lively())
    assert found.values["delay"] == found.task.delay == pytest.approx(0.05 * late)
    assert found.errors["delay"] < 0.01 and f"({late} periods)" in found.table()
    assert abs(found.values["efficiency"] - 0.5) < 3 * found.errors["efficiency"]


def test_the_policy_gives_the_amplitudes_that_the_device_applied():
    records, applied = shots()
    found = fit(model(delay=0.15), records, ["rate"], policy=Lively())
    np.testing.assert_allclose(found.replay(records).amplitudes, applied, atol=1e-5)
    np.testing.assert_allclose(
        found.replay(records[:9], policy=Lively()).amplitudes, applied[:9], atol=1e-5
    )


def test_hardware_may_hold_back_the_amplitudes_and_not_the_samples():
    with pytest.warns(DbctrlWarning, match="idle for the first 3 periods"):
        found = fit(model(), shots(late=0, held=3)[0], ["delay"], policy=Lively())
    assert found.values == {"delay": 0.15} and not found.check.findings


@pytest.mark.parametrize(
    "early, policy", [(1, None), (-1, Lively()), pytest.param(4, None, marks=pytest.mark.slow)]
)
def test_a_log_tells_its_shift_and_the_delay(early, policy):
    records, applied = shots()
    given = {"amplitudes": logged(applied, early), "policy": policy}
    found = fit(model(), records, ["shift", "delay"], **given)
    assert found.values == pytest.approx({"shift": 0.05 * early, "delay": 0.15})
    assert (
        fit(model(delay=0.15), records, ["shift"], **given).values["shift"] == found.values["shift"]
    )


def test_a_drive_with_no_feedback_tells_its_shift_but_no_delay():
    class Random(dbctrl.Controller):
        def forward(self, samples, memory):
            return 8 * torch.randn(len(samples), 1, 2), memory

    torch.manual_seed(0)
    records, applied = shots(Random())
    found = fit(model(), records, ["shift"], amplitudes=logged(applied, 1))
    assert found.values["shift"] == 0.05
    with pytest.raises(InputError, match="tell no delay"):
        fit(model(), records, ["delay"], amplitudes=applied)


def test_the_tests_of_a_model_notice_a_delay_and_a_shift():
    (records, applied), right = shots(), model(delay=0.15)
    assert not check_model(right, records, policy=Lively()).findings
    assert not check_model(right, records, amplitudes=applied).findings
    assert "delay of 3 periods" in check_model(model(), records, policy=Lively()).findings[0]
    assert "delay of 3 periods" in check_model(model(), records, amplitudes=applied).findings[0]
    for early, words in {1: "1 period early", -2: "2 periods late"}.items():
        assert words in check_model(right, records, amplitudes=logged(applied, early)).findings[0]


def test_amplitudes_that_foresee_their_samples_are_not_taken_for_a_better_fit():
    class Echo(dbctrl.Controller):
        def forward(self, samples, memory):
            return torch.cat([0 * samples, 3 - 40 * samples], 2), memory

    records, applied = shots(Echo(), late=0, detuning=0)
    task = model(delay=0, detuning=0)
    assert not check_model(task, records, amplitudes=applied).findings
    assert fit(task, records, ["shift"], amplitudes=logged(applied, 1)).values == {"shift": 0.05}


@pytest.mark.slow
def test_the_delay_of_raw_samples_is_fitted_with_their_detector():
    class OnVolts(Lively):
        def forward(self, samples, memory):
            return super().forward(samples / -0.02, memory)

    found = fit(model(), -0.02 * shots()[0], ["detector", "delay"], policy=OnVolts())
    assert found.task.delay == 0.15
    assert abs(found.detector.gain + 0.02) < 3 * found.detector_errors["gain"]


def test_what_cannot_be_timed_is_refused():
    records = shots()[0]
    with pytest.raises(InputError, match="pass the policy that ran"):
        fit(model(), records, ["delay"])
    with pytest.raises(InputError, match="shift is that of logged amplitudes"):
        fit(model(), records, ["shift"], policy=Lively())
    with pytest.raises(InputError, match="ran 30 shots, but the records hold 500"):
        fit(model(), records, ["delay"], policy=[(Lively(), 10), (Lively(), 20)])


def test_the_command_fits_the_delay_of_a_saved_policy(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    policy = dbctrl.make_policy(model(), "recurrent", hidden=4)
    policy.head.weight.data.normal_()
    dbctrl.save_policy("p.safetensors", policy, model())
    np.savez("lab.npz", records=shots(policy)[0])
    (tmp_path / "device.yaml").write_text(str(MODEL | TRUE))
    main(shlex.split("fit lab.npz --task device.yaml --policy p.safetensors --parameters delay"))
    assert dbctrl.load_task("fitted.yaml").delay == 0.15
    main(shlex.split("filter lab.npz --task fitted.yaml --policy p.safetensors --out seen"))
    assert capsys.readouterr().out.count("passes every test") == 2
