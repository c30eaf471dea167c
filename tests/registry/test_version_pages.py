"""What the registry says of a version, in MLflow and in `dense models`."""

import json
import re
from pathlib import Path

import pytest

from dense_ml.grid.topology import BASE
from registry.version_record import record_move, set_headline
from tests.fixtures.support import dense

C = ("-c", "config.yaml")


def linked_tables(project, number):
    """Return the text of each file that the version's description links to, from the top down."""
    version = project.registry.version(BASE, number)
    paths = re.findall(rf"\(#/experiments/\d+/runs/{version.run_id}/artifacts/(\S+)\)", version.description)
    return [Path(project.registry.client.download_artifacts(version.run_id, path, ".")).read_text() for path in paths]


def test_the_verdict_comes_first_and_no_later_one_overwrites_its_tables(tiny):
    dense("train", *C, "--set", "model.family=paper", "--set", "training.epochs=1")
    release = ("promote", *C, "--to", "production", "--version", 2)
    first_objection = dense(*release, expect=1).err.partition("Objections:\n  - ")[2].splitlines()[0]
    version = tiny.registry.version(BASE, 2)
    headline, _, first_point = version.description.splitlines()[:3]
    assert headline.startswith("**Refused for production**") and first_point == f"- {first_objection}"
    assert "\n" not in version.tags["gate.report"]

    dense(*release, "--force", "--reason", "a trial")
    description = tiny.registry.version(BASE, 2).description
    assert description.startswith("**Forced to production**") and "Refused" not in description
    assert first_objection in description and re.search(r"2 +production +forced", dense("models", *C).out)

    dense("rollback", *C)
    dense(*release, expect=1)
    refused, forced = linked_tables(tiny, 2)
    assert refused.startswith("tiny-base v2: refused for production") and "FAILS" in refused
    assert forced.startswith("tiny-base v2: forced to production")


def test_a_version_that_an_earlier_release_forced_is_listed_as_forced(tiny):
    version = tiny.registry.version(BASE, 1)
    move = "2026-01-05 10:00:00 UTC, ops: forced to production: new PMUs. Not scored."
    tiny.registry.tag(version, {"gate": "refused for production", "history.002": move})
    assert json.loads(dense("models", *C, "--json").out)[0]["versions"][0]["gate"] == "forced to production"


def test_a_version_with_no_run_keeps_its_tables_in_a_tag(tiny):
    tiny.registry.client.create_model_version("tiny-base", tiny.registry.version(BASE, 1).source)
    printed = dense("promote", *C).out
    report = tiny.registry.version(BASE, 2).tags["gate.report"]
    assert "magnitude error" in report and report in printed


def test_a_full_description_keeps_its_verdict_and_its_origin(tiny):
    registry, version = tiny.registry, tiny.registry.version(BASE, 1)
    set_headline(registry, version, "refused for staging", "", [f"objection {n} " * 20 for n in range(50)])
    for number in range(12):
        record_move(registry, version, "promoted to staging", f"reason {number} " * 40)
    description = registry.version(BASE, 1).description
    assert description.startswith("**Refused for staging**") and re.search(r"- and \d+ more\n", description)
    assert "Trained from scratch" in description and "reason 11" in description and "reason 0" not in description


@pytest.mark.parametrize("names", [("winter.csv", "summer.csv"), ("week.csv", "week.csv")])
def test_errors_say_which_data_they_are_from(tiny, names):
    dense("train", *C, "--set", "seed=1")
    for version, name in zip(tiny.registry.versions(BASE), names, strict=True):
        about = {"data": f"{name}, to Monday", "frames": f"digest{version.number}", "vm_mape_pct": "0.1"}
        tiny.registry.tag(version, {f"field.{key}": value for key, value in about.items()})
    header, _, *rows = [re.split(r"\s{3,}", line.strip()) for line in dense("models", *C).out.splitlines()[1:5]]
    assert {"simulated errors", "simulated on", "measured errors", "measured on"} <= set(header)
    for version, name, row in zip(tiny.registry.versions(BASE), names, reversed(rows), strict=True):
        assert version.tags["dataset"][:8] in row and row[-2].startswith(name)
    assert rows[0][-2] != rows[1][-2] and rows[0][-4] != rows[1][-4]
