"""Reading a config: presets, `extends` and `--set`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from dense_ml.errors import InputError, listing, suggest
from dense_ml.files.text import MB, read_text
from dense_ml.settings import BUILT_IN_FAMILIES
from pipelines.common.config import Config

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.yaml"))}
MAX_CONFIG_BYTES = 1 * MB

_NOTHING = ("", "~", "null")
_BUILT_IN_HISTORIES = ("benchmark", "texas", "operated")
# The entries of these mappings are added to those that are inherited.
_ADDED_TO = ("reading.columns.", "reading.words")
PATH_KEYS = ("grid", "buses", "history", "history_map", "zones", "switching", "channels")


def load_config(source: str, overrides: Sequence[str] = ()) -> Config:
    """`source` is a preset's name or a YAML file. Each override is `key=value`, with dots between nested keys."""
    origins: dict[str, str] = {}
    values = _read(source, Path(), origins, [])
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"--set {override}: write key=value, as in --set training.epochs=50.")
        # Only lists, mappings and quotes are YAML here, so that a comma or a # needs no quoting.
        is_yaml = text.strip().startswith(("[", "{", "'", '"')) or text.strip().lower() in _NOTHING
        value: Any = _parse(text, f"--set {override}", {}, numbered=False) if is_yaml else text.strip()
        for part in reversed(key.strip().split(".")):
            value = {part: value}
        values = _merged(values, _with_paths_from(Path(), value))
        origins[key.strip()] = "--set"
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        raise InputError("\n".join(_explain(problem, origins, source) for problem in error.errors()[:5])) from None
    _check_families(config, origins, source)
    return config


def dump_config(config: Config) -> str:
    """YAML that `load_config` reads back from any folder."""
    return yaml.safe_dump(config.shareable(), sort_keys=False, allow_unicode=True)


def _read(source: str, folder: Path, origins: dict[str, str], chain: list[Path]) -> dict[str, Any]:
    path = PRESETS.get(source) or folder / Path(source).expanduser()
    if not path.exists():
        place = f"{chain[-1]}: extends: " if chain else ""
        raise InputError(
            f"{place}'{source}' is neither a file nor a preset ({listing(PRESETS)}).{suggest(source, PRESETS)}"
        )
    if path.resolve() in [earlier.resolve() for earlier in chain]:
        raise InputError(f"{path} extends itself, by way of {listing(chain)}. Break the circle.")
    # Text pasted from a web page or a chat brings no-break spaces and code fences.
    text = re.sub(r"(?m)^```.*$", "", read_text(path, max_bytes=MAX_CONFIG_BYTES)).replace("\xa0", " ")
    own_origins: dict[str, str] = {}
    values = _parse(re.sub(r"(?m)[ \t]+$", "", text), str(path), own_origins, numbered=True)
    if not isinstance(values, dict):
        raise InputError(f"{path} holds no settings. Begin with `extends: ieee118`.")
    parent = values.pop("extends", None)
    inherited = _read(str(parent), path.parent, origins, [*chain, path]) if parent else {}
    origins |= own_origins
    return _merged(inherited, _with_paths_from(path.parent, values))


def _parse(text: str, source: str, origins: dict[str, str], *, numbered: bool) -> Any:
    """YAML with every value left as text for its key's type to judge, so that `off` and `010` stay what they are."""

    def place(line: int) -> str:
        return f"{source}, line {line + 1}" if numbered else source

    def build(node: Any, prefix: str) -> Any:
        if isinstance(node, yaml.SequenceNode):
            return [build(item, prefix) for item in node.value]
        if not isinstance(node, yaml.MappingNode):
            return None if node is None or (not node.style and node.value.lower() in _NOTHING) else node.value
        mapping = {}
        for key, value in node.value:
            name = str(key.value)
            if name in mapping:
                raise InputError(f"{place(key.start_mark.line)}: '{name}' is set twice. Keep one.")
            origins[prefix + name] = place(key.start_mark.line)
            mapping[name] = build(value, f"{prefix}{name}.")
        return mapping

    try:
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise InputError(f"{source}: YAML aliases (*name) are not read. Use `extends` to share settings.")
        return build(yaml.compose(text, yaml.BaseLoader), "")
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{place(mark.line) if mark else source}: not valid YAML ({getattr(error, 'problem', 'not text')}). "
            "Indent with spaces, close every bracket, and put quotes around a comma."
        ) from None


