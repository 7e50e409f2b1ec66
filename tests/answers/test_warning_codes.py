import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_manual_lists_every_warning_and_no_other():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "cesis_torch").rglob("*.py"))
    manual = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    raised = set(re.findall(r'\bNote\(\s*"([\w-]+)"', source))
    assert "no-failure" in raised
    assert set(re.findall(r"^\| `([\w-]+)` \|", manual, re.MULTILINE)) == raised
