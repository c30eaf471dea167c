import re
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from dense_ml.dataset.world import WorldSizes
from dense_ml.grid.topology import BASE
from dense_ml.pmu.frames import Frames, in_radians
from dense_ml.pmu.placement import place_pmus
from dense_ml.stream.replay import Playlist, ReplayServer
from pipelines.common.project import Project
from pipelines.demo.world import world_of
from pipelines.live.server import serving
from pipelines.replay import on_the_clock
from tests.fixtures.browser import browser_page, painted
from tests.fixtures.limits import with_tight_limits
from tests.fixtures.live import command
from tests.fixtures.support import DENSE, ROOT, background, dense, free_port, wait_for

pytestmark = pytest.mark.chromium


def test_make_ui_opens_on_the_view_and_a_version_shows_its_field_errors(tiny):
    for week in (1, 2):
        seen = replace(world_of(tiny), sizes=WorldSizes.exact()).observe(168 * week + np.arange(168.0))
        seen.frames.table().to_csv("week.csv", index=False)
        seen.snapshots.table(tiny.grid.buses).to_csv("states.csv", index=False)
        dense("refresh", "week.csv", "--snapshots", "states.csv", "-c", "config.yaml", "--set", "score.drift_margin=9")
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
        expect(page.get_by_role("columnheader").filter(has_text="field/vm_mape_pct").first).to_be_visible()
        expect(page.get_by_text("no drift", exact=True)).to_have_count(2)
        expect(page.get_by_text("generate base")).to_have_count(0)
        page.get_by_role("row").filter(has=page.get_by_role("link", name="tune", exact=True)).get_by_role(
            "button"
        ).click()
        expect(page.get_by_text("trial 0: your config")).to_be_visible()
        expect(page.get_by_text("best", exact=True)).to_have_count(1)
        expect(page.get_by_text("trial 1:")).to_be_visible()
        page.goto(f"{page.url}&compareRunsMode=CHART")
        expect(page.get_by_text("Production, over time")).to_be_visible()
        expect(page.get_by_text("over_time/vm_mape_pct").first).to_be_visible()
        page.goto(f"http://127.0.0.1:{port}/#/experiments/{experiment}/models?workflowType=machine_learning")
        expect(page.get_by_role("link", name="tiny-base", exact=True).first).to_be_visible()
        page.goto(f"http://127.0.0.1:{port}/#/models/tiny-base")
        expect(page.get_by_role("row").filter(has_text="Version 2")).to_contain_text("staging")
        expect(page.get_by_role("row").filter(has_text="Version 1")).to_contain_text("production")
        page.get_by_role("link", name="Version 1").click()
        error = tiny.registry.version(BASE, 1).tags["field.vm_mape_pct"]
        expect(page.get_by_text("field.vm_mape_pct").first).to_be_visible()
        expect(page.get_by_text(error).first).to_be_visible()


def test_a_refused_versions_page_opens_on_its_objections_and_links_to_the_tables(tiny):
    dense("train", "--set", "model.family=paper", "--set", "training.epochs=1")
    objections = re.findall(r"(?m)^  - (.*beyond the margin.*)", dense("promote", expect=1).err)
    port = free_port()
    with background([*DENSE, "ui", "--port", port]) as server, browser_page() as (page, _):
        next(line for line in server.stdout if line.startswith("MLflow UI:"))
        page.set_viewport_size({"width": 1366, "height": 768})
        page.goto(f"http://127.0.0.1:{port}/#/models/tiny-base/versions/2")
        assert objections
        for text in ("Refused for staging", *objections):
            expect(page.get_by_text(text, exact=True).first).to_be_in_viewport()
        page.goto(page.get_by_role("link", name="The gate's tables").evaluate("link => link.href"))
        expect(page.get_by_text("FAILS").first).to_be_visible()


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


def test_a_bus_is_picked_on_the_diagram_and_a_violation_appears(tiny):
    table, loading, _ = with_tight_limits(tiny)
    names = "; ".join(["'<b>North</b>'", *(f"'Town {bus}'" for bus in range(2, 10))])
    Path("grid.m").write_text(Path("grid.m").read_text() + f"mpc.bus_name = {{{names}}};\n")
    project, is_heavy = Project.open("config.yaml", ["live.validate_every_s=999"]), threading.Event()
    placement, polar = place_pmus(project.grid, [4, 8], BASE)[0], in_radians(table.iloc[:, 1:].to_numpy())

    def play():
        yield Frames.evenly_spaced(placement.channels, polar[[(loading.argmin(), loading.argmax())[is_heavy.is_set()]]])

    playlist = Playlist(lambda: on_the_clock(play, 30, 1), placement, 30, on_the_clock=True)
    with (
        ReplayServer(playlist, "127.0.0.1", 0) as source,
        serving(project, [source.url]) as running,
        browser_page() as (page, refused),
    ):
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(running.url)
        expect(page.locator("#legend")).to_contain_text("computed layout")
        expect(page.locator("#violation-count")).to_contain_text("chance")
        unit = page.evaluate("async () => (await import('./page/common.js')).unit()")
        x, y = unit * np.array(page.evaluate("async () => (await import('./page/main.js')).diagram.pixels[0]"))
        page.locator("#diagram").click(position={"x": x, "y": y})
        expect(page.locator("#chosen")).to_have_text("Bus 1 <b>North</b>: voltage, pu")
        expect(page.locator("#figures")).to_have_text(re.compile(r"1\.0\d+ ± 0\.0\d+ pu, 345 kV"))
        wait_for(
            lambda: painted(page, "trend", [0xC6, 0xDB, 0xF5]) > 1000 and painted(page, "trend", [0x17, 0x50, 0x9E])
        )

        page.select_option("#colouring", "loading")
        expect(page.locator("#legend")).to_contain_text("Loading, %")
        overload = page.locator("#violations button", has_text="overload")
        expect(overload).to_have_count(0)
        assert not painted(page, "diagram", [0xA3, 0x12, 0x0A])
        is_heavy.set()
        expect(overload).to_have_text(
            re.compile(r"Branch 2-8 Town 2 – Town 8: overload, \d+ ± \d+ %. Chance over 99 %")
        )
        wait_for(lambda: painted(page, "diagram", [0xA3, 0x12, 0x0A]))
        overload.click()
        expect(page.locator("#chosen")).to_have_text("Branch 2-8 Town 2 – Town 8: loading, %")
        for typed, found in (
            ("town 7", "Bus 7 Town 7"),
            ("6 5", "Branch 5-6"),
            ("9-4", "Branch 4-9"),
            ("town 8 – town 7", "Branch 7-8"),
        ):
            page.locator("#search").fill(typed)
            page.locator("#search").press("Enter")
            expect(page.locator("#chosen")).to_contain_text(found)
        page.locator("#search").fill("1 9")
        expect(page.locator("#not-found")).to_have_text("No such bus or branch")
        assert (refused, errors) == ([], [])
