"""`dbctrl filter` and `dbctrl fit` on records that QuTiP generated."""

from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import scipy.signal

import dbctrl
from dbctrl.cli.main import main
from dbctrl.tasks.language.schema import parameter_values
from support.browser import inspect_pages
from support.qutip_records import DEVICE, DT, PERIODS, TRUTH, as_table, experiment

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

TRUE_TASK = ["--task", "device.yaml", *(f"task.{name}={value}" for name, value in TRUTH.items())]


@pytest.fixture(autouse=True)
def laboratory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("device.yaml").write_text(DEVICE)
    Path("lab.csv").write_text(as_table(*experiment()[:2]), encoding="utf-8")


def test_fit_recovers_the_truth_within_three_standard_errors(capsys):
    arguments = ["--amplitudes", "pulse", "--parameters", ",".join(TRUTH), "--out", "my qubit.yaml"]
    main(["fit", "lab.csv", "--task", "device.yaml", *arguments])
    printed = capsys.readouterr().out
    rows = {line.split()[0]: line.split() for line in printed.splitlines() if line}
    fitted = parameter_values(dbctrl.load_task("my qubit.yaml").spec)
    for name, truth in TRUTH.items():
        _, value, _, error, *_ = rows[name]
        assert fitted[name] == pytest.approx(float(value), abs=float(error) / 10)
        assert abs(fitted[name] - truth) < 3 * float(error) < 0.45 * truth
    assert "dbctrl train '+task=my qubit.yaml'" in printed
    assert " ± " in Path("my qubit.yaml").read_text(encoding="utf-8")


def test_filter_follows_qutips_states():
    main(["filter", "lab.csv", *TRUE_TASK, "--amplitudes", "pulse", "--out", "seen"])
    with np.load("seen/states.npz") as file:
        states, expect, names = file["states"], file["expect"], file["observables"].tolist()
        np.testing.assert_allclose(file["times"], np.arange(PERIODS + 1) * DT)
    _, amplitudes, truth, fine = experiment()
    np.savez("fine.npz", records=fine, amplitudes=amplitudes.repeat(4, 0), dt=DT / 4)
    main(["filter", "fine.npz", *TRUE_TASK, "--save-every", "4", "--out", "fine"])

    def distance(found):
        return np.linalg.norm(found - truth, axis=(2, 3)).mean()

    # A sample hides the noise within its period, which costs an error of first order in Δ.
    assert distance(states) / distance(np.load("fine/states.npz")["states"]) > 3
    assert distance(states) < distance(truth.mean(0)) / 10
    np.testing.assert_allclose(
        expect[..., names.index("X")], 2 * states[..., 0, 1].real, atol=1e-12
    )
    assert matplotlib.image.imread("seen/states.png").std() > 0.05


def test_currents_in_volts_with_a_file_of_amplitudes_give_the_same_states():
    increments, amplitudes = experiment()[:2]
    np.save("volts.npy", 0.2 * increments / DT - 1.5)
    np.savetxt("pulse.txt", amplitudes)
    common = [*TRUE_TASK[2:], "+task=device.yaml", "--save-every", "50", "--observable", "|1><1|"]
    main(["filter", "lab.csv", *common, "--amplitudes", "3", "--out", "a"])
    calibration = ["--currents", "--gain", "0.2", "--offset", "-1.5"]
    main(["filter", "volts.npy", *common, *calibration, "--amplitudes", "pulse.txt"])
    (other,) = Path("runs/filter").glob("*/states.npz")
    with np.load("a/states.npz") as first, np.load(other) as second:
        assert first["states"].shape[1] == 3
        np.testing.assert_allclose(first["states"], second["states"], atol=1e-10)
        np.testing.assert_allclose(first["expect"][..., 0], first["states"][..., 1, 1].real)


def test_negative_calibrations_and_the_files_of_a_shell_pattern_are_read_in_order():
    increments = experiment().increments[:11, :, 0]
    for shot, record in enumerate(increments):
        np.save(f"shot_{shot}.npy", -2e-3 * record - 1)
    np.save("all.npy", np.stack([-increments - 1, 2 * increments + 2]))
    files = sorted(path.name for path in Path().glob("shot_*"))
    main(["filter", *files, *TRUE_TASK, "--gain", "-2e-3", "--offset", "-1", "--out", "a"])
    twice = ["task.channels=[rate*Z,Z]", "--axes", "channel,shot,time", "--out", "b"]
    main(["filter", "all.npy", *TRUE_TASK, "--gain", "-1,2", "--offset", "-1,2", *twice])
    task = dbctrl.load_task("device.yaml", **TRUTH)
    wanted = dbctrl.replay(task.system, task.start, increments[..., None], DT).log_likelihood
    np.testing.assert_allclose(np.load("a/states.npz")["log_likelihood"], wanted, rtol=1e-4)
    assert np.load("b/states.npz")["states"].shape[0] == 11


