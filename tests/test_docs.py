"""The Python blocks of each page run, top to bottom, and its links lead somewhere."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
#: A block that imports one of these runs apart, with the page's others that do, where it is installed.
PEERS = {"sionna": "sionna.phy", "padasip": "padasip", "gnuradio": "gnuradio.gr"}


def examples():
    for page in FILES:
        groups = {}
        for block in re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
            found = re.search(rf"^(?:from|import) [\w.]*\b({'|'.join(PEERS)})\b", block, re.M)
            groups.setdefault(found and found[1], []).append(block)
        for peer, blocks in groups.items():
            yield pytest.param(page, peer, blocks, id=f"{page.name}-{peer}" if peer else page.name)


@pytest.mark.parametrize(("page", "peer", "blocks"), list(examples()))
def test_examples_run(page, peer, blocks, tmp_path, monkeypatch):
    if peer:
        pytest.importorskip(PEERS[peer], reason=f"needs {peer}; .ci/interop runs it", exc_type=ImportError)
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks:
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", FILES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles], name


def test_the_readme_lists_every_page():
    text = FILES[0].read_text(encoding="utf-8")
    assert [page.name for page in FILES[1:] if f"(docs/{page.name})" not in text] == []


def test_the_api_page_lists_exactly_what_is_exported():
    text, exported = (ROOT / "docs/api.md").read_text(encoding="utf-8"), set()
    rows = re.findall(r"^\| `(fastchan[\w.]*)` \| (`[^|]*)", text, re.M)
    for path in (ROOT / "fastchan").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        found = re.search(r"^__all__ = (\[.*?\])", path.read_text(encoding="utf-8"), re.S | re.M)
        if found and not module.startswith("fastchan.kernels."):
            exported |= {(module, name) for name in ast.literal_eval(found[1])}
    assert {(module, name) for module, names in rows for name in re.findall(r"`(\w+)`", names)} == exported
