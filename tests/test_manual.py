"""The manual's commands run as they are written, and print what it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.fixtures.support import ROOT, background

DOCS = ROOT / "docs"
# In the order in which a reader could take them, in the tutorial's folder.
PAGES = (
    "tutorial",
    "promoting",
    "save-cases",
    "anchoring",
    "events",
    "telemetry",
    "flows",
    "topologies",
    "bad-data",
    "control-centre",
    "placing",
)


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL)


def without_figures(line):
    return re.sub(r"-?\d(?:[\d.,]*\d)?", "0", " ".join(line.split()))


def follow(page):
    lines = "".join(blocks(page, "console")).splitlines()
    commands = [line[2:] for line in lines if line.startswith("$ ")]
    assert commands
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    environment |= {"COLUMNS": "200", "PYTHONUNBUFFERED": "1", "no_proxy": "127.0.0.1"}
    with (
        Path("printed").open("w") as printed,
        background(["bash", "-ec", "\n".join([*commands, "wait"])], env=environment, stdout=printed) as shell,
    ):
        assert shell.wait(900) == 0, Path("printed").read_text()
    assert_printed(page, [line for line in lines if not line.startswith("$ ")], Path("printed").read_text())


def assert_printed(page, lines, printed):
    text = "\n".join(map(without_figures, printed.splitlines()))
    for shown in lines:
        assert re.search(".*".join(map(re.escape, without_figures(shown).split("…"))), text), (page, shown, text)


@pytest.mark.slow
def test_the_tutorial_and_the_pages_that_follow_from_it():
    for page in PAGES:
        follow(page)
    checks = "assert len(states) == 600 and set(states['topology']) == {'open-23-25'} and best.number > 2"
    Path("page.py").write_text("\n".join([*blocks("python", "python"), checks]))
    done = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True)
    assert done.returncode == 0 and "my-grid-base 3 None" in done.stdout, done.stderr


@pytest.mark.slow
def test_the_page_on_a_model_of_ones_own():
    module, script = blocks("own-model", "python")
    Path("gated.py").write_text(module)
    Path("config.yaml").write_text(*blocks("own-model", "yaml"))
    follow("own-model")
    Path("page.py").write_text(script)
    done = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_printed("own-model", "".join(blocks("own-model", "text")).splitlines(), done.stdout)


def table_rows(text):
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in text.splitlines() if line.startswith("|")]


def generated(section, metric, row, column):
    """Return a mean from the page that `dense reproduce` writes."""
    page = (DOCS / "results.md").read_text()
    header, _, *rows = table_rows(page.split(f"## {section}\n")[1].split(f"**{metric}**\n\n")[1].split("\n\n")[0])
    return next(cells for cells in rows if cells[0] == row)[header.index(column)].split(" ±")[0]


def test_the_readmes_figures_are_the_generated_ones():
    columns = {
        "The same grid, from its last snapshot": {
            "held": "held snapshot",
            "least squares": "least squares",
            "PMUs alone": "PMU-only",
            "from the snapshot": "anchored",
        },
        "What learning the drift gains": {
            "held": "held snapshot",
            "regression": "ridge on changes",
            "from the snapshot": "anchored",
        },
    }
    metrics = "Magnitude MAPE (%)", "Angle MAE (rad)", "Mean error of a branch's MW"
    results = (ROOT / "README.md").read_text().split("## Results")[1].split("\n## ")[0]
    tables = [rows[2:] for rows in map(table_rows, results.split("\n\n")) if rows]
    for table, (section, names) in zip(tables, columns.items(), strict=True):
        for (label, *figures), (words, column) in zip(table, names.items(), strict=True):
            assert words in label and figures == [generated(section, metric, "15", column) for metric in metrics]


def test_every_link_leads_to_a_file_and_a_heading():
    for page in (ROOT / "README.md", *DOCS.glob("*.md")):
        for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if heading:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text())
                assert heading in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles], (page, heading)
