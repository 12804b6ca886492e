import json

import pytest
from matplotlib.image import imread

from dbctrl.cli.main import main


def test_quick_run_draws_every_figure_and_keeps_earlier_results(tmp_path, capsys):
    folder = tmp_path / "my figures é"
    main(["reproduce", "--out", str(folder), "--quick"])
    printed = capsys.readouterr()
    assert "100%" in printed.err and "median infidelity" in printed.out

    text = (folder / "figures.json").read_text(encoding="utf-8")
    summary = json.loads(text)
    assert summary["quick"] and len(summary["figures"]) == 6
    for figure in summary["figures"].values():
        assert imread(folder / figure["file"]).std() > 0.05
        assert any(number["paper"] is not None for number in figure["numbers"])
    flow = summary["figures"]["1_heisenberg"]["numbers"][0]
    assert [flow["ours"], flow["exact"]] == pytest.approx([2.9882e-8] * 2, rel=1e-4)
    for number in summary["figures"]["5_collapse"]["numbers"]:
        if number["exact"] is not None:
            assert abs(number["ours"] - number["exact"]) < 4 * number["error"]

    with pytest.raises(SystemExit, match="2"):
        main(["reproduce", "--out", str(folder), "--quick"])
    assert "--replace" in capsys.readouterr().err
    assert (folder / "figures.json").read_text(encoding="utf-8") == text


@pytest.mark.parametrize(("options", "message"), [([], "is a file"), (["--seed=-1"], "seed=-1")])
def test_bad_arguments_stop_before_any_work(tmp_path, capsys, options, message):
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(SystemExit, match="2"):
        main(["reproduce", "--out", str(tmp_path / "notes"), *options])
    assert message in capsys.readouterr().err
    assert (tmp_path / "notes").read_text() == "kept"
