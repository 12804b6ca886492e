"""Docstrings are plain text for `help()`. This prepares them for the site's Markdown."""

import re
from typing import Any

import griffe

_CODE = re.compile(r"(`[^`]*`)")


class PlainText(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **others: Any) -> None:
        if obj.docstring is not None:
            text, heading, example = obj.docstring.value.partition("\nExample:\n")
            # In [a][b] and [[O, σ], σ](t), Markdown would see links.
            parts = _CODE.split(text)
            parts[::2] = [re.sub(r"\](?=\s?\[|\()", "]\u2060", part) for part in parts[::2]]
            obj.docstring.value = "".join(parts) + (heading and "\nExamples:\n") + example
