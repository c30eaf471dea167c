"""The cases in a folder or a zip, each of which can be unpacked by itself."""

import bz2
import gzip
import os
import tempfile
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from dense_ml.cases.loading import NOT_READ, SUFFIXES
from dense_ml.cases.matpower import MAX_CASE_BYTES
from dense_ml.errors import InputError
from dense_ml.files.text import MB

MAX_CASES = 50_000

_PACKED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}


def is_case_name(name: str) -> bool:
    """Say whether a file is a case, even one of a kind that is not read. Editors' and copiers' own files are not."""
    path = PurePosixPath(name)
    is_hidden = any(part.startswith((".", "~", "__MACOSX")) for part in path.parts)
    return not is_hidden and _plain(path).suffix.lower() in (*SUFFIXES, *NOT_READ)


@dataclass(frozen=True)
class CaseFile:
    """One case: a file, or a folder of CGMES profiles."""

    container: Path
    name: str  # within that
    members: tuple[str, ...]
    mark: str = ""  # it changes whenever the case does

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """Yield a path at which it can be read."""
        if self.container.is_dir() and PurePosixPath(self.name).suffix.lower() not in _PACKED:
            yield self.container / self.name
            return
        with tempfile.TemporaryDirectory() as scratch:
            # The copies get names of their own, since a zip's may lead out of the folder.
            copies = [Path(scratch, f"{n}{_plain(PurePosixPath(each)).suffix}") for n, each in enumerate(self.members)]
            for member, copy in zip(self.members, copies, strict=True):
                copy.write_bytes(self._content(member))
            yield copies[0] if self.members == (self.name,) else Path(scratch)

    def _content(self, member: str) -> bytes:
        try:
            with ExitStack() as stack:
                file: IO[bytes]
                if self.container.is_dir():
                    file = stack.enter_context((self.container / member).open("rb"))
                else:
                    file = stack.enter_context(stack.enter_context(zipfile.ZipFile(self.container)).open(member))
                if unpack := _PACKED.get(PurePosixPath(member).suffix.lower()):
                    file = stack.enter_context(unpack(file))
                content = file.read(MAX_CASE_BYTES + 1)
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"it cannot be unpacked ({error}). Copy it again.") from error
        if len(content) > MAX_CASE_BYTES:
            raise InputError(f"it unpacks to more than {MAX_CASE_BYTES // MB} MB, which is the limit.")
        return content


def list_cases(container: Path) -> list[CaseFile]:
    """Return the cases in a folder and the folders below it, or in a zip, in order of name."""
    marks = _in_folder(container) if container.is_dir() else _in_zip(container)
    members = defaultdict(list)
    for name in sorted(filter(is_case_name, marks)):
        path = PurePosixPath(name)
        is_profile = path.suffix.lower() == ".xml" and len(path.parts) > 1
        members[str(path.parent) if is_profile else name].append(name)
    if len(members) > MAX_CASES:
        raise InputError(f"{container} has {len(members):,} cases, and the limit is {MAX_CASES:,}. Give fewer.")
    return [
        CaseFile(container, name, tuple(names), " ".join(marks[each] for each in names))
        for name, names in members.items()
    ]


def _in_folder(folder: Path) -> dict[str, str]:
    marks = {}
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            try:
                about = path.stat()
            except FileNotFoundError:  # the exporter has just moved it
                continue
            marks[path.relative_to(folder).as_posix()] = f"{about.st_size} {about.st_mtime_ns}"
    return marks


def _in_zip(path: Path) -> dict[str, str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return {each.filename: f"{each.file_size} {each.CRC}" for each in archive.infolist() if not each.is_dir()}
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is no zip that can be read ({error}). Copy it again.") from error


def _plain(path: PurePosixPath) -> PurePosixPath:
    return path.with_suffix("") if path.suffix.lower() in _PACKED else path
