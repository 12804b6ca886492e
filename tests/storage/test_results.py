import json
import math
from pathlib import Path

import pytest

import dbctrl
from dbctrl.evaluation.tables import comparison_table
from dbctrl.storage.results import read_results, write_results

FIXTURE = Path(__file__).parents[1] / "fixtures" / "results_format_1.json"
TEXT = FIXTURE.read_text(encoding="utf-8")


def test_format_1_stays_readable():
    results = read_results(FIXTURE)
    assert results["format_version"] == 1
    assert results["controllers"]["learned"]["hold"] == 0.7550623989053817
    assert list(results["controllers"]) == ["learned", "learned, 12 bits", "none", "causal"]
    assert [point["values"] for point in results["sweep"]] == [{"delay": 0}, {"delay": 0.02}]
    assert results["verdict"][0] in comparison_table(results)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows_reads_the_same(encoding, tmp_path):
    (tmp_path / "results.json").write_text(TEXT, encoding=encoding, newline="\r\n")
    assert read_results(tmp_path) == read_results(FIXTURE)


def test_a_score_that_is_not_finite_survives_strict_json(tmp_path):
    results = read_results(FIXTURE)
    results["controllers"]["none"]["hold"] = math.inf
    path = write_results(tmp_path / "results.json", results)
    assert json.loads(path.read_bytes())["controllers"]["none"]["hold"] is None
    assert math.isnan(read_results(path)["controllers"]["none"]["hold"])


def changed(**fields):
    return json.dumps({**json.loads(TEXT), **fields})


BAD = {
    "cut": (TEXT[: len(TEXT) // 2], "truncated"),
    "cut early": (TEXT[:9], "truncated"),
    "empty": ("", "truncated"),
    "other JSON": ('{"accuracy": 0.9}', "not a dbctrl results file"),
    "list": ("[1, 2]", "not a dbctrl results file"),
    "page": ("<!doctype html>", "not a dbctrl results file"),
    "binary": ("\x01\x02\x03" * 9, "not a dbctrl results file"),
    "deep": ("[" * 100_000, "not a dbctrl results file"),
    "newer": (changed(format_version=2, controllers=7), "format 2.*newer.*upgrade"),
    "key": (TEXT.replace('"hold_error"', '"error"'), "long_run.hold_error is missing"),
    "type": (changed(times=["soon"]), r"times\[0\] should be of type float"),
    "length": (changed(times=[1.0]), "not one value for each time"),
    "no policy": (changed(controllers={}), "needs 'learned'"),
}


@pytest.mark.parametrize(("text", "message"), BAD.values(), ids=BAD)
def test_a_bad_file_is_called_what_it_is(text, message, tmp_path):
    (tmp_path / "results.json").write_text(text, encoding="utf-8")
    with pytest.raises(dbctrl.InputError, match=message):
        read_results(tmp_path)
