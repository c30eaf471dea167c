"""Moving a running server to a release that has another case, or other PMUs.

The sources stay connected and their frames wait meanwhile, as do requests. So both are late for a moment, and not lost.
"""

import asyncio
import logging
import threading
import time

from starlette.types import Receive, Scope, Send

from dense_ml.cases.matching import revision_between
from dense_ml.grid.topology import BASE
from pipelines.common.revisions import Serving
from pipelines.live.config_watch import ConfigWatch
from pipelines.live.helper_process import in_short
from pipelines.live.model_reload import LiveModels
from pipelines.live.one_network import Lasting, OneNetwork
from pipelines.live.switchgear import SavedSwitchgear
from registry.versions import Version

log = logging.getLogger(__name__)

_POLL_S = 0.2
_RETRY_S = 10
_HOLD_S = 0.02


class Mover:
    """It holds the network that is in force, and is the web server's application."""

    def __init__(self, first: OneNetwork, lasting: Lasting) -> None:
        self.current = first
        self._lasting = lasting
        self._watch = ConfigWatch(first.service)
        self._is_moving = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        while self._is_moving:
            await asyncio.sleep(_HOLD_S)
        await self.current.app(scope, receive, send)

    def run(self, stop: threading.Event) -> None:
        next_try_s = 0.0
        while not stop.wait(_POLL_S):
            models = self.current.service.models
            if not (version := self._watch.release_of_an_edited_case() or models.revised):
                models.problems.pop("revision", None)
            elif time.monotonic() >= next_try_s:
                try:
                    self._move_to(version)
                except Exception as error:  # whatever is wrong with the new files, frames must go on being answered
                    models.report(
                        "revision", f"keeping {models.in_force.version}, and not {version}: {in_short(error)}"
                    )
                    next_try_s = time.monotonic() + _RETRY_S

    def _move_to(self, version: Version) -> None:
        old = self.current
        before = old.service.serving.project
        project = before.reopened()
        model = project.registry.load(version)
        serving = Serving.of(project, version, model)
        running = old.service.engine.served.estimator
        cases = [each.ensemble.grid if each.ensemble else at.grid for each, at in ((running, before), (model, project))]
        revision = revision_between(*cases)
        models = LiveModels(serving.project, revision.topology(old.service.switchgear.topology) if revision else BASE)
        self._is_moving = True
        try:
            earlier = old.service.switchgear.as_saved().revised(revision) if revision else SavedSwitchgear()
            count = old.parts.revisions + 1
            # Whatever can fail does so here, while the old one still answers the frames.
            new = OneNetwork(serving, self._lasting, earlier.options, earlier=earlier, models=models, revisions=count)
            old.stop()
            self.current = new
            self._watch = ConfigWatch(new.service)
            new.start()
        finally:
            self._is_moving = False
        log.info("Estimating with %s, which has another case or other PMUs. The next snapshot is awaited.", version)
        serving.warn()
