"""A program that was written against a release keeps working. Each file in released/ lists what one offered."""

import inspect
from operator import attrgetter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import typer
import yaml

import dense_ml
from pipelines import api, cli
from pipelines.common.config_file import PRESETS, known_keys
from tests.fixtures.live import live
from tests.fixtures.support import ROOT, dense, tripping

RELEASES = [yaml.safe_load(path.read_text()) for path in sorted((ROOT / "tests/released").glob("*.yaml"))]


def offered(kind):
    assert len(RELEASES) >= 3
    return [release[kind] for release in RELEASES if kind in release]


def test_every_command_and_option_is_still_there():
    commands = typer.main.get_command(cli.app).commands
    for name, options in (pair for release in offered("commands") for pair in release.items()):
        assert set(options) <= {flag for each in commands[name].params for flag in each.opts + each.secondary_opts}, (
            name
        )


def test_every_config_key_and_preset_is_still_there():
    assert set().union(*offered("keys")) <= set(known_keys())
    assert set().union(*offered("presets")) <= set(PRESETS)


def test_every_route_is_still_there(tiny):
    with live(playing=False) as (web, _):
        paths = web.get("/openapi.json").json()["paths"]
        assert web.get("/").status_code == 200
    routes = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert set().union(*offered("routes")) <= {"GET /", *routes}


def assert_still_callable(listed, module):
    """A star marks an argument that could be given only by name."""
    for name, arguments in listed.items():
        member = attrgetter(name)(module)
        if arguments is not None:
            ordered = [each for each in arguments if each[0] != "*"]
            bound = inspect.signature(member).bind(*ordered, **{a[1:]: a[1:] for a in arguments if a[0] == "*"})
            assert all(parameter == given for parameter, given in bound.arguments.items()), name


@pytest.mark.parametrize("listed", offered("python"))
def test_every_python_name_still_takes_its_arguments_in_their_order(listed, estimator):
    names = {name: getattr(dense_ml, name) for name in dense_ml.__all__}
    assert_still_callable(listed, SimpleNamespace(**names | {"Estimator": estimator}))


@pytest.mark.parametrize("listed", offered("api"))
def test_so_does_every_name_of_the_daily_loop(listed):
    assert set(listed) <= set(api.__all__)
    assert_still_callable(listed, api)


@pytest.mark.parametrize("listed", offered("columns"))
def test_every_file_still_has_its_columns_in_their_order(listed, quick):
    frames, snapshot = tripping(quick, "23-25")
    frames[:10].table().to_csv("frames.csv", index=False)
    snapshot.table(range(1, 119)).to_csv("snapshots.csv", index=False)
    outputs = "-o", "estimates.csv", "--flows", "flows.csv", "--events", "events.csv"
    dense("estimate", "frames.csv", "--anchor", "snapshots.csv", *outputs, "-c", "config.yaml")
    for name, expected in listed.items():
        header = pd.read_csv(f"{name}.csv").columns
        kinds = header.str.replace(r"_\d+$", "_<bus>", regex=True).str.replace(r"_\d+-[\d-]+$", "_<branch>", regex=True)
        assert [kind for kind in kinds.unique() if kind in expected] == expected


def test_without_missing_blanks_what_is_no_measurement_and_corrects_nothing(estimator):
    frame = estimator.usual_frame
    frame[0, [0, 3, 4]] = 0, np.inf, -9999
    expected = frame.copy()
    expected[0, [0, 3, 4]] = np.nan
    np.testing.assert_array_equal(estimator.without_missing(frame), expected)
