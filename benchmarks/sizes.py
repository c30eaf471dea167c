"""`TINY=1` runs each benchmark at a size that shows only whether it still works. Its figures then mean nothing."""

import os
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")

IS_TINY = bool(os.environ.get("TINY"))


def sized(full: Value, *, tiny: Value) -> Value:
    return tiny if IS_TINY else full


def _config(preset: str) -> str:
    return sized(preset, tiny=str(Path(__file__).parent / "tiny" / f"{preset}.yaml"))


IEEE118 = _config("ieee118")
FIELD = _config("ieee118-field")
OPERATED = _config("ieee118-operated")
TEXAS = _config("texas2000")
WEST = sized(str(Path(__file__).with_name("west.yaml")), tiny=_config("west"))
