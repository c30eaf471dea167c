"""The route that hands on a solved case."""

import threading
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import Response

from dense_ml.cases.export.solved_case import SUFFIXES
from dense_ml.engine.answer import Answer, knowing_its_events
from dense_ml.engine.changes.change import Context
from dense_ml.engine.solved_case import solved_case
from dense_ml.errors import CheckError
from dense_ml.estimation.estimates import STALE
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.zones import time_zone
from pipelines.common.file_models import FileModels
from pipelines.common.project import Project
from pipelines.common.recorded import RecordedBelief, Recordings
from pipelines.events.store import EventStore
from pipelines.events.summary import stamp, time_ns_of
from pipelines.live.helper_process import Helper
from pipelines.live.service import Service

Form = Annotated[Literal["matpower", "pandapower", "raw"], Query(alias="format")]
REFUSALS: dict[int | str, dict[str, str]] = {
    404: {"description": "No frame is kept of that time"},
    409: {"description": "The estimate is stale or unreliable"},
    503: {"description": "No frame yet"},
}


class Cases:
    """It makes solved cases. A past frame is answered again by the production models, one request at a time."""

    def __init__(self, project: Project) -> None:
        self.project = project
        self._helper = Helper()
        self._lock = threading.Lock()

    def of_recording(self, path: Path, time_ns: int) -> Answer | None:
        with self._lock:
            return Recordings([path]).answer_at(time_ns, self._context())

    def without_waiting(self, answer: Answer) -> Answer:
        """Return an answer that was stale only for want of its topology's estimator, as that estimator gives it."""
        if answer.estimates.status[0] != STALE or not answer.served.is_stale or answer.served.problem:
            return answer
        with self._lock:
            return RecordedBelief.of(answer).answer(answer.frames, self._context(), "the anchor")

    def response(self, answer: Answer, form: str, name: str = "solved") -> Response:
        timestamp = stamp(answer.time_ns)
        try:
            case = solved_case(answer, timestamp, self.project.grid, self.project.config.power_flow)
        except CheckError as error:
            raise HTTPException(409, str(error)) from None
        suffix = next(suffix for suffix, each in SUFFIXES.items() if each == form)
        headers = {"Content-Disposition": f'attachment; filename="{name}{suffix}"', "X-Timestamp": timestamp}
        media_type = "application/json" if suffix == ".json" else "text/plain"
        return Response(self._helper.call(case.text, form), headers=headers, media_type=media_type)

    def _context(self) -> Context:
        return Context(FileModels(self.project, None), self.project.config.snapshots)


def case_route(service: Service, events: EventStore, cases: Cases) -> APIRouter:
    router = APIRouter()

    def answer_at(time_ns: int) -> Answer | None:
        # An event's own record comes first, since of the last minutes only one answer a second is kept.
        event = next((each for each in events.events.values() if each.timestamp == stamp(time_ns)), None)
        if event and (after := events.details(event).after):
            return cases.of_recording(events.frames_of(event), time_ns_of(after.timestamp))
        if not (answer := service.answer_near(time_ns, NS_PER_SECOND)):
            return None
        later = sorted((each for each in service.kept_answers() if each.time_ns > time_ns), key=lambda a: a.time_ns)
        knowing = knowing_its_events(answer, later, time_ns)
        return answer if knowing is answer else cases.without_waiting(knowing)

    @router.get("/case", response_class=Response, responses=REFUSALS)
    def get_case(
        form: Form = "matpower",
        at: Annotated[datetime | None, Query(description="In the last five minutes, or an event's own")] = None,
    ) -> Response:
        """The topology in force, the estimated voltages, and the injections that go with them."""
        answer = answer_at(_in_ns(at, cases.project)) if at else service.recent[-1] if service.recent else None
        if answer:
            return cases.response(answer, form)
        if not service.recent:
            raise HTTPException(503, "No frame has come yet. See /health.")
        raise HTTPException(404, "Only the last five minutes are kept. Run `dense case` on the recordings' folder.")

    return router


def _in_ns(time: datetime, project: Project) -> int:
    zoned = time if time.tzinfo else time.replace(tzinfo=time_zone(project.config.reading.timezone) or UTC)
    return time_ns_of(zoned) if 1970 <= time.year < 2200 else 0
