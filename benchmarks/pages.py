"""Putting a table in its place in a page of the manual."""

import re
from pathlib import Path

from dbctrl.atomic import write_atomically

DOCS = Path(__file__).parents[1] / "docs"
Rows = list[list[str]]


def markdown(rows: Rows) -> str:
    """A table, without the columns that are empty."""
    rows = [
        list(row) for row in zip(*(c for c in zip(*rows, strict=True) if any(c[1:])), strict=True)
    ]
    lines = [f"| {' | '.join(row)} |\n" for row in rows]
    return "".join([lines[0], "|---" * len(rows[0]) + "|\n", *lines[1:]])


def place(page: Path, name: str, table: str) -> None:
    """Between the comments <!-- name --> and <!-- /name -->."""
    print(f"\n{table}", flush=True)
    marks = f"<!-- {name} -->.*<!-- /{name} -->"
    before, after = re.split(marks, page.read_text("utf-8"), flags=re.S)
    write_atomically(page, f"{before}<!-- {name} -->\n\n{table}\n<!-- /{name} -->{after}")
