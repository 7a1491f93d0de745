"""Runs every Python snippet in the docs as a program of its own, exactly as it is written."""

import re
import sys
import textwrap
from pathlib import Path

import pytest
from llm_provider import Provider
from support import TIMEOUT

ROOT = Path(__file__).parents[3]
PAGES = [
    ROOT / "README.md",
    ROOT / "clients/python/README.md",
    *sorted(ROOT.glob("docs/python*.md")),
]

SNIPPET = re.compile(r"^( *)```(?:python|py)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_snippet_runs(page, spawn, start_server, tmp_path):
    server = start_server("--demo")
    snippets = [textwrap.dedent(code) for _, code in SNIPPET.findall(page.read_text())]
    assert snippets
    provider = Provider(spawn)
    environment = {
        "PACELINE_SERVER": server.address,
        "OPENAI_BASE_URL": f"{provider.url}/v1",
        "OPENAI_API_KEY": "mock",
        "ANTHROPIC_BASE_URL": provider.url,
        "ANTHROPIC_API_KEY": "mock",
    }

    for number, code in enumerate(snippets):
        file = tmp_path / f"snippet_{number}.py"
        file.write_text(code)
        process = spawn(sys.executable, file, cwd=tmp_path, env=environment)
        _, errors = process.communicate(timeout=TIMEOUT)
        assert process.returncode == 0, f"{code}\n{errors}"
        assert not re.search("Traceback|Warning", errors), f"{code}\n{errors}"
