"""Reports in headless Chromium, 1,280 pixels wide."""

import os
import shutil

import nibabel as nib
import numpy as np
import pytest
import reports
from playwright.sync_api import sync_playwright

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
CLIPPED = """() => [document.documentElement, ...document.querySelectorAll(".table, figure, pre")]
    .filter((part) => part.scrollWidth > part.clientWidth + 1).map((part) => part.outerHTML)"""
REGION = "Inferior_Frontal_Gyrus_pars_triangularis <b>right</b>"
PIXELS = "(canvas) => canvas.toDataURL()"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium")
    if program is None and not os.environ.get("CI"):
        pytest.skip("chromium is not on the PATH")
    assert program, "chromium is not on the PATH"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def opened(browser, tmp_path):
    """Open a fit's report, and afterwards check that it made no complaint and no request."""
    page, trouble = browser.new_page(viewport={"width": 1280, "height": 900}), []
    address = (tmp_path / "report.html").as_uri()
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("request", lambda r: r.url.startswith((address, "data:")) or trouble.append(r.url))

    def open_report(fit, **options):
        fit.report(tmp_path / "report.html", **options)
        page.goto(address)
        assert page.locator(".fault").all_inner_texts() == []
        assert page.evaluate(CLIPPED) == []
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        assert reports.HOSTILE in page.locator("#effect-1").inner_text()
        return page

    yield open_report
    assert trouble == [] and page.evaluate("window.ran") is None
    page.close()


def test_the_viewer_moves_through_a_volume(opened, tmp_path):
    fit = reports.volume()
    pair = {reports.HOSTILE: fit.means("group").contrast()}
    null = fit.permute(pair, n_permutations=100, cluster_threshold=0.001, tfce=True)
    atlas = nib.Nifti1Image(np.ones(reports.SHAPE, np.int16), reports.AFFINE)
    nib.save(atlas, tmp_path / "atlas.nii.gz")
    (tmp_path / "atlas.tsv").write_text(f"index\tname\n1\t{REGION}\n")
    page = opened(fit, include={**pair, "null": null}, atlas=tmp_path / "atlas.nii.gz")
    assert REGION in page.locator("#effect-2 table").inner_text()
    section = page.locator("#effect-1")
    canvas, readout = section.locator("canvas"), section.locator("output")

    def said():
        place, value = readout.inner_text().split(": ")
        return place, value if "nothing" in value else float(value.split()[-1])

    z = [float(row.locator("td").nth(11).inner_text()) for row in section.locator("tbody tr").all()]
    assert said() == ("x = 42, y = 4, z = 20 mm", pytest.approx(z[0], abs=0.15))
    first = canvas.evaluate(PIXELS)

    section.locator("tbody tr").nth(1).click()
    assert said() == ("x = -42, y = -56, z = 32 mm", pytest.approx(z[1], abs=0.15))
    assert z[0] > 0 > z[1] and canvas.evaluate(PIXELS) != first

    canvas.click(position={"x": 60, "y": 150})
    place, value = said()
    assert place.startswith("x = -42,") and "y = -56" not in place and "nothing" in value

    section.locator("input").first.press("End")
    assert int(said()[0].split()[2].rstrip(",")) > 78
    assert page.locator("#effect-2 h3").inner_text() == reports.HOSTILE
    assert page.locator("#effect-2 output").inner_text().startswith("x = 42, y = 4, z = 20 mm")


@pytest.mark.parametrize(
    "study, picture",
    [("surface", "Map of group"), ("channels", "Curves of group"), ("genes", "Volcano plot")],
)
def test_other_responses_have_their_own_pictures(opened, study, picture):
    options = {"background": reports.sphere()} if study == "surface" else {}
    page = opened(getattr(reports, study)(), **options)
    assert page.get_by_alt_text(picture).is_visible() and page.locator("script").count() == 0
    page.locator("nav").get_by_text("Methods").click()
    assert page.evaluate("document.querySelector(':target').id") == "methods"