def test_constant_amplitudes_with_no_header_are_not_taken_for_trajectory_labels(capsys):
    np.savetxt("pulse.txt", np.tile([1, 0], (PERIODS, 1)))
    arguments = ["task.controls=[X,Y]", "--channels", "signal", "--amplitudes", "pulse.txt"]
    main(["filter", "lab.csv", *TRUE_TASK, *arguments, "--save-every", "100"])
    assert "2 columns of amplitudes" in capsys.readouterr().out


def test_a_warning_names_the_option_and_a_name_stays_text_in_the_plot():
    rows = "".join(f"{float(sample) / DT}\n" for sample in experiment().increments[0, :, 0])
    Path("currents.csv").write_text("$\\nonsense{$\n" + rows)
    with pytest.warns(dbctrl.DbctrlWarning) as caught:
        main(["filter", "currents.csv", *TRUE_TASK, "--out", "seen"])
    assert str(caught[0].message).endswith("pass --currents")
    assert Path("seen/states.png").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("filter lab.csv", "--task device.yaml"),
        ("filter absent.csv --task device.yaml", "absent.csv"),
        ("filter lab.csv --task device.yaml", "row 1, has 2 channels"),
        ("filter lab.csv --task device.yaml task.rate=1,2", "several values"),
        ("filter lab.csv --task device.yaml --amplitudes nothing", "'pulse'"),
        ("filter lab.csv --task device.yaml --channels signal --dt 20", "--time-scale 1000"),
        ("filter lab.csv --task device.yaml --out lab.csv", "choose another --out"),
        ("fit lab.csv --task device.yaml", "--parameters rate,detuning,drive,efficiency"),
        ("fit lab.csv --task device.yaml --parameters detunning", "did you mean detuning"),
        ("fit lab.csv --task device.yaml --parameters rate --out device.yaml", "--force"),
        ("fit lab.csv --task device.yaml --parameters rate --out lab.csv --force", "no YAML file"),
    ],
)
def test_a_bad_command_says_what_to_do_and_writes_nothing(command, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["device.yaml", "lab.csv"]


def test_raw_voltages_are_fitted_and_filtered_with_a_page_each(capsys, tmp_path):
    name, starts = "<b>I</b> $x$", np.arange(60) % 2
    lab = dbctrl.load_task("device.yaml", efficiency=0.7, drive=1)
    y = dbctrl.simulate(lab.system, np.eye(2)[starts], 1.0, DT, seed=0, substeps=4).records
    volts = 0.1 - 2e-3 * scipy.signal.lfilter([1], [1, -0.5], y.numpy(), 1)
    Path("volts.csv").write_text(
        as_table(volts, np.zeros((50, 1))).replace("signal", name), "utf-8"
    )
    Path("starts.txt").write_text("start\n" + "0\n|1>\n" * 30)
    common = ["volts.csv", "--channels", "2", "--start", "starts.txt"]
    main(
        ["fit", *common, "+task=device.yaml", "task.drive=1", "--parameters", "efficiency,detector"]
    )
    assert "passes every test" in capsys.readouterr().out
    main(["filter", *common, "--task", "fitted.yaml", "--observable", "Z", "--out", "good"])
    truth = dbctrl.replay(lab.system, np.eye(2)[starts], y, DT, [dbctrl.pauli("Z")]).expect
    assert np.abs(np.load("good/states.npz")["expect"] - truth.numpy()).mean() < 0.05
    main(["filter", *common, "--task", "fitted.yaml", "task.detector.memory=[]", "--out", "bad"])
    assert "autocorrelation of 0.5" in capsys.readouterr().out

    views = [(tmp_path / "fitted.html", 1200), (tmp_path / "bad/checks.html", 380)]
    fitted, spoilt = inspect_pages(views, tmp_path)
    assert fitted["sections"] == ["verdict", "values", "record", "tests"]
    assert "detector.gain[0, 0]" in fitted["text"] and "autocorrelation of 0.5" in spoilt["text"]
    for page in (fitted, spoilt):
        assert name in page["text"] and "b" not in page["tags"] and not page["overflows"]
        assert len(page["image_widths"]) == 3 and all(page["image_widths"])
