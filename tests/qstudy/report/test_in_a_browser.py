"""The report in Chromium, offline: on a desktop, on a phone and on paper."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

import qenvs
import qstudy

HERE = Path(__file__).parent
FAULTS = (HERE / "labels.js").read_text()
SIZES = {"desktop": (1280, 720), "phone": (360, 740), "print": (688, 1017)}  # A4, less margins
LONG = "WIDE_name_of_an_agent_that_is_as_long_as_a_name_may_be_0123456789_0123456789_"


def crowded(results):
    """Long names, many policies and large systems, beside the stored problems."""
    solved, *points, unbounded = results.problems
    optimum, *others = solved.runs
    rule = next(run for run in others if run.policy == "priority")

    def rules(run):
        scores = [replace(run.score, gap=0.01 * k, cost=3.1 + 0.03 * k) for k in range(14)]
        names = [f"{LONG[: 5 * k]}队列{k}" for k in range(14)]
        return [replace(run, policy=n, score=s) for n, s in zip(names, scores, strict=True)]

    agents = [replace(run, policy=LONG + run.policy[:3]) for run in others if run.seed is not None]
    view = solved.reference.views[0]
    words = tuple(f"a wide label {k}" for k in range(view.x.cells))
    view = replace(view, x=replace(view.x, name=LONG, labels=words), y=replace(view.y, width=500))
    reference = replace(solved.reference, views=[view, *solved.reference.views[1:]])
    runs = [optimum, *agents, *others, *rules(rule)]
    wide = replace(solved, name=LONG, group=LONG, reference=reference, runs=runs)
    sweep = [
        replace(
            each, point={"holding_costs": [k, 1.125, 2.25, 3.5]}, runs=each.runs + rules(rule)[::2]
        )
        for k, each in enumerate(points)
    ]
    large = [
        replace(unbounded, name=name, group=name, env=env, keywords=model.keywords)
        for env, name in [
            ("qenvs/NetworkScheduling-v0", "reentrant-21"),
            ("qenvs/CallCenterQueue-v0", "ten-skills"),
        ]
        for model in [qenvs.make_model(env, instance=name)]
    ]
    return replace(results, problems=[solved, wide, *sweep, *large])


@pytest.fixture(scope="module")
def browser():
    names = "chromium", "chromium-browser", "google-chrome"
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        (pytest.fail if os.getenv("QENVS_NEED_BROWSER") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def opened(browser, size):
    width, height = SIZES[size]
    page = browser.new_page(viewport={"width": width, "height": height}, offline=True)
    page.emulate_media(media="print" if size == "print" else "screen")
    return page


def test_a_crowded_report_is_legible_everywhere(browser, tmp_path):
    results = crowded(qstudy.load_results(HERE / "results-v1.json"))
    address = qstudy.write_report(results, tmp_path).as_uri()
    for size, (_, height) in SIZES.items():
        page, asked = opened(browser, size), []
        page.on("request", lambda request, asked=asked: asked.append(request.url))
        page.goto(address)
        assert [url for url in asked if not url.startswith("data:")] == [address]
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        answers = page.locator("#verdict dl")
        assert answers.locator("dt").count() == 4
        assert sum(map(answers.bounding_box().get, ("y", "height"))) < height, size
        found = page.evaluate(FAULTS)
        assert found["faults"] == [], size
        assert found["labels"] > 2000
        page.close()


def test_the_check_finds_what_it_looks_for(browser):
    page = opened(browser, "phone")
    page.set_content(
        '<p style="white-space: nowrap">' + "wide " * 50 + '</p><svg width="99" height="60">'
        '<text y="20">one</text><text x="9" y="24">two</text><text x="80" y="40">three</text>'
        '<text y="55" font-size="5">four</text></svg>'
    )
    faults = page.evaluate(FAULTS)["faults"]
    assert faults[0].startswith("the page is")
    assert {"overlap: one / two", "overflows: three", "tiny: four"} <= set(faults)
