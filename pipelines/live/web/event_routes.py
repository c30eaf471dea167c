"""The routes of the events: their list, and each one's record, report and solved cases."""

from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import HTMLResponse, Response

from pipelines.common.project import Project
from pipelines.events.details import Details
from pipelines.events.report import report_of
from pipelines.events.summary import Trip, time_ns_of
from pipelines.live.event_keeper import EventKeeper
from pipelines.live.web.case_route import REFUSALS, Cases, Form

_NO_RECORD: dict[int | str, dict[str, str]] = {404: {"description": "It has no record, or none yet"}}


def event_routes(keeper: EventKeeper, cases: Cases, project: Project) -> APIRouter:
    router = APIRouter()
    store = keeper.store

    def kept(name: str) -> Trip:
        if not (event := store.events.get(name)):
            raise HTTPException(404, "No such event has a record. A new one's is written within a few seconds.")
        return event

    @router.get("/events")
    def get_events(
        switching: Annotated[bool, Query(description="List logged and posted switching too")] = False,
    ) -> list[Trip]:
        """The latest events, the newest first, with those from before a restart. Most are named only with an anchor."""
        return keeper.listed(with_switching=switching)

    @router.get("/events/{name}", responses=_NO_RECORD)
    def get_event(name: str) -> Details:
        """What one event changed, the limits that it passed, and trends across it."""
        return store.details(kept(name))

    @router.get("/events/{name}/report", response_class=HTMLResponse, responses=_NO_RECORD)
    def get_report(name: str, bare: Annotated[bool, Query(include_in_schema=False)] = False) -> Response:
        """The same as one page, which needs no other file."""
        event = kept(name)
        headers = {"Content-Disposition": f'attachment; filename="{event.id}.html"'}
        return HTMLResponse(
            report_of(event, store.details(event), project.grid, is_whole_page=not bare), headers=headers
        )

    @router.get("/events/{name}/case", response_class=Response, responses=REFUSALS)
    def get_case_of_event(name: str, side: Literal["before", "after"] = "after", form: Form = "matpower") -> Response:
        """The solved case just before it, or once the grid had settled."""
        event = kept(name)
        moment = getattr(store.details(event), side)
        answer = moment and cases.of_recording(store.frames_of(event), time_ns_of(moment.timestamp))
        if not answer:
            raise HTTPException(404, f"No frame is kept from {side} it.")
        return cases.response(answer, form, f"{event.id}-{side}")

    return router
