"""The README's picture: the top of the report for the Mobile Century day, in Chromium. It shows no reading."""

import shutil
import tempfile

from playwright.sync_api import sync_playwright

import roadfuse
from benchmarks.common import data

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out, sync_playwright() as playwright:
        roadfuse.estimate(
            loops=data("mobile-century/pems_splitData_NB.csv"),
            stations=data("mobile-century/pems_prop_NB.csv"),
            timezone="America/Los_Angeles",
            set={"name": "I-880 North, 8 February 2008"},
            engine="inline",
            out=out,
        )
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 520}, offline=True)
        page.goto(f"file://{out}/report.html")
        page.wait_for_selector("#explorer.ready")
        page.add_style_tag(content="nav, h2, .notes { display: none } .answers p { max-width: none; font-size: 1rem }")
        bottom = page.evaluate("document.querySelector('#map').getBoundingClientRect().bottom")
        page.screenshot(path="docs/picture.png", full_page=True, clip={"x": 0, "y": 0, "width": 1100, "height": bottom})
