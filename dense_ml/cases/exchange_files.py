"""Opening PSS/E, CGMES, UCTE and XIIDM files with pypowsybl, after checking what it would only fail on obscurely."""

import io
import json
import logging
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dense_ml.cases.matpower import MAX_CASE_BYTES
from dense_ml.cases.psse import fields_of, mend_rawx, mended_raw
from dense_ml.cases.psse_mending import Facts
from dense_ml.errors import InputError, listing
from dense_ml.files.text import MB, check_file, read_text

PSSE, CGMES, UCTE, XIIDM = "PSS/E", "CGMES", "UCTE", "XIIDM"
RAW_VERSIONS = range(32, 36)
MAX_CGMES_BYTES = 1000 * MB  # unpacked

_OPTIONS = {
    PSSE: {"psse.import.ignore-node-breaker-topology": "true"},
    # A state estimator's buses are the topological nodes. With no such profile they are worked out from the switches.
    CGMES: {"iidm.import.cgmes.import-node-breaker-as-bus-breaker": "true"},
    UCTE: {},
    XIIDM: {},
}
_AS_ONE_NETWORK = {"iidm.import.cgmes.cgm-with-subnetworks": "false"}
_CGMES_EQUIPMENT = re.compile(
    rb"<\w+:(ACLineSegment|PowerTransformer|SynchronousMachine|EnergyConsumer|(?:Non)?ConformLoad) +rdf:ID=.([^\"']+)"
)
_RESAVE_RAW = "Save it from PSS/E or PowerWorld as RAW version 33 or 35, or convert it with MATPOWER's psse2mpc."
_CURES = {
    PSSE: _RESAVE_RAW,
    CGMES: "Give the EQ, SSH, TP and SV profiles of one case together, with the boundary set.",
    UCTE: "Export it again as UCTE-DEF of 2003 or 2007.",
    XIIDM: "Save it again with pypowsybl.",
}
_ZIPS_IN_ZIPS = 2


@dataclass(frozen=True)
class Exchanged:
    kind: str
    network: Any
    base_mva: float = 100.0
    slacks: Sequence[int] = ()  # by number, where a file may have several
    vm_limits_pu: dict[int, tuple[float, float]] | None = None  # by number, where the network lacks the file's
    dc_mva: Sequence[tuple[int, complex]] = ()  # by number: what converters inject that the network lacks
    unconverted: Mapping[str, Sequence[int]] = field(default_factory=dict)  # with its buses' numbers, if known
    facts: Facts | None = None  # of a PSS/E case
    title: str = ""
    text: str | None = None  # of a RAW file


def open_raw(path: Path) -> Exchanged:
    original = text = read_text(path, max_bytes=MAX_CASE_BYTES).lstrip()
    lines = [line for line in text.split("\n") if not line.startswith("@!")]
    try:
        is_change, base_mva, version = [*(float(text or 0) for text in fields_of(lines[0])[:3]), 0][:3]
    except (ValueError, IndexError):
        raise InputError(
            f"{path} does not begin as a PSS/E RAW file does, with `0, 100.0, 33`. {_RESAVE_RAW}"
        ) from None
    if version not in RAW_VERSIONS:
        named = f"version {version:g}" if version else "version 30 or older"
        raise InputError(f"{path} is PSS/E RAW {named}, and versions 32 to 35 are read. {_RESAVE_RAW}")
    if is_change:
        raise InputError(f"{path} holds only changes to another case (IC is {is_change:g}). Save the whole case.")
    if (
        not re.search(r"^\s*[Qq]\s*(/.*)?$", text, re.MULTILINE)
        and len(re.findall(r"^\s*0\s*(/|$)", text, re.MULTILINE)) < 15
    ):
        raise InputError(f"{path} is cut short: it lacks its later sections and the closing Q. Copy or save it again.")
    try:
        text, facts = mended_raw(lines, int(version))
    except (ValueError, KeyError, IndexError) as error:
        raise InputError(f"{path} has a record that cannot be read as PSS/E ({error}). {_RESAVE_RAW}") from error
    exchanged = _of_psse(_load(path, PSSE, {"case.raw": text.encode()}), base_mva or 100, facts)
    # The first line's comment says when the file was written, which may be long after the time of its state.
    return replace(exchanged, title=" | ".join([*lines[1:3], lines[0].partition("/")[2]]), text=original)


