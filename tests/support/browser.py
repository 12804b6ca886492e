"""Opening a local page in headless Chromium, with the network switched off."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")
_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"),
)
# The pages forbid scripts, so a page around them does the looking.
_INSPECTOR = """<!doctype html><meta charset="utf-8">{frames}<pre id="found"></pre><script>
onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(f => {{
  const page = f.contentDocument, all = query => [...page.querySelectorAll(query)];
  return {{
    title: page.title,
    text: page.body.textContent,
    sections: all("section").map(section => section.id),
    tags: [...new Set(all("*").map(element => element.localName))],
    image_widths: all("img").map(image => image.naturalWidth),
    addresses: all("[src], [href]").map(e => (e.getAttribute("src") ?? e.getAttribute("href")).slice(0, 40)),
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
  }};
}}));
</script>"""  # noqa: E501


def inspect_pages(views, scratch):
    """What the browser finds in each (path, window width) of `views`."""
    browser = next(filter(None, map(shutil.which, _NAMES)), None)
    if browser is None:
        pytest.skip("no Chromium or Chrome on PATH")
    frames = "".join(
        f'<iframe src="{path.as_uri()}" width="{width}" height="800"></iframe>'
        for path, width in views
    )
    inspector = scratch / "inspector.html"
    inspector.write_text(_INSPECTOR.format(frames=frames), encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *_FLAGS, *as_root, f"--user-data-dir={scratch / 'profile'}", "--dump-dom"]
    done = subprocess.run(
        [*command, inspector.as_uri()], capture_output=True, encoding="utf-8", timeout=180
    )
    found = re.search('<pre id="found">(.+?)</pre>', done.stdout, re.DOTALL)
    assert found, done.stderr
    return json.loads(html.unescape(found[1]))
