"""The example in deploy/, checked by the tools that will read it."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

from dense_ml.records.snapshots import Snapshots
from pipelines import cli
from tests.fixtures.live import live
from tests.fixtures.support import ROOT, wait_for

DEPLOY = ROOT / "deploy"
INSTALLED = "/opt/dense/.venv/bin/dense"
RULES = yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"][0]["rules"]
# By alert: its series, each with its values by the minute when all is well, and when it is not.
SERIES = {
    "DenseDown": {'up{job="dense"}': ("1x60", "0x60")},
    "DenseSourceSilent": {"dense_source_receiving": ("1x60", "0x60")},
    "DenseEstimatesUnusable": {
        'dense_frames_total{status="ok"}': ("0+1800x60", "0+100x60"),
        'dense_frames_total{status="stale"}': ("0+100x60", "0+1800x60"),
    },
    "DenseFramesLate": {
        "dense_late_frames_total": ("0+2x60", "0+90x60"),
        "dense_latency_seconds_count": ("0+1800x60", "0+1800x60"),
    },
    "DenseFramesDropped": {"dense_dropped_frames_total": ("0+2x60", "0+900x60")},
    "DenseAnchorOld": {"dense_anchor_age_seconds": ("300x60", "0+60x60")},
    "DenseFarFromSnapshots": {'dense_anchor_disagreement{measure="times_expected"}': ("1x60", "3x60")},
    "DenseTrip": {"dense_events_total": ("4x60", "4x42 5x18")},
    "DenseDisturbance": {
        'dense_other_events_total{kind="fault"}': ("4x60", "4x42 5x18"),
        'dense_other_events_total{kind="shunt"}': ("0+1x60", "0x60"),
    },
    "DenseClientDropped": {"dense_dropped_clients_total": ("0x60", "0x42 1x18")},
}


def said_by(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("unit", sorted(DEPLOY.glob("*.service")), ids=lambda unit: unit.name)
def test_each_units_command_is_one_that_dense_takes(unit):
    program, name, *words = shlex.split(re.search(r"(?m)^ExecStart=(.*)", unit.read_text())[1])
    parsed = typer.main.get_command(cli.app).commands[name].make_context(name, words).params
    assert (program, parsed["config"]) == (INSTALLED, "/etc/dense/config.yaml")


@pytest.mark.deployment
def test_systemd_finds_no_fault_in_the_units():
    units = [path.name for path in DEPLOY.glob("dense-*")]
    for name in units:
        Path(name).write_text(
            (DEPLOY / name).read_text().replace(INSTALLED, str(Path(sys.executable).parent / "dense"))
        )
    # It only warns of a key or a value that it does not know.
    assert len(units) == 3 and "dense-" not in said_by("systemd-analyze", "verify", *(f"./{name}" for name in units))


@pytest.mark.deployment
def test_each_alert_fires_when_it_should_and_only_then():
    def case(alert, fails):
        series = [{"series": name, "values": values[fails]} for name, values in SERIES[alert].items()]
        firing = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}})'
        expected = {"expr": firing, "eval_time": "45m", "exp_samples": [{"labels": "{}", "value": 1}] * fails}
        return {"interval": "1m", "input_series": series, "promql_expr_test": [expected]}

    assert "10 rules found" in said_by("promtool", "check", "config", DEPLOY / "prometheus.yml")
    shutil.copy(DEPLOY / "alerts.yml", ".")
    cases = [case(rule["alert"], fails) for rule in RULES for fails in (0, 1)]
    Path("cases.yml").write_text(yaml.safe_dump({"rule_files": ["alerts.yml"], "tests": cases}))
    assert "SUCCESS" in said_by("promtool", "test", "rules", "cases.yml")


@pytest.mark.deployment
@pytest.mark.parametrize(
    ("up", "age", "fires"),
    [("1x60", "_x60", True), ("_x30 1x30", "_x60", False), ("1x60", "300x30 stale", False), ("0x60", "_x60", False)],
    ids=["never anchored", "just started", "just dropped", "down"],
)
def test_half_an_hour_with_no_anchor_at_all_is_an_old_anchor(up, age, fires):
    labels = '{job="dense", instance="here"}'
    series = [{"series": f"up{labels}", "values": up}, {"series": f"dense_anchor_age_seconds{labels}", "values": age}]
    firing = 'count(ALERTS{alertname="DenseAnchorOld", alertstate="firing"})'
    expected = {"expr": firing, "eval_time": "45m", "exp_samples": [{"labels": "{}", "value": 1}] * fires}
    case = {"interval": "1m", "input_series": series, "promql_expr_test": [expected]}
    Path("cases.yml").write_text(yaml.safe_dump({"rule_files": [str(DEPLOY / "alerts.yml")], "tests": [case]}))
    assert "SUCCESS" in said_by("promtool", "test", "rules", "cases.yml")


def words_of(unit, key):
    return " ".join(re.findall(rf"(?m)^{key}=(.*)", unit.read_text())).split()


@pytest.mark.parametrize("unit", sorted(DEPLOY.glob("*.service")), ids=lambda unit: unit.name)
def test_each_unit_waits_for_the_network_and_leaves_the_folders_of_other_writers_alone(unit):
    assert all("network-online.target" in words_of(unit, key) for key in ("Wants", "After"))
    assert words_of(unit, "StateDirectory") == ["dense"]


def test_the_manuals_command_runs_with_the_services_own_user_and_environment():
    manual, unit = (ROOT / "docs/deployment.md").read_text(), DEPLOY / "dense-refresh.service"
    words = shlex.split(re.search(r"(?m)^systemd-run .*", manual.replace("\\\n", ""))[0])
    for key in ("User", "WorkingDirectory", "EnvironmentFile", "Environment"):
        assert {f"{key}={value}" for value in words_of(unit, key)} <= set(words)


def test_the_server_gives_every_metric_that_an_alert_reads(tiny):
    with live(publish=("127.0.0.1", 0)) as (web, service):

        def is_anchored():
            # Each frame is of another hour, so a snapshot is refused if the next frame has come before it.
            answer = service.recent[-1]
            return service.anchor.offer(Snapshots(answer.frames.times_ns, answer.estimates.states)) == "used"

        wait_for(is_anchored)
        text = wait_for(lambda: "dense_anchor_age" in (text := web.get("/metrics").text) and text)
    read = {name for rule in RULES for name in re.findall(r"dense_\w+", rule["expr"])}
    assert len(read) == 10 and read <= set(re.findall(r"(?m)^dense_\w+", text)) and '"times_expected"' in text
