import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import neurofm
from neurofm.results.tables import write_tables
from tests.support import AWKWARD_NAMES, results_of

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """30 models on two data sets, under two protocols."""
    rng, names = np.random.default_rng(0), [*AWKWARD_NAMES, *(f"model-{n}" for n in range(21))]
    rows = [
        {
            "model": name,
            "subject": subject,
            "dataset": dataset,
            "protocol": protocol,
            "score": rng.uniform(0.4, 1),
        }
        for dataset, protocol in ((AWKWARD_NAMES[1], "a"), (AWKWARD_NAMES[1], "b"), ("=2", "a"))
        for name in names
        for subject in AWKWARD_NAMES[:4]
    ]
    write_tables({"results": results_of(*rows)}, folder := tmp_path_factory.mktemp("awkward"))
    return folder


@pytest.mark.slow
def test_it_opens_in_a_browser_with_no_request_or_error_and_names_stay_text(
    awkward, two_labs, pretrained, chromium, tmp_path
):
    small = {
        "base": "acm-mdm",
        "name": AWKWARD_NAMES[3],
        "pipeline": {"covariance": {"order": [1, 2], "lag": [1, 2]}},
    }
    models, real = [pretrained, small, "csp-lda"], tmp_path / "real"
    neurofm.benchmark(
        models=models, data=two_labs[1], task="left-right", trials_per_class=[4, 8], out=real
    )
    report, events = (
        neurofm.report([real, awkward], out=tmp_path / "report.html", moabb_tables=True),
        [],
    )
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=OFFLINE).new_page()
        for name in ("console", "pageerror", "dialog", "request"):
            page.on(name, events.append)
        page.goto(report.as_uri())
        assert [getattr(each, "url", each) for each in events] == [report.as_uri()]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.locator("script").count() == 0
        assert set(AWKWARD_NAMES) <= set(page.locator("th").all_text_contents())
        main_tables = page.locator("h3:text-is('Scores') + p + div")
        assert main_tables.count() == 4
        assert main_tables.evaluate_all("all => all.every(e => e.scrollWidth <= e.clientWidth)")
        assert page.locator("td.best").count() == 4
        assert "best mean ROC-AUC" in page.locator(".verdict").first.inner_text()
        assert set(page.locator("h3").all_text_contents()) >= {
            *(
                "Scores",
                "Each subject",
                "Paired scores",
                "Significance",
                "Effect sizes",
                "Ranks",
                "Loss",
            ),
            *(
                "Score against cost",
                "Confusion",
                "Learning curve over trials per class",
                f"Order and lag of {small['name']}",
            ),
        }


@pytest.mark.slow
def test_names_stay_text_in_latex_and_markdown(awkward, tmp_path, cli, refused, pdflatex):
    for name in ("t.tex", "t.md"):
        cli("report", awkward, "--out", tmp_path / name)
    latex, markdown = ((tmp_path / name).read_text("utf-8") for name in ("t.tex", "t.md"))
    assert r"\$\textbackslash{}oops\{\$ &" in latex
    assert r"\_a\textbar{}b\&c\% &" in latex
    pdflatex(tmp_path / "t.tex")
    assert r"| \<script\>alert(1)\</script\> |" in markdown
    assert r"| \_a\|b\&c% |" in markdown
    assert "exists" in refused("report", awkward, "--out", tmp_path / "t.md")
    assert "has no results.csv" in refused("report", tmp_path, "--out", tmp_path / "u.md")


def test_exported_tables_carry_the_tests_and_the_verdict_over_data_sets(tmp_path):
    rows = [
        {"dataset": dataset, "model": model, "subject": str(n), "score": 0.6 + gain * (n + 1)}
        for dataset in "xy"
        for model, gain in (("good", 0.05), ("poor", 0))
        for n in range(4)
    ]
    write_tables({"results": results_of(*rows)}, tmp_path)
    text = neurofm.report(tmp_path, out=tmp_path / "t.md").read_text("utf-8")
    assert text.count("| good against poor | 4 |") == 2  # one test for each data set
    assert "| good against poor | 4 | 0.125 | 1.94 | 0.03 |" in text
    assert "| poor against good | 4 |" not in text  # the same test, from its other side
    assert "The difference is significant (corrected p = 0.03)" in text
    assert "MOABB" not in text
    asked = neurofm.report(tmp_path, out=tmp_path / "m.md", moabb_tables=True).read_text("utf-8")
    assert asked.startswith(text)
    assert "| good against poor | 4 | 0.125 | 1.94 | 0.12 |" in asked.partition("MOABB's tests")[2]
    assert "Over the data sets, good is significantly better than poor (corrected p = 0.002" in text
