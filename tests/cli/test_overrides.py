"""Where Hydra's grammar meets the expressions of a task."""

import shlex

import pytest

from dbctrl import InputError
from dbctrl.cli.evaluate import parse_changes
from dbctrl.cli.overrides import command_of, parse, to_hydra, value_of

VALUES = {
    "cos(0.3)": "cos(0.3)",
    "0.5": 0.5,
    "(X + Z)/2": "(X + Z)/2",
    "X + Z": "X + Z",
    "max(1, min(2,3))": "max(1, min(2,3))",
    "X[1]*X[2]": "X[1]*X[2]",
    "a'": "a'",
    "a'*a": "a'*a",
    "a†a": "a†a",
    "2^3": "2^3",
    "|1,12>": "|1,12>",
    "|+->": "|+->",
    "|0,1⟩⟨1,0|": "|0,1⟩⟨1,0|",
    "|0><0|": "|0><0|",
    "<0,1|X1|1,1>": "<0,1|X1|1,1>",
    "<0,1|1,1>": "<0,1|1,1>",
    "j, k -> X[j]*X[k]": "j, k -> X[j]*X[k]",
    "k -> X[k]": "k -> X[k]",
    "sum(Z[k] for k in 1..n)": "sum(Z[k] for k in 1..n)",
    "'max(1,2)'": "max(1,2)",
    "'1'": "1",
    "null": None,
    "[X,Y]": ["X", "Y"],
    "[X[1], a', |0,1>, 2]": ["X[1]", "a'", "|0,1>", 2],
    "[[0,sqrt(2)],[1,-i]]": [[0, "sqrt(2)"], [1, "-i"]],
    "{operator: (X - i*Y)/2, rate: 2}": {"operator": "(X - i*Y)/2", "rate": 2},
    "{u: {range: [0, max(1,pi)]}}": {"u": {"range": [0, "max(1,pi)"]}},
}


def swept(typed):
    return [value_of(text) for text in parse(to_hydra(typed, True)).sweep_string_iterator()]


@pytest.mark.parametrize("text, value", VALUES.items())
def test_a_value_is_itself_alone_in_a_sweep_and_in_the_recorded_command(text, value):
    line = to_hydra(f"task.x={text}", sweep=False)
    assert parse(line).value() == value and parse_changes([f"task.x={text}"]) == ({"x": value}, {})
    (again,) = shlex.split(command_of([line]))[2:]
    assert parse(to_hydra(again, sweep=False)).value() == value
    assert swept(f"task.x={text},cos(1), {text}") == [value, "cos(1)", value]
    assert value is None or swept(f"task.x=choice({text},{text})") == [value, value]
    with pytest.raises(InputError, match="add --multirun"):
        to_hydra(f"task.x={text},cos(1)", sweep=False)


def test_all_values_in_one_sweep():
    typed = f"task.x={','.join(VALUES)}"
    assert swept(typed) == parse_changes([typed])[1]["x"] == list(VALUES.values())


def test_a_sweep_is_spelt_out_once():
    assert swept("task.x=range(0,2),pi/2,sqrt(2)") == [0, 1, "pi/2", "sqrt(2)"]
    line = to_hydra("seed=shuffle(range(0,20))", sweep=True)
    order = list(parse(line).sweep_iterator())
    assert order == list(parse(line).sweep_iterator()) != sorted(order) == list(range(20))


@pytest.mark.parametrize(
    "text, message",
    [
        ("range(0,pi,pi/4)", "plain numbers"),
        ("cos(1,cos(2)", "close each bracket"),
        ("range(0,1000000000)", "too many"),
        ("interval(0,1)", "does not list"),
    ],
)
def test_what_is_no_sweep_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        to_hydra(f"task.x={text}", sweep=True)


def test_names_and_files_keep_their_commas_and_brackets(tmp_path):
    assert parse(to_hydra("task.name=mine (2), :)", sweep=False)).value() == "mine (2), :)"
    (file := tmp_path / "a, b (1).yaml").touch()
    for key in ("+task", "task.h"):
        assert parse(to_hydra(f"{key}={file}", sweep=True)).value() == str(file)
    assert swept("+task=a (1).yaml,é.yaml") == ["a (1).yaml", "é.yaml"]
