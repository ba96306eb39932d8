"""The code in the README and the docs runs, page by page."""

import re
import runpy
import shlex
from pathlib import Path

import gymnasium as gym
import pytest

import qstudy
from qstudy.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = set(gym.registry)
    yield
    for env_id in set(gym.registry) - known:
        del gym.registry[env_id]


@pages_with("python")
@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")  # briefly trained agents
def test_the_python_runs_and_prints_what_its_comments_say(page, capsys):
    code = "\n".join(blocks(page, "python"))
    Path("page.py").write_text(code, "utf-8")
    runpy.run_path("page.py", run_name="__main__")
    printed = [float(each) for each in re.findall(r"\d+\.\d+(?:e-?\d+)?", capsys.readouterr().out)]
    for promise in re.findall(r"print\(.*  # (\d+\.\d+(?:, \d+\.\d+)*)", code):
        for figure in promise.split(", "):
            assert any(each == pytest.approx(float(figure), rel=1e-5) for each in printed), figure


@pages_with("bash")
def test_the_commands_succeed_and_print_what_is_shown(page, capsys, monkeypatch):
    for line in "".join(blocks(page, "bash")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "python":
            monkeypatch.setattr("sys.argv", arguments)
            runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
            continue
        with pytest.raises(SystemExit) as ended:
            main(arguments)
        assert (program, ended.value.code) == ("qenvs", 0), line
    printed = capsys.readouterr().out
    assert [each for each in blocks(page, "output") if each not in printed] == []


@pages_with("toml")
def test_the_studies_are_valid(page):
    for text in blocks(page, "toml"):
        Path("study.toml").write_text(text, "utf-8")
        assert qstudy.load_study("study.toml").outline()


def test_every_picture_is_shown_and_every_link_of_the_readme_leads_somewhere():
    shown = {
        name for page in PAGES for name in re.findall(r"img/([\w.-]+)\)", page.read_text("utf-8"))
    }
    assert shown == {each.name for each in (ROOT / "docs" / "img").iterdir()}
    links = re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8"))
    assert [each for each in links if not (ROOT / each).exists()] == []


def test_ci_calls_the_readmes_test_command():
    [command] = [each for each in blocks(PAGES[0], "sh") if "pytest" in each]
    assert command.strip() in (ROOT / ".ci" / "run").read_text()
