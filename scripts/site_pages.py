"""MkDocs hooks that make a site of pages written for GitHub."""

import base64
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from pymdownx.slugs import slugify

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTSIDE = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
# Each page of the reference, with the folders whose public names it holds. The last takes the rest.
REFERENCE = {
    "records": ("Records and fits", {"records", "inference", "detection", "laboratory"}),
    "control": (
        "Control and learning",
        {"controllers", "tasks", "training", "evaluation", "storage", "deploy"},
    ),
    "geometry": ("Geometry", {"geometry"}),
    "simulation": ("Systems and simulation", set()),
}
# The public members of those classes that also have some for dbctrl's own use.
MEMBERS = {
    "System": "hamiltonian drives hamiltonian_at controls control_names operators rates "
    "efficiencies monitored record_width keeps_purity transformed",
    "Channel": "displacement controls transformed",
    "Measurement": "kraus",
    "Task": "rollout costs histories substeps floor cost_operator prefers_kets path",
    "Detector": "whiten store",
    "Fit": "table save replay",
    "ModelCheck": "verdict table",
    "Explanation": "elasticities errors removed table plot",
    **dict.fromkeys(("Control", "Gate", "Wait", "LinearLaw", "PolicyModule"), ""),
}
_CODE_OR_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\(([^):\s#]+)(#[^)]*)?\)", re.M | re.S)


def on_config(config: MkDocsConfig) -> None:
    equations = {"name": "math", "class": "equation", "format": _typeset}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [equations]
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")  # GitHub's anchors


def _typeset(source: str, *fence: str, **options: str) -> str:
    """As MathML, which browsers draw with no script and no download."""
    latex = re.sub(r"\\(begin|end)\{aligned\}", r"\\\1{split}", source)
    markup = convert(latex, display="block").replace("<mtable", '<mtable displaystyle="true"')
    return f'<div class="equation">{markup}</div>'


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages: dict[str, str | bytes] = dict(_reference())
    waiting = [*OUTSIDE, *DOCS.rglob("*.md"), *DOCS.glob("notebooks/*.ipynb")]
    while waiting:
        source = waiting.pop()
        if (place := _place(source)) not in pages:
            text = _markdown(source, pages)
            pages[place] = _relinked(text, source, waiting)
    for place, content in pages.items():
        if written := files.get_file_from_path(place):
            files.remove(written)
        files.append(File.generated(config, place, content=content))


def _reference() -> Iterator[tuple[str, str]]:
    stub = (ROOT / "dbctrl/__init__.pyi").read_text("utf-8")
    geometry = (ROOT / "dbctrl/geometry/__init__.py").read_text("utf-8")
    names = re.findall(r"^from \.(\w+)[\w.]* import (\w+)", stub, re.M)
    names += [("geometry", f"geometry.{n}") for n in re.findall(r'^    "(\w+)",', geometry, re.M)]
    for page, (title, folders) in REFERENCE.items():
        own = [name for folder, name in names if folder in folders or not folders]
        names = [entry for entry in names if entry[1] not in own]
        entries = "".join(map(_entry, sorted(own, key=str.lower)))
        yield f"reference/{page}.md", f"# {title}\n\n{entries}"


def _entry(name: str) -> str:
    if name not in MEMBERS:
        return f"::: dbctrl.{name}\n\n"
    return f"::: dbctrl.{name}\n    options:\n      members: {MEMBERS[name].split()}\n\n"


def _place(source: Path) -> str:
    """Where a file of the checkout is on the site."""
    if source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix().replace(".ipynb", ".md")
    return OUTSIDE.get(source, f"files/{source.relative_to(ROOT).as_posix()}-source.md")


def _markdown(source: Path, pages: dict[str, str | bytes]) -> str:
    if source.suffix == ".md":
        return source.read_text("utf-8")
    if source.suffix == ".ipynb":
        return "\n\n".join(_notebook(source, pages))
    shown = [source] if source.is_file() else sorted(source.glob("*.*"))
    return f"# {source.relative_to(ROOT).as_posix()}\n\n" + "".join(
        f'```{path.suffix[1:] or "text"} title="{path.name}"\n{path.read_text("utf-8")}\n```\n\n'
        for path in shown
        if path.suffix != ".safetensors"
    )


def _notebook(source: Path, pages: dict[str, str | bytes]) -> Iterator[str]:
    """The cells with their stored outputs. Pictures are added to `pages`."""
    for number, cell in enumerate(json.loads(source.read_bytes())["cells"]):
        text = "".join(cell["source"])
        yield text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```"
        for output in cell.get("outputs", ()):
            if picture := output.get("data", {}).get("image/png"):
                name = f"{source.stem}-{number}.png"
                pages[f"notebooks/{name}"] = base64.b64decode(picture)
                yield f"![The cell's figure]({name})"
            elif output.get("name") == "stdout":
                yield f"```{{.text .output}}\n{''.join(output['text']).rstrip()}\n```"
    yield f'<a href="../{source.name}" download>Download this notebook</a>'


def _relinked(text: str, source: Path, waiting: list[Path]) -> str:
    """With links to the checkout's files turned to their pages, which are added to `waiting`."""

    def relink(match: re.Match[str]) -> str:
        target = (source.parent / (match[1] or "")).resolve()
        if not match[1] or not target.exists():
            return match[0]
        if not target.is_relative_to(DOCS):
            waiting.append(target)
        path = os.path.relpath(_place(target), Path(_place(source)).parent)
        return f"]({Path(path).as_posix()}{match[2] or ''})"

    return _CODE_OR_LINK.sub(relink, text)