def open_rawx(path: Path) -> Exchanged:
    text = read_text(path, max_bytes=MAX_CASE_BYTES)
    try:
        facts = mend_rawx(network := json.loads(text)["network"])
        case, text = network["caseid"], json.dumps({"network": network})
        about = dict(zip(case["fields"], case["data"], strict=False))
        base_mva = float(about["sbase"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is no PSS/E RAWX file that can be read ({error!r}). {_RESAVE_RAW}") from error
    exchanged = _of_psse(_load(path, PSSE, {"case.rawx": text.encode()}), base_mva, facts)
    return replace(exchanged, title=f"{about.get('title1')} | {about.get('title2')}")


def _of_psse(network: Any, base_mva: float, facts: Facts) -> Exchanged:
    tables = {"buses": ["bus_breaker_view_buses"], "loads": ["loads"], "generators": ["generators"]}
    tables["branches"] = ["lines", "2_windings_transformers", "3_windings_transformers"]
    unconverted = dict(facts.unconverted)
    for kind, count in facts.counts.items():
        if (lost := count - sum(len(getattr(network, f"get_{name}")()) for name in tables[kind])) > 0:
            unconverted[f"{lost} of its {count} {kind}"] = []
    return Exchanged(PSSE, network, base_mva, facts.slacks, facts.vm_limits_pu, facts.dc_mva, unconverted, facts)


def _lacking(network: Any, kinds_by_id: Mapping[str, str]) -> dict[str, Sequence[int]]:
    """The file's elements that the network does not have."""
    known = {*network.get_identifiables().index, *network.get_aliases()["alias"]}
    lost = [f"{kind} {key}" for key, kind in kinds_by_id.items() if not {key, key.lstrip("_")} & known]
    return {listing(lost, 4): []} if lost else {}


def open_ucte(path: Path) -> Exchanged:
    text = read_text(path, max_bytes=MAX_CASE_BYTES).lstrip("\n")
    network, blocks = (
        _load(path, UCTE, {"case.uct": text.encode()}),
        re.findall(r"(?ms)^##[LT]\s*\n(.*?)(?=^##|\Z)", text),
    )
    branches = {line[:19]: "branch" for block in blocks for line in block.splitlines() if line.strip()}
    return Exchanged(UCTE, network, unconverted=_lacking(network, branches))


def open_xiidm(path: Path) -> Exchanged:
    check_file(path, max_bytes=MAX_CASE_BYTES)
    content = path.read_bytes()
    _refuse_entities(content, str(path))
    network = _load(path, XIIDM, {"case.xiidm": content})
    return Exchanged(XIIDM, network, title=network.case_date.isoformat())


def _refuse_entities(content: bytes, name: str) -> None:
    """They could read other files or hosts, and no exporter needs them."""
    if b"<!ENTITY" in content.replace(b"\0", b""):
        raise InputError(f"{name} declares XML entities, which are not read. Export it without.")


def open_cgmes(path: Path) -> Exchanged:
    """A zip or a folder of profiles, each of which may be zipped again."""
    profiles, size = dict[bytes, str](), 0
    try:
        for member in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if member.suffix.lower() in (".xml", ".zip") and not member.name.startswith("."):
                check_file(member, max_bytes=MAX_CGMES_BYTES)
                for name, content in _unpacked(member.name, member.read_bytes(), _ZIPS_IN_ZIPS, path):
                    if (size := size + len(content)) > MAX_CGMES_BYTES:
                        raise _too_large(path)
                    _refuse_entities(content, f"{path}: {name}")
                    profiles[content] = f"case_{len(profiles)}_{Path(name).stem}.xml"
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path} holds a damaged or encrypted zip ({error}). Copy or export it again.") from error
    if not any(b"VoltageLevel " in content for content in profiles):
        raise InputError(f"{path} has no CGMES equipment profile. {_CURES[CGMES]}")
    if not any(b"EnergyConsumer.p>" in content for content in profiles):
        raise InputError(f"{path} has no loads' values, which the SSH profile holds. {_CURES[CGMES]}")
    has_topology = any(b"Terminal.TopologicalNode" in content for content in profiles)
    files = {name: content for content, name in profiles.items()}
    network = _load(path, CGMES, files, _AS_ONE_NETWORK | (_OPTIONS[CGMES] if has_topology else {}))
    equipment = {key.decode(): kind.decode() for each in profiles for kind, key in _CGMES_EQUIPMENT.findall(each)}
    return Exchanged(CGMES, network, unconverted=_lacking(network, equipment), title=network.case_date.isoformat())


def _unpacked(name: str, content: bytes, depth: int, path: Path) -> Iterator[tuple[str, bytes]]:
    if name.lower().endswith(".xml") and not Path(name).name.startswith("."):
        yield name, content
    elif name.lower().endswith(".zip") and depth:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_CGMES_BYTES:
                raise _too_large(path)
            for member in archive.namelist():
                yield from _unpacked(member, archive.read(member), depth - 1, path)


def _too_large(path: Path) -> InputError:
    return InputError(f"{path} unpacks to more than {MAX_CGMES_BYTES // MB:,} MB. Leave out the DL and GL profiles.")


def _load(path: Path, kind: str, files: dict[str, bytes], options: dict[str, str] | None = None) -> Any:
    """From memory, since pypowsybl would also read whatever lies beside a file under a like name."""
    logging.getLogger("powsybl").disabled = True
    logging.getLogger("pypowsybl").setLevel(logging.ERROR)
    import pypowsybl

    pypowsybl.set_config_read(False)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    try:
        return pypowsybl.network.load_from_binary_buffer(packed, _OPTIONS[kind] if options is None else options)
    except pypowsybl.PyPowsyblError as error:
        reason = " ".join(str(error).split())[:300].rstrip(".")
        raise InputError(f"{path} cannot be read as {kind} ({reason}). {_CURES[kind]}") from error
