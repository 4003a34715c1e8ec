"""The Python snippets of the manual run as shown, each page from the top."""

import re
from pathlib import Path

import pytest

import limitdyn as ld

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_snippets_run(page, capsys):
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    exec("\n".join(snippets), {})
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in ld.__all__ if not re.search(rf"`[^`]*\b{name}\b", page)] == []
