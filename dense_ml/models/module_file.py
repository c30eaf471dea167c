"""The Python file that `training.module_file` names: running it, blaming it, and telling when it has changed."""

import ast
import hashlib
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

from dense_ml.errors import InputError
from dense_ml.files.digests import digest_of
from dense_ml.settings import BUILT_IN_FAMILIES

_MODULE_NAME = "dense_module_file"


class ModuleError(InputError):
    """The user's own module cannot be loaded, trained or stored."""


def run_file(path: Path) -> ModuleType:
    """Run the file afresh, with its folder on the import path, and return it as a module."""
    source = _read(path)
    module = ModuleType(_MODULE_NAME)
    module.__file__ = str(path)
    # Dataclasses and PyTorch's exporter look a class's module up by its name.
    sys.modules[_MODULE_NAME] = module
    known = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        with blaming(path, "the file cannot be run", "Correct it."):
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    finally:
        sys.path.remove(str(path.parent))
        # Python would otherwise keep the files beside it as they are now, and miss a later edit.
        beside = set(map(str, _source_files(path)))
        for name in set(sys.modules) - known:
            if getattr(sys.modules[name], "__dict__", {}).get("__file__") in beside:
                del sys.modules[name]
    return module


def source_digest(path: Path) -> str:
    """Return a hash of the file, and of those in its folder that it imports. Nothing is run."""
    return digest_of([hashlib.sha256(_read(each)).hexdigest() for each in _source_files(path)])


def source_facts(file: str | None, families: Iterable[str]) -> list[str]:
    """Return what a digest of work with these families must add. For the built-in ones that is nothing."""
    return [source_digest(Path(file))] if file and set(families) - set(BUILT_IN_FAMILIES) else []


@contextmanager
def blaming(path: Path, problem: str, cure: str) -> Iterator[None]:
    """Turn whatever the user's code raises into a ModuleError that names the last line that it reached in the file."""
    try:
        yield
    except ModuleError:
        raise
    except (Exception, SystemExit) as error:
        # PyTorch's exporter wraps the error that says what is wrong in pages of advice.
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        lines = [frame.lineno for frame in traceback.extract_tb(cause.__traceback__) if frame.filename == str(path)]
        if isinstance(cause, SyntaxError) and cause.filename == str(path):
            lines.append(cause.lineno)
        place = f"{path}, line {lines[-1]}" if lines else path
        said = str(cause).strip().partition("\n")[0]
        raise ModuleError(f"{place}: {problem} ({type(cause).__name__}: {said:.300}). {cure}") from error


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ModuleError(
            f"{path} cannot be read ({error.strerror}). Set training.module_file to the Python file with your class."
        ) from None


def _source_files(path: Path) -> list[Path]:
    """Return the file, and each file or package in its folder that it imports, directly or by way of another."""
    files = [path]
    for file in files:
        for name in _imported_names(file):
            found = [path.parent / f"{name}.py", *sorted((path.parent / name).rglob("*.py"))]
            files += [each for each in found if each.is_file() and each not in files]
    return files


def _imported_names(file: Path) -> Iterator[str]:
    # Running a file that cannot be parsed says what is wrong with it.
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(_read(file))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
