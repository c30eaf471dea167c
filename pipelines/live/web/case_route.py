"""The route that hands on a solved case."""

from datetime import UTC, datetime
from typing import Annotated, Literal

import pandas as pd
from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import Response

from dense_ml.cases.export.solved_case import SUFFIXES
from dense_ml.engine.solved_case import solved_case
from dense_ml.errors import CheckError
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.timestamps import format_times
from dense_ml.files.zones import time_zone
from pipelines.common.project import Project
from pipelines.live.helper_process import Helper
from pipelines.live.service import Service

_REFUSALS: dict[int | str, dict[str, str]] = {
    404: {"description": "No frame is kept of that time"},
    409: {"description": "The estimate is stale or unreliable"},
    503: {"description": "No frame yet"},
}


def case_route(service: Service, project: Project) -> APIRouter:
    router, helper = APIRouter(), Helper()

    @router.get("/case", response_class=Response, responses=_REFUSALS)
    def get_case(
        form: Annotated[Literal["matpower", "pandapower", "raw"], Query(alias="format")] = "matpower",
        at: Annotated[datetime | None, Query(description="In the last five minutes; by default the latest")] = None,
    ) -> Response:
        """The topology in force, the estimated voltages, and the injections that go with them."""
        if not service.recent:
            raise HTTPException(503, "No frame has come yet. See /health.")
        answer = service.recent[-1] if at is None else service.answer_near(_in_ns(at, project), NS_PER_SECOND)
        if not answer:
            raise HTTPException(404, "Only the last five minutes are kept. Run `dense case` on the recording.")
        stamp = str(format_times(answer.frames.times_ns)[0])
        try:
            case = solved_case(answer, stamp, project.grid, project.config.power_flow)
        except CheckError as error:
            raise HTTPException(409, str(error)) from None
        suffix = next(suffix for suffix, name in SUFFIXES.items() if name == form)
        headers = {"Content-Disposition": f'attachment; filename="solved{suffix}"', "X-Timestamp": stamp}
        media_type = "application/json" if suffix == ".json" else "text/plain"
        return Response(helper.call(case.text, form), headers=headers, media_type=media_type)

    return router


def _in_ns(time: datetime, project: Project) -> int:
    zoned = time if time.tzinfo else time.replace(tzinfo=time_zone(project.config.reading.timezone) or UTC)
    return int(pd.Timestamp(zoned).as_unit("ns").value) if 1970 <= time.year < 2200 else 0
