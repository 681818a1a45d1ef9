import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.report.browser import Tab

_QUIET = "gpu quic background-networking component-update sync"


@pytest.fixture(scope="module")
def browser():
    """Chromium from PATH. JIMG_CHROMIUM names another, and makes its absence a failure, as CI wants."""
    program = os.environ.get("JIMG_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("no chromium on PATH; install it, or set JIMG_CHROMIUM")
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in _QUIET.split())]
        yield (started := playwright.chromium.launch(executable_path=program, args=flags))
        started.close()


@pytest.fixture
def tab(browser, tmp_path):
    """Fails its test at any console error, dialog or network request."""
    context = browser.new_context(viewport={"width": 1366, "height": 768})
    context.set_default_timeout(90_000)
    yield (opened := Tab(context.new_page(), tmp_path))
    context.close()
    assert not opened.faults
