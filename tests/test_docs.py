import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import lowrank_rl as lr
from lowrank_rl.cli import main

PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in PAGES[page]], ids=lambda page: page.name
)
def test_the_code_on_each_page_runs(page, in_tmp):
    """The shell code of a worked example runs first."""
    tools = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    commands = {"sh": ["sh", "-e"]} if page.parent.name == "examples" else {}
    for language, command in (commands | {"python": [sys.executable]}).items():
        code = "\n".join(re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL))
        (in_tmp / "page").write_text(code, encoding="utf-8")
        result = subprocess.run(
            [*command, "page"], capture_output=True, text=True, env=os.environ | tools
        )
        assert result.returncode == 0, result.stderr
    if page.parent.name == "examples":
        assert (in_tmp / f"{page.stem}.png").exists()


def test_the_guides_commands_run(in_tmp):
    for folder in ("envs", "agents"):
        shutil.copytree(ROOT / folder, in_tmp / folder)
    commands = re.findall(r"^lowrank-rl (.*)", PAGES[ROOT / "docs" / "guide.md"], re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0] * 5


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), f"{page.name} links to {target}"
            headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
            assert not anchor or anchor in [
                re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]


def test_every_public_name_is_documented():
    text = "".join(PAGES.values())
    names = lr.__all__ + lr.estimation.__all__ + lr.estimation.theory.__all__ + lr.plots.__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_papers_experiments_run_in_quick_mode():
    command = [sys.executable, ROOT / "benchmarks" / "paper.py", "all", "--quick"]
    result = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    assert "Peak: 2140.27" in result.stdout
    assert result.stdout.count("Experiment") == 8
