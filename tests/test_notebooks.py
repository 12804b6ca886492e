"""The notebooks run, with the smaller sizes given here, and show what their text says."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

FOLDER = Path(__file__).parents[1] / "docs" / "notebooks"
pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg")


def code_cells(name):
    cells = json.loads((FOLDER / f"{name}.ipynb").read_bytes())["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def notebook(name, **sizes):
        scope = {}
        for cell in code_cells(name):
            exec(compile("".join(cell["source"]), f"{name}, {cell['id']}", "exec"), scope)
            if "parameters" in cell["metadata"].get("tags", ()):
                assert sizes.keys() <= scope.keys()
                scope |= sizes
        return scope

    yield notebook
    plt.close("all")


def test_coming_from_qutip(run):
    found = run("from-qutip", TRAJECTORIES=200)
    final, clicks = found["run"].expect[:, -1, 0], found["clicks"]
    assert abs(final.mean() - found["mean"][-1]) < 4 * final.std() / 200**0.5
    assert abs(clicks.mean() - found["expected"]) < 4 * clicks.std() / 200**0.5
    assert found["gap"] < 0.05 and found["eta"].grad > 0
    assert found["fidelities"][0.0] > found["fidelities"][0.5]


def test_your_own_device(run):
    found = run("own-device", STEPS=2, TRAJECTORIES=16, DURATION=0.8, EFFORT=0.02)
    assert list(found["comparison"].scores) == [
        "learned",
        "none",
        "constant",
        "linear",
        "filter",
    ]
    assert found["again"].kind == "filter"


def test_from_records_to_c(run):
    found = run("records-to-c", SHOTS=150, STEPS=2, TRAJECTORIES=16, DURATION=0.4)
    for name, value in found["truth"].items():
        assert abs(found["found"].values[name] - value) < 4 * found["found"].errors[name]
    assert found["gap"] < 1e-3 < found["in_python"].abs().max()


def test_dolinar_s_receiver(run):
    found = run("dolinar", STEPS=2, TRAJECTORIES=64, PERIOD=0.1)
    score = found["score"]
    assert found["limits"]["Helstrom's bound"] - 4 * score.final_error < score.final <= 0.5


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.ipynb")))
def test_a_notebook_is_stored_with_its_outputs_and_no_warning(name):
    outputs = [output for cell in code_cells(name) for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [out for out in outputs if out.get("name") == "stderr" or "traceback" in out]
