"""The pictures that come from the shipped studies."""

import shutil
from pathlib import Path

import qenvs
import qstudy
from qstudy.summary import summarise

OUT = Path("out")


def draw_quickstart(folder: Path) -> None:
    """The README's picture, with the median agent on polling; and the report's first screen."""
    from playwright.sync_api import sync_playwright

    import agents

    out = OUT / "quickstart"
    polling = qstudy.compare("quickstart", out, say=print).groups["polling"][0]
    [run] = [row.typical for row in summarise(polling) if row.typical.kind == "agent"]
    model = qenvs.make_model(polling.env, **polling.keywords)
    figure = qstudy.plot_regret(model, agents.load(out / run.file), at={"position": 1}, up_to=8)
    figure.suptitle(f"A briefly trained agent costs {run.score.gap:.1%} more than the optimum")
    loss, own, best = figure.axes[:3]
    loss.set_title("Where the gap comes from")
    own.set_title("What the agent does")
    best.set_title("What the optimal policy does")
    for axes in loss, own, best:
        axes.set(xlabel="Jobs at queue 0", ylabel="Jobs at queue 1")
    figure.supxlabel("The server is at queue 1. Pale cells are seldom visited.", fontsize=9)
    figure.set_size_inches(10.6, 3.5)
    figure.savefig(folder / "idea.png", dpi=110)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 590})
        page.goto((out / "report.html").resolve().as_uri())
        page.screenshot(path=folder / "report.png")


def draw_hard(folder: Path) -> None:
    qstudy.compare("hard", OUT / "hard", say=print)
    shutil.copy(OUT / "hard/figures/profile.png", folder / "agent-gaps.png")
