"""The live page as an operator uses it, in a real browser."""

import os
import re
import signal
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect

from pipelines.common.project import Project
from pipelines.live.server import serving
from tests.fixtures.browser import browser_page, painted, photograph
from tests.fixtures.eventful_stream import name_events_at_once, write_eventful_frames
from tests.fixtures.live import command, replaying
from tests.fixtures.support import free_port, wait_for

pytestmark = pytest.mark.chromium
TOKEN = "a+long/enough%2Btoken=="
VIOLET, INK = [0x8A, 0x2B, 0xE2], [0x1C, 0x24, 0x30]


def downloaded(page, button):
    with page.expect_download(timeout=120_000) as download:
        page.get_by_role("button", name=button).click()
    download.value.save_as(download.value.suggested_filename)
    return Path(download.value.suggested_filename)


def is_in_service(case, first, second):
    table = case.read_text().split("mpc.branch")[1]
    return next(float(row[10]) for row in map(str.split, table.splitlines()) if row[:2] == [first, second]) == 1


def test_a_trip_and_a_reclose_are_shown_and_the_next_shift_can_study_them(quick, monkeypatch):
    monkeypatch.setenv("DENSE_TOKEN", TOKEN)
    name_events_at_once(monkeypatch)
    project = Project.open("config.yaml", ["live.finetune=false", "reading.timezone=America/Chicago"])
    snapshot = write_eventful_frames(project)
    source, errors = replaying(project), []
    with browser_page(1366, 768) as (page, refused):
        page.on("pageerror", lambda error: errors.append(error))
        rows = page.locator("#events button")
        with serving(project, [source.url]) as running:
            running.service.anchor.offer(snapshot)
            page.goto(f"{running.url}/#token={TOKEN}")
            expect(page.locator("#event-count")).to_have_text("not being watched, since no frames are coming")
            with source:
                expect(rows).to_have_count(3)
                photograph(page, "trip")
                expect(page.locator("#time")).to_contain_text("04:00:11.9")
            expect(rows.nth(0)).to_have_text(re.compile(r"^2025-01-04 22:00:08 CST Branch 26-30 .*tripped, \d+ MW"))
            expect(rows.nth(1)).to_have_text(re.compile("Branch 23-25.* closed"))
            expect(rows.nth(2)).to_have_text(re.compile("Branch 23-25.* tripped.*undone"))
            assert [row.get_attribute("class") or "" for row in rows.all()] == ["likely", "routine", ""]
            assert painted(page, "diagram", VIOLET) > 20

        with serving(project, [f"tcp://127.0.0.1:{free_port()}/1"]) as running:
            for fragment, message in (("", "needs a token"), ("#token=another-long-enough-one", "is wrong")):
                page.goto(f"{running.url}/{fragment}")
                expect(page.locator("#not-live")).to_contain_text(message)
            page.goto(f"{running.url}/#token={TOKEN}")
            expect(page.locator("#problems")).to_contain_text("Connection refused")
            rows.nth(2).click()
            report = page.locator("#report")
            expect(report).to_contain_text("2025-01-04 22:00:03.000 CST")
            expect(report.locator("svg")).to_have_count(4)
            expect(report.get_by_role("row").filter(has_text="23-25").first).to_contain_text(
                re.compile(r"-\d+\.\d ± .*0\.0 ± ", re.DOTALL)
            )
            photograph(page, "record")
            assert not re.search(r"Errno|-0(\.0+)? ", page.locator("body").inner_text())
            page.select_option("#case-format", "matpower")
            assert is_in_service(downloaded(page, "Case before"), "23", "25")
            assert not is_in_service(downloaded(page, "Case after"), "23", "25")
            saved = downloaded(page, "Save the report")
        page.goto(saved.resolve().as_uri())
        expect(page.locator("h3")).to_contain_text("Branch 23-25")
        assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) == 1
        photograph(page, "report")
        assert (refused, errors) == ([], [])


def test_before_the_first_frame_open_lines_are_drawn_open(tiny):
    with serving(tiny, []) as running, browser_page() as (page, _):
        page.goto(running.url)
        expect(page.locator("#not-live")).to_have_text("No frames are coming.")
        expect(page.locator("#legend")).to_contain_text("open")
        closed = painted(page, "diagram", INK)
        running.service.post_switching("5-6", "open", None)
        wait_for(lambda: painted(page, "diagram", INK) > closed + 20)


def test_both_screens_show_all_that_matters_and_a_paused_server_shows_within_three_seconds(quick):
    with command("live", "--set", "live.finetune=false") as (server, url), browser_page() as (page, _):
        page.goto(url)
        expect(page.locator("#event-count")).to_have_text(re.compile(r"^(none|\d+ alarm)"))
        page.request.post(f"{url}/breakers", data={"branch": "1-2", "state": "open"})
        expect(page.locator("#switching button")).to_have_text(re.compile("Branch 1-2.* was opened"))
        expect(page.locator("#switching button")).to_have_class("routine")
        page.locator("#search").fill("30 26")
        page.locator("#search").press("Enter")
        for width, height, least_text_px in ((1366, 768, 12), (3840, 2160, 30)):
            page.set_viewport_size({"width": width, "height": height})
            for part in ("#diagram", "#legend", "#trend", "#status"):
                expect(page.locator(part)).to_be_in_viewport(ratio=1)
            right = page.locator("#trending").bounding_box()
            assert right["x"] + right["width"] > 0.98 * width and right["y"] + right["height"] > 0.97 * height
            assert page.locator("#legend").evaluate("e => parseFloat(getComputedStyle(e).fontSize)") >= least_text_px
            page.wait_for_timeout(1000)
            photograph(page, f"screen-{width}")

        page.set_viewport_size({"width": 1366, "height": 768})
        expect(page.locator("#not-live")).to_be_hidden()
        os.kill(server.pid, signal.SIGSTOP)
        try:
            time.sleep(3)
            assert page.locator("#status").inner_text() == "server unreachable"
            assert re.search(r"These figures are \d+ s old", page.locator("#not-live").inner_text())
            assert "not being watched" in page.locator("#event-count").inner_text()
            for part in ("#diagram", "#latency", "#figures", "#pmus"):
                assert page.locator(part).evaluate("e => getComputedStyle(e).opacity") == "0.3"
            photograph(page, "paused")
        finally:
            os.kill(server.pid, signal.SIGCONT)
        expect(page.locator("#not-live")).to_be_hidden()
