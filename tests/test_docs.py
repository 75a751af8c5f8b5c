"""The Python blocks of each page run, top to bottom, and its links lead somewhere."""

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
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
