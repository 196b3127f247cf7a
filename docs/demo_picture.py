"""Photograph the README's picture from the report that `jaxanova demo` wrote. Needs chromium."""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
# One effect's map and table, without the running text and the viewer.
TRIMMED = """
section > :is(h3, p), .beside, figcaption { display: none }
body { max-width: 980px }
table { font-size: 12px }
"""

with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.goto(Path(sys.argv[1], "report.html").absolute().as_uri())
    page.add_style_tag(content=TRIMMED)
    page.locator("#effect-1").screenshot(path=Path(__file__).with_name("demo.png"))
