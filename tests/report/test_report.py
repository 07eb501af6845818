import json
import shutil
from functools import partial

import numpy as np
import pytest

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.report import _sections, _study
from tests.models import counting

MARKUP = '<img src="http://localhost:9/x" onerror="document.title=1"></script>{{7*7}}$\\x$'


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    builder = stc.ModelBuilder().add_signal("s", [5, 20]).add_background(MARKUP, [200, 80])
    builder.add_data([260, 105]).add_lognormal(MARKUP, 1.05, processes=MARKUP)
    for at, kappa in enumerate(np.linspace(1.001, 1.02, 16)):
        builder.add_lognormal(f"n{at}", kappa, processes="s" if at % 2 else MARKUP)
    folder = tmp_path_factory.mktemp("report")
    options = {"toys": 200, "seed": 1, "title": MARKUP, "notes": [MARKUP], "impacts": "linear"}
    draw = _sections.Sections._figure

    def some(sections, section, name, *rest):  # The tutorial draws them all.
        if name in ("fit", "postfit_1_main"):
            draw(sections, section, name, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_sections.Sections, "_figure", some)
        return builder.build(), stc.write_report(builder.build(), folder, **options)


def test_the_files_hold_the_results(report):
    model, made = report
    found = json.loads(made.path.with_name("results.json").read_text())
    assert found["failures"] == {}
    assert found["limit"]["observed"] == pytest.approx(stc.upper_limit(model).observed)
    assert found["pulls"][MARKUP]["pull"] == pytest.approx(stc.fit(model).parameters[MARKUP].pull)
    parts = {"significance", "scan", "prefit", "postfit", "impacts", "breakdown", "correlations"}
    assert parts | {"goodness_of_fit"} <= found.keys()
    assert {"hepdata/submission.yaml", "figures/fit.pdf", "tables/fit.tex"} <= {*found["files"]}
    assert all((made.path.parent / name).stat().st_size for name in found["files"])


def test_the_page_in_a_browser(report):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("needs Chromium")
    api, path, requests, problems = (
        pytest.importorskip("playwright.sync_api"),
        report[1].path,
        [],
        [],
    )
    with (
        api.sync_playwright() as driver,
        driver.chromium.launch(executable_path=program) as browser,
    ):
        page = browser.new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.goto(path.as_uri())
        assert page.title() == page.inner_text("h1") == MARKUP
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        links = page.evaluate("[...document.links].map((link) => link.getAttribute('href'))")
        assert all(link[0] == "#" or (path.parent / link).is_file() for link in links)
        assert sum(link.endswith(".pdf") for link in links) == page.locator("img").count()
        pulls = {
            name: p.pull for name, p in report[1].results["fit"].parameters.items() if p.prefit
        }
        names = page.locator("#pulls tbody tr:visible td:first-child")
        for sign in (1, -1):
            page.click("#pulls th:nth-child(3)")
            shown = names.all_inner_texts()
            assert shown == [*sorted(pulls, key=lambda name: sign * pulls[name]), "mu"]
        page.fill("#pulls input", "onerror")
        assert names.all_inner_texts() == [MARKUP]
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert problems == []


def test_a_blind_report_is_the_same_for_any_data_and_leaves_nothing_old(tmp_path, capsys):
    texts, folder = [], tmp_path / "report"
    for events, flags in ((777, []), (777, ["--blind"]), (50, ["--blind"])):
        model = counting(20, 100, events).add_lognormal("norm", 1.05, processes="b").build()
        stc.write_datacard(model, tmp_path / "card.txt")
        words = ["report", str(tmp_path / "card.txt"), "-o", str(folder), "--seed", "1"]
        words += ["--masses", "125", "--toys", "100", "--no-figures", "--json"]
        assert main([*words, *flags]) == 0
        assert json.loads(capsys.readouterr().out)["blind"] == bool(flags)
        files = (path for path in folder.rglob("*.*") if path.suffix != ".gz")
        texts.append({path.name: path.read_text() for path in files})
    assert "goodness_of_fit.csv" in texts[0].keys() - texts[1].keys()
    assert texts[1] == texts[2]


def test_a_part_that_fails_says_so_and_the_others_go_on(tmp_path, monkeypatch):
    monkeypatch.setattr(_study, "likelihood_scan", lambda *_, **__: 1 / 0)
    builder = counting(5, 10, 12).add_factor("k", bounds=(-np.inf, np.inf), processes="b")
    scan = partial(stc.mass_scan, {1: builder.build()})
    with pytest.warns(stc.StcWarning, match="failed"):
        made = stc.write_report(builder.build(), tmp_path, toys=0, figures=False, mass_scan=scan)
    assert {"limit", "scan", "mass_scan"} <= made.failures.keys()
    assert "prefit" in made.results
    assert "The upper limit failed. No value of mu is excluded" in made.path.read_text()
    assert "injection" in [finding.kind for finding in made.findings]
