"""`neurofm check`, and what a benchmark's report says of quality."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import neurofm
from neurofm.errors import InputError
from neurofm.reporting.page import write_page
from neurofm.results.responses import NONE, OPPOSITE, STEADY, Response, findings, standardised
from neurofm.signal.electrodes import Montage
from neurofm.signal.recipe import Recipe
from neurofm.studies.quality.recordings import Listed
from neurofm.studies.quality.sessions import _in_words
from tests.quality.conftest import FIVE
from tests.reporting.test_report import OFFLINE
from tests.support import EIGHT, noise, recording, store_of

AWKWARD = "=1+1</script><img src=x onerror=alert(1)>$a_b$.edf"


@pytest.fixture
def opened(chromium):
    """Opens a page, which must make no request and raise no error."""
    events = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=OFFLINE).new_page()
        for name in ("console", "pageerror", "dialog"):
            page.on(name, events.append)
        page.on("request", lambda each: each.url[:5] in ("file:", "data:") or events.append(each))
        yield lambda file: page.goto(file.as_uri()) and page
    assert not events


def column(page, number):
    return page.locator(f"#recordings td:nth-child({number})").all_inner_texts()


def test_the_table_and_the_page_name_the_five_faults_worst_first(five, tmp_path, opened):
    store_of(tmp_path / "odd", recording(noise(4, 900), path=AWKWARD, dataset="odd"))
    table = neurofm.check([five, tmp_path / "odd"], out=tmp_path)
    assert len(table) == 6 * 64 + 4
    named = table[table["fault"] != ""].groupby("path", sort=False)["fault"].first()
    assert named.to_dict() == FIVE
    assert pd.read_csv(tmp_path / "quality.csv")["path"].iloc[-1] == f"'{AWKWARD}"
    page = opened(tmp_path / "quality.html")
    assert column(page, 1) == ["white", "same", "pops", "loose", "mains", "clean", AWKWARD]
    assert page.locator("img").count() == 7
    target = page.get_by_role("link", name="loose").get_attribute("href")
    assert page.locator(target).inner_text() == "loose"
    with pytest.raises(InputError, match="already holds"):
        neurofm.check(five, out=tmp_path)


def test_the_list_sorts_and_filters_seventy_thousand_recordings(tmp_path, opened):
    rows = [
        [*Listed(f"{n}.edf", str(n), "1", n % 97, n / 700, 0, "pops: C3" * (n == 9), "0123"), 0]
        for n in range(70_000)
    ]
    write_page([], tmp_path / "q.html", "quality.html", summary="", rows=rows)
    page = opened(tmp_path / "q.html")
    for _ in range(2):
        page.get_by_role("button", name="subject").click()
    assert column(page, 2)[:2] == ["69999", "69998"]
    page.get_by_role("button", name="Next").click()
    assert page.get_by_role("status").inner_text() == "26 to 50 of 70000"
    page.get_by_label("Filter").fill("POPS")
    assert column(page, 1) == ["9.edf"]


def test_a_task_is_drawn_and_told_in_words(real_data, tmp_path, opened, cli):
    shards = neurofm.prepare(real_data / "muse-p300", out=tmp_path / "shards")
    task = real_data.parent / "tasks/muse-p300.yaml"
    said = cli("check", shards, "--task", task, "--out", tmp_path)
    assert "The response is steady in " in said
    page = opened(tmp_path / "quality.html")
    for title in ("Subject 1 session 1: steady", "Subject 1 session 2: steady"):
        assert page.get_by_alt_text(title).evaluate("image => image.naturalWidth") > 0


@pytest.mark.usefixtures("no_figures")
def test_a_task_of_codes_and_shards_with_a_recipe(bursts, imagery, tmp_path, caplog):
    caplog.set_level("INFO")
    neurofm.check(bursts, task="cvep", subjects="sim01", out=tmp_path / "a")
    assert "steady in 1 of 1 subjects" in caplog.text
    store_of(tmp_path / "s", imagery.with_fault("loose"), recipe=Recipe(channels=EIGHT, sfreq=80))
    table = neurofm.check(tmp_path / "s", recording="loose", out=tmp_path / "b")
    assert table.query("bad")["channel"].tolist() == ["C3"]


def simulated_response(subject, session, size):
    rng, y = np.random.default_rng([subject, session]), np.arange(200) % 4 // 3
    features = rng.normal(size=(200, 2, 10)) + size * y[:, None, None] * np.hanning(10)
    montage = Montage(("Cz", "Pz"), (None, None))
    return Response(
        "lab", str(subject), str(session), montage, y, standardised(features), 0, 0, None
    )


def test_a_response_is_steady_absent_or_of_the_other_sign():
    sizes = {(1, 1): 1, (1, 2): 1, (1, 3): -1, (2, 1): 1, (3, 1): 1, (4, 1): -1, (5, 1): 0}
    found = findings([simulated_response(*who, size) for who, size in sizes.items()])
    assert found == [STEADY, STEADY, OPPOSITE, STEADY, STEADY, OPPOSITE, NONE]


def test_a_subject_is_steady_only_if_all_of_their_sessions_are():
    found = [simulated_response(*who, 0) for who in ((1, 1), (1, 2), (2, 1), (2, 2), (2, 3))]
    said = list(_in_words(found, list("abcde"), [STEADY] * 4 + [NONE]))
    assert said == [
        "The response is steady in 1 of 2 subjects: subject 1.",
        "It is steady in only some of the sessions of subject 2.",
        "There is no steady response in e.",
    ]


def test_noise_is_seldom_called_a_response():
    found = findings([simulated_response(n // 2, n % 2, 0) for n in range(100)])
    assert found.count(NONE) >= 95


@pytest.mark.usefixtures("no_figures")
def test_the_report_links_a_low_score_to_its_faults(five_people, tmp_path, opened):
    common = {"task": "left-right", "overrides": {"recipe.channels": EIGHT}, "no_controls": True}
    neurofm.benchmark(models="ts-lr", data=five_people, **common, out=tmp_path)
    page = opened(tmp_path / "report.html")
    link = page.get_by_role("link", name="See the data's quality")
    assert "white, session 1 (white noise: most channels)" in link.locator("..").inner_text()
    assert page.locator(link.get_attribute("href")).inner_text() == "Data quality"
