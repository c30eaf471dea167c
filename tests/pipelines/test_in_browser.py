import re
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.pipelines.test_live import command
from tests.support import ROOT, background, dense, free_port

pytestmark = pytest.mark.chromium
expect.set_options(timeout=60_000)


@contextmanager
def browser_page():
    """A page that may load from loopback only, and the addresses that it was refused."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"])
        page, refused = browser.new_page(viewport={"width": 1500, "height": 900}), []
        page.route(
            lambda url: "://127.0.0.1:" not in url, lambda route: (refused.append(route.request.url), route.abort())
        )
        yield page, refused
        browser.close()


def test_make_ui_shows_the_trials_and_the_model_with_its_aliases(tiny):
    dense("tune", "-c", "config.yaml", "--trials", 2, "--set", "training.epochs=5")
    port, experiment = free_port(), tiny.workspace.experiment_id("tiny")
    make = [
        "make",
        "-C",
        ROOT,
        "ui",
        f"PORT={port}",
        f"CONFIG={Path.cwd()}/config.yaml",
        "INSTALLED=",
        f"BIN={Path(sys.executable).parent}",
    ]
    with background(make) as server, browser_page() as (page, _):
        page.goto(next(line.split()[-1] for line in server.stdout if line.startswith("MLflow UI:")))
        page.get_by_role("row").filter(has=page.get_by_role("link", name="tune", exact=True)).get_by_role(
            "button"
        ).click()
        expect(page.get_by_text("trial 0: residual 1x8")).to_be_visible()
        expect(page.get_by_text("trial 1:")).to_be_visible()
        page.goto(f"http://127.0.0.1:{port}/#/experiments/{experiment}/models?workflowType=machine_learning")
        expect(page.get_by_role("link", name="tiny-base", exact=True).first).to_be_visible()
        page.goto(f"http://127.0.0.1:{port}/#/models/tiny-base")
        expect(page.get_by_role("row").filter(has_text="Version 2")).to_contain_text("staging")
        expect(page.get_by_role("row").filter(has_text="Version 1")).to_contain_text("production")


def test_the_live_page_shows_the_state_and_loads_nothing_from_outside(quick):
    with command("live", "--set", "live.finetune=false") as (server, url), browser_page() as (page, refused):
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(f"{url}/docs")
        expect(page.get_by_text("/breakers").first).to_be_visible()
        page.goto(url)
        expect(page.locator("#status")).to_have_text("ok")
        expect(page.locator("#model")).to_have_text("ieee118-base v1")
        expect(page.locator("#pmus li")).to_have_count(11)
        expect(page.locator("#latency")).to_contain_text("of 33.3 ms")
        expect(page.locator("#anchor")).to_have_text(re.compile(r"\d+ s; 0\.\d+ %, 0\.\d+°"))
        page.locator("#vm").hover()
        expect(page.locator("#reading")).to_contain_text("±")
        assert page.evaluate("vm.getContext('2d').getImageData(0, 0, vm.width, vm.height).data.includes(0x9e)")
        page.request.post(f"{url}/breakers", data={"branch": "26-30", "state": "open"})
        expect(page.locator("#topology")).to_have_text("open-26-30")
        expect(page.locator("#status")).to_have_text("stale")
        server.terminate()
        expect(page.locator("#status")).to_have_text("server unreachable")
        assert (refused, errors) == ([], [])