def _with_paths_from(folder: Path, values: dict[str, Any]) -> dict[str, Any]:
    """File names made absolute. A name without an ending may be a built-in, unless such a file is there."""
    paths = {key: folder / Path(values[key]).expanduser() for key in PATH_KEYS if isinstance(values.get(key), str)}
    values = values | {
        key: str(path.resolve()) for key, path in paths.items() if path.suffix or _is_there(key, values[key], path)
    }
    training = values.get("training")
    if isinstance(training, dict) and isinstance(name := training.get("module_file"), str):
        values["training"] = training | {"module_file": str((folder / Path(name).expanduser()).resolve())}
    return values


def _is_there(key: str, name: str, path: Path) -> bool:
    """A grid may be a folder of profiles, and a history one of cases. Another may well share a built-in's name."""
    if key == "history" and name not in _BUILT_IN_HISTORIES:
        return path.exists()
    return path.is_file() or (key == "grid" and any(path.rglob("*.[xXzZ][mMiI][lLpP]")))


def _merged(base: dict[str, Any], changes: dict[str, Any], path: tuple[str, ...] = ()) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        # A heading whose lines are all commented out has the value None.
        is_heading = _section((*path, key)) or (value and ".".join((*path, key)).startswith(_ADDED_TO))
        if is_heading and isinstance(value or {}, dict) and isinstance(base.get(key) or {}, dict):
            value = _merged(base.get(key) or {}, value or {}, (*path, key))
        merged[key] = value
    return merged


def _section(path: Sequence[object]) -> type[BaseModel] | None:
    section: Any = Config
    for key in path:
        section = getattr(section.model_fields.get(key), "annotation", None)
        if not (isinstance(section, type) and issubclass(section, BaseModel)):
            return None
    return section


def known_keys(section: type[BaseModel] = Config, prefix: str = "") -> dict[str, Any]:
    """Every dotted key that takes a value, with its pydantic field."""
    keys: dict[str, Any] = {}
    for name, field in section.model_fields.items():
        nested = _section(f"{prefix}{name}".split("."))
        keys |= known_keys(nested, f"{prefix}{name}.") if nested else {prefix + name: field}
    return keys


def _check_families(config: Config, origins: dict[str, str], source: str) -> None:
    """Refuse a family that can be nothing. The user's file is not opened, since only training needs it."""
    named = {"model.family": [config.model.family], "tuning.space.family": config.tuning.space.family}
    for key, families in named.items():
        for family in families:
            if family not in BUILT_IN_FAMILIES and not (config.training.module_file and family.isidentifier()):
                raise InputError(
                    f"{origins.get(key) or origins.get(key.partition('.')[0], source)}: {key} cannot be '{family:.60}'."
                    f"{suggest(family, BUILT_IN_FAMILIES)} Choose {listing(BUILT_IN_FAMILIES)}, or the name of a "
                    "class, with its file in training.module_file."
                )


def _explain(problem: Any, origins: dict[str, str], source: str) -> str:
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
    place = origins.get(key) or next((origin for name, origin in origins.items() if name.startswith(f"{key}.")), source)
    if problem["type"] == "extra_forbidden":
        keys = ["extends", *known_keys(), *Config.model_fields]
        elsewhere = [known for known in keys if known.endswith(f".{problem['loc'][-1]}")]
        return f"{place}: '{key}' is not a known key.{suggest(elsewhere[0] if elsewhere else key, keys)}"
    if problem["type"] == "missing" and key in ("name", "grid"):
        return f"{place}: '{key}' is not set. Set it, or begin with `extends: ieee118`."
    rule = "Use letters, digits, dots, dashes and underscores" if key == "name" else problem["msg"]
    value = "empty" if problem["input"] is None else f"{problem['input']!r:.60}"
    return f"{place}: {key} cannot be {value}. {rule}."
