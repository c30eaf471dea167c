"""Noticing that the config's case has been edited while the server runs, and that a version of it has been released."""

from contextlib import suppress
from pathlib import Path

from pipelines.common.revisions import Serving
from pipelines.live.service import Service
from pipelines.live.watched_files import mark_of
from registry.versions import Version


class ConfigWatch:
    """It keeps the service's `case_problem` true. An edit alone changes no estimate, since it may be half done."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._project = service.serving.project
        self._first_case = _mark(self._project.config.grid)
        # A project that has the version's case in place of the config's must be opened again.
        self._files = () if self._project.configured_case else self._marks()
        self._version = service.models.in_force.version

    def release_of_an_edited_case(self) -> Version | None:
        """Return the version that has just come into force, if it is of the config's case and that has been edited."""
        served = self._service.models.in_force
        is_new = served.version != self._version
        if self._marks() == self._files and not is_new:
            return None
        self._version = served.version
        with suppress(Exception):  # a file that is half written may fail in any way, and `dense train` will say how
            if self._marks() != self._files:
                self._files = self._marks()
                self._project = self._project.reopened()
            self._service.case_problem = Serving.of(self._project, served.version, served.estimator).problem
            is_edited = _mark(self._project.config.grid) != self._first_case
            if is_new and is_edited and not self._service.case_problem:
                return served.version
        return None

    def _marks(self) -> tuple[object, ...]:
        return _mark(str(self._project.choice.source)), _mark(self._project.config.grid)


def _mark(name: str) -> tuple[object, ...]:
    """A name that is no file's stands for itself."""
    return name, mark_of(Path(name))
