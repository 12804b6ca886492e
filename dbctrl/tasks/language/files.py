"""Task files: YAML as people write and save it. Only `load_task` imports torch."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError
from dbctrl.resources import conf_folder
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.schema import override, plain_spec
from dbctrl.text import read_text

if TYPE_CHECKING:
    from dbctrl.tasks.task import Task

MAX_FILE_BYTES = 2**24
_ALIAS_ALLOWANCE, _ALIAS_GROWTH = 20_000, 20  # values in all, and more for each one written
_MULTIPLIED = "its aliases multiply"
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u3000": " ", "\u200b": ""})
_CURLY_QUOTES = re.compile(
    r'(?m)^([^\'"\n]*?(?:: |- |\[))[“„‘]([^“„‘”"\n]*)[”“’](?= *(?:$|[,}\]#]))'
)
# YAML 1.2's plain values. PyYAML's own are 1.1's, where 1e-3 is text, 010 is 8 and `on` is true.
_PLAIN = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]{1,18}",
    "float": r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|\.(inf|Inf|INF))",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """Weighs each node as it would be with its aliases written out, before any of them is."""

    yaml_implicit_resolvers: dict[str, Any] = {}

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._weights: dict[yaml.Node, int] = {}
        self._heaviest = _ALIAS_ALLOWANCE

    def compose_node(self, parent: yaml.Node | None, index: yaml.Node | int | None) -> yaml.Node:
        is_alias = self.check_event(yaml.AliasEvent)
        node = super().compose_node(parent, index)
        if isinstance(node, yaml.ScalarNode):
            self._weights[node] = 1 + len(node.value) // 10
            self._heaviest += 0 if is_alias else _ALIAS_GROWTH + self._weights[node]
        if is_alias or isinstance(node, yaml.ScalarNode):
            return node
        children = node.value
        if isinstance(node, yaml.MappingNode):
            _require_distinct([key for key, _ in node.value])
            children = [child for pair in node.value for child in pair]
        # A child with no weight yet is an alias of a node that holds it.
        self._weights[node] = 1 + sum(self._weights.get(c, self._heaviest) for c in children)
        if self._weights[node] > self._heaviest:
            raise yaml.MarkedYAMLError(problem=_MULTIPLIED, problem_mark=node.start_mark)
        return node


def _require_distinct(names: list[yaml.Node]) -> None:
    earlier = set()
    for name in names:
        if isinstance(name, yaml.ScalarNode):
            if name.value in earlier:
                problem = f"{name.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=name.start_mark)
            earlier.add(name.value)


class _Dumper(yaml.SafeDumper):
    """Quotes any text that either version of YAML would read as something else."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        delicate = not text.isprintable() or set(text) & set("“„‘")  # `_retyped` must pass them
        return self.represent_scalar("tag:yaml.org,2002:str", text, '"' if delicate else None)


for _tag, _pattern in _PLAIN.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)
_Dumper.add_representer(str, _Dumper.represent_text)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def load_task(source: str | Path | Mapping[str, Any], /, **overrides: Any) -> "Task":
    """A built-in task by name, a YAML file, or a mapping with a file's keys.

    In a mapping, operators and states may also be arrays, tensors or QuTiP objects.
    `trust=True` lets the task's `rules` name classes of your own, to be imported.

    Example:
        >>> task = dbctrl.load_task("bell_steer", efficiency=0.95, alpha=0.5, controls="local")
    """
    from dbctrl.tasks.spec import build_task

    spec = source if isinstance(source, Mapping) else read_task_file(find_task(source))
    # A parameter of that name has a number as its value.
    trust = overrides.pop("trust") if isinstance(overrides.get("trust"), bool) else False
    return build_task(override(spec, overrides), Path(), trust)


def find_task(source: str | Path) -> Path:
    """The file of a built-in task, or else `source` itself."""
    built_in = {path.stem: path for path in sorted((conf_folder() / "task").glob("*.yaml"))}
    if isinstance(source, str) and source in built_in:
        return built_in[source]
    path = Path(source)
    if not path.suffix and len(path.parts) < 2 and not os.path.isfile(path):
        remedy = keys.suggestion(source, built_in, f"use {', '.join(built_in)} or a YAML file")
        raise InputError(f"there is no task {str(source)!r}; {remedy}")
    return path


def read_task_file(path: str | Path) -> dict[str, Any]:
    """The description in a file, with the .npy files that it names read into it.

    Its name defaults to the file's. It is checked when it is built, after any overrides.
    """
    path = Path(path).expanduser()
    text = _retyped(read_text(path, max_bytes=MAX_FILE_BYTES))
    try:
        documents = [item for item in yaml.load_all(text, _Loader) if item is not None]
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path}{_explain(error, text)}") from None
    except RecursionError:
        raise InputError(f"{path} is too deeply nested; simplify it") from None
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise InputError(f"{path} does not hold one task; write it as lines of `key: value`")
    spec = plain_spec(documents[0], path.parent)
    return spec if spec.get("name") is not None else spec | {"name": path.stem}


def _retyped(text: str) -> str:
    """Undo what word processors and web pages do to spaces and quotes.

    A tab that indents stays, to be refused, since its width is unknown.
    """
    lines = []
    for line in text.translate(_SPACES).split("\n"):
        content = line.lstrip(" \t")
        indent = line[: len(line) - len(content)] if content[:1] not in ("", "#") else ""
        lines.append(indent + content.replace("\t", " "))
    return _CURLY_QUOTES.sub(r'\1"\2"', "\n".join(lines))


def _explain(error: Exception, text: str) -> str:
    mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
    if mark is None:
        return f" is not valid YAML ({' '.join(str(error).split())}); remove what it names"
    if problem == _MULTIPLIED:
        return (
            f", line {mark.line + 1}, is too large or too deeply nested once its aliases (*name) "
            "are written out; define the value as a parameter, and use its name"
        )
    line = "".join(text.split("\n")[mark.line : mark.line + 1])
    remedy = "check its indentation, colons and brackets"
    if "\t" in line:
        remedy = "use spaces in place of tabs"
    elif line.startswith("```"):
        remedy = "remove the ``` lines, which belong to Markdown"
    elif str(problem).endswith("twice"):
        remedy = "keep one"
    elif "|" in line or ("[" in line and "{" in line):
        remedy = 'put an expression with a ket or a [site] in straight double quotes, as "|01>"'
    return f", line {mark.line + 1}, is not valid YAML ({problem}); {remedy}"


def write_task_file(path: str | Path, spec: Mapping[str, Any]) -> Path:
    spec = keys.with_format(plain_spec(spec))
    text = yaml.dump(
        spec,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=100,
    )
    return write_atomically(path, text.translate({code: f"\\u{code:04x}" for code in _SPACES}))
