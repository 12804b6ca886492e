"""Bad descriptions are refused early, by name, and only ever with our own error."""

import copy
import random
import re
import subprocess
import sys
import warnings

import pytest

from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.tasks.language.files import find_task, read_task_file
from dbctrl.tasks.language.schema import check_spec, override, parameter_values
from dbctrl.tasks.spec import build_task

BELL = read_task_file(find_task("bell_steer"))
FUZZ_ROUNDS = 500


def test_checks_need_no_torch():
    program = (
        "import sys; from dbctrl.tasks.language import files, schema;"
        "schema.check_spec(files.read_task_file(files.find_task('heisenberg_ground')));"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"delay": 0.015},
            "task.delay=0.015 is not a whole number of periods (task.period=0.01); "
            "use 0.01 or 0.02",
        ),
        ({"duration": 0.004}, "(task.period=0.01); use 0.01"),
        ({"period": 2e-8}, "give both in the same unit"),
        ({"period": 0}, "task.period=0 is out of range; use a positive number"),
        ({"period": None}, "task.period is missing"),
        ({"efficiency": 1.2}, "task.efficiency=1.2 is out of range; use a value from 0 to 1"),
        ({"efficiency": True}, "give a number"),
        ({"efficiency": float("nan")}, "no finite value"),
        ({"rate": -3}, "task.rate=-3 is out of range; use a rate of at least 0"),
        ({"alpha": 1.2}, "with alpha=1.2, sqrt(-0.2) has no finite value"),
        ({"limit": -1}, "task.limit=-1 is out of range"),
        ({"limit": [1, 2]}, "give one, or 15"),
        ({"efficency": 0.9}, "did you mean efficiency?"),
        ({"Delay": 0.1}, "did you mean delay?"),
        ({"alpah": 0.5}, "did you mean alpha?"),
        ({"foo": 1}, "task.foo is not a key, and no expression uses it"),
        ({"foo": "bar", "bar": "foo"}, "task.foo is not a key"),
        ({"detuning": 1, "hamiltonian": "detunig*ZI"}, "an expression has detunig"),
        ({"k": 1, "hamiltonian": "sum(Z[k] for k in 1..2)"}, "both its variable and the key"),
        ({"x": 1, "hamiltonian": "x*ZI"}, "x is built in"),
        ({"channels.parity.rat": 1}, "task.channels.parity.rat is not a key; did you mean rate?"),
        (
            {"channels.party.rate": 1},
            "task.channels.party is not in the task; did you mean parity?",
        ),
        ({"channels.parity.heterodyne": "maybe"}, "use true or false"),
        ({"channels.parity.efficiency": "cos(t)^2"}, "only task.hamiltonian may"),
        ({"channels.parity.efficiency": 1, "channels.phase.efficiency": 1}, "has no effect"),
        ({"controls": [{"operator": "XI", "limit": 1}]}, "task.limit=30: it has no effect"),
        ({"delay.value": 1}, "delay.value is not in the task"),
        ({"hamiltonian": "sm1"}, "not Hermitian"),
        ({"hamiltonian": "step(t - 7.9)*sm1"}, "not Hermitian"),
        ({"hamiltonian": "log(t - 1)*XI"}, "not always finite"),
        ({"hamiltonian": [[1, 0], [0, 1]]}, "2×2 matrix, but task.subsystems has dimension 4"),
        ({"hamiltonian": ["XI", "ZI"]}, "write terms as one sum"),
        ({"controls": ["i*XI"]}, "task.controls.0='i*XI': it is not Hermitian"),
        ({"controls": "locl"}, "use all, local"),
        ({"start": "|00> + |11>"}, "norm 1.41421, not 1; write it as unit"),
        ({"start": "mixed + ZI"}, "eigenvalue -0.75"),
        ({"target": "mixed"}, "it is mixed"),
        ({"target": None}, "no objective"),
        ({"subsystems": 10**9}, "dimension exceeds 16,384"),
        ({"subsystems": [2, 1]}, "two or more levels"),
        ({"T1": 1, "T2": 3}, "exceeds twice task.T1; use at most 2"),
        ({"T1": 0}, "use a positive time"),
        ({"T1": [1]}, "one for each subsystem"),
        ({"spread.rat.normal": 1}, "did you mean rate?"),
        ({"spread.rate": 1}, "{normal: standard deviation}"),
        ({"spread.rate.norml": 1}, "did you mean normal?"),
        ({"spread.alpha.normal": 0.1}, "task.spread.alpha has no effect"),
        ({"spread.rate.normal": 1, "controls": ["rate*XI"]}, "enters task.controls.0"),
        ({"spread.rate.normal": 1, "hamiltonian": "rate*cos(t)*XI"}, "a term that depends on t"),
        ({"spread.rate.normal": 1, "start": "unit(|00> + rate*|11>)"}, "enters task.start"),
        ({"format": 4, "novelty": 1}, "this dbctrl reads formats 1 to 3; upgrade it"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        check_spec(override(BELL, changes))


def test_a_misspelt_required_key_is_named_before_it_is_missed():
    spec = {key.replace("period", "perod"): value for key, value in BELL.items()}
    with pytest.raises(InputError, match="task.perod .* did you mean period"):
        check_spec(spec)


def test_override_copies_reaches_into_sections_and_drops_what_it_orphans():
    before = copy.deepcopy(BELL)
    changes = {
        "target": "|00>",
        "task.rate": "1/2",
        "controls": ["XI", "IX"],
        "controls.1.limit": 2,
    }
    spec = override(BELL, changes)
    assert before == BELL
    assert parameter_values(spec) == {"rate": 0.5, "efficiency": 0.7}
    assert build_task(spec).limits.tolist() == [30, 2]


words = str.split
WORDS = words(
    "0 1 2 0.5 1e300 1e-320 3i t pi i X1 Z2 XY X a1 N2 x[2] sm1 I |00> <01| |+> |1,0> mixed alpha "
    "rate period hamiltonian target limit efficiency k f T1"
)
FUNCTIONS = words("sqrt exp log step dag unit ground abs imag sum tensor product f comm on mod max")
JUNK = [*"()[]|<>,'^*-.#\"\\\x00²é ", "..", "->", " for k in 1..2", "h.npy"]
KEYS = words(
    "hamiltonian hamiltonian hamiltonian observable start target alpha rate f efficiency period "
    "delay duration limit subsystems controls channels channels.parity channels.parity.operator "
    "channels.parity.rate channels.parity.phase T1 T2 spread spread.rate spread.rate.normal "
    "truncations truncations.top name format training power_cost detector_bandwidth"
)


def random_expression(rng, depth=3):
    choice = rng.random()
    if depth == 0 or choice < 0.25:
        return rng.choice(WORDS)
    left, right = (random_expression(rng, depth - 1) for _ in range(2))
    if choice < 0.65:
        return f"({left}){rng.choice('++-**/^')}{right}"
    if choice < 0.95:
        arguments = rng.choice([left, left, f"{left}, {right}", f"{left} for k in 1..2"])
        return f"{rng.choice(FUNCTIONS)}({arguments})"
    return left + rng.choice(JUNK) + right


def random_value(rng, depth=2):
    choice = rng.random()
    if choice < 0.6 or depth == 0:
        return random_expression(rng, rng.randrange(4))
    if choice < 0.75:
        return rng.choice([None, True, 0, 2, -1, 0.5, 10**400, float("inf"), "", "k -> k", [], {}])
    items = [random_value(rng, depth - 1) for _ in range(2)]
    names = [
        ("shape", "entries"),
        ("step", "values"),
        ("operator", "limit"),
        ("normal",),
        ("q", ""),
    ]
    return items if choice < 0.87 else dict(zip(rng.choice(names), items, strict=False))


def test_random_descriptions_build_or_raise_our_own_error():
    rng, built = random.Random(0), 0
    base = BELL | {"controls": ["XI"], "f": "k -> 2*k", "hamiltonian": "f(1)*ZI"}
    for _ in range(FUZZ_ROUNDS):
        changes = {rng.choice(KEYS): random_value(rng) for _ in range(rng.choice([1, 1, 2]))}
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", DbctrlWarning)
            try:
                build_task(override(base, changes))
                built += 1
            except InputError:
                pass
    assert 0.05 < built / FUZZ_ROUNDS < 0.95
