"""The engine: frames, snapshots, telemetry and switching go in, and states, flows, status and events come out.

It holds one `Belief` about the grid: the topology, the anchor and the events that stand.

A frame is first scanned as it is: the clock is checked, a step is looked for, and the snapshots and scans whose
time it has reached are paired with a frame. It is then answered under the belief (`frame_path.py`): the bad-data test,
the watch for a wrong topology, and the Kalman update from the anchor, which is fused with the PMU-only estimate.

Whatever may change the belief becomes a `Change` (`changes/`), and is put in its place in the `Timeline`. A slow job
works the changes out, in line or beside the frames. The engine takes up the result before the next frame.
"""

from collections.abc import Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import replace

from dense_ml.anchoring.snapshot_outcomes import FAILED, OUTDATED, USED
from dense_ml.engine.answer import NAMING_NS, Answer
from dense_ml.engine.belief import LONG_AGO_NS, Belief
from dense_ml.engine.changes.change import Change, Context
from dense_ml.engine.changes.scan import Scanned
from dense_ml.engine.changes.snapshot import SnapshotTaken
from dense_ml.engine.changes.switching import Switched
from dense_ml.engine.changes.upkeep import ModelReplaced, Resumed
from dense_ml.engine.changes.watching import CurrentsSeen, Diagnosed
from dense_ml.engine.frame_path import FramePath
from dense_ml.engine.notices import Notices
from dense_ml.engine.restart import Kept
from dense_ml.engine.scanner import Scanner
from dense_ml.engine.serving import Served
from dense_ml.engine.snapshot_queue import SnapshotQueue
from dense_ml.engine.telemetry_queue import SKIPPED, TelemetryQueue
from dense_ml.engine.timeline import Timeline, Worked
from dense_ml.events.current_watch import CurrentFinding
from dense_ml.events.event_log import EventLog
from dense_ml.events.fit_watch import Window
from dense_ml.executor import InLine
from dense_ml.grid.reports import Report
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.telemetry import Telemetry

_MOST_FIRST_BELIEFS = 16


class Engine:
    """One thread owns it, and makes every call. Other threads may read `belief`, which is replaced whole.

    Args:
        reported: The topology that is reported at the start.
        jobs: Where the slow jobs run. By default they run in line, and each is finished before the next frame.
        can_anchor: False promises that no snapshot will come. Frames are then not scanned, which is much faster.
        most_events: How many events are remembered; by default all.
        gives_notices: False keeps it from warning of what it comes to believe, as suits a trial.

    Attributes:
        has_snapshots: Whether estimates have an `anchor_age_s`. The first snapshot sets it.
        has_telemetry: The same for their `bad_points`.
        earlier: What an earlier run believed. The first frame goes on from there, if it can.
        first_beliefs: By the key of each of the latest events, the belief that first had it. Beside slow jobs, a
            short-lived one may answer no frame.
    """

    def __init__(
        self,
        context: Context,
        reported: Topology,
        *,
        jobs: Executor | None = None,
        can_anchor: bool = True,
        most_events: int | None = None,
        gives_notices: bool = True,
    ) -> None:
        self.belief = Belief(reported)
        self.events = EventLog(most_events)
        self.snapshots = SnapshotQueue()
        self.telemetry = TelemetryQueue(context.telemetry, self.snapshots.frame_from)
        self.has_snapshots = False
        self.has_telemetry = False
        self.earlier: Kept | None = None
        self.first_beliefs: dict[tuple[int, str, str], Belief] = {}
        self._context = context
        self._jobs = jobs or InLine()
        self._reported = reported
        self._timeline = Timeline(self.belief, context, self._jobs)
        self._path = FramePath(self.belief, context.models.at_once(reported), context, None)
        self._scanner = Scanner(self.snapshots, self.telemetry, self._path.served.instruments, can_anchor=can_anchor)
        self._notices = Notices() if gives_notices else None
        self._from_zero = False
        self._resumed_from: Kept | None = None
        self._diagnosis: Future[Diagnosed] | None = None

    @property
    def latest_ns(self) -> int | None:
        """The time that the frames have reached."""
        return None if self._scanner.latest_ns == LONG_AGO_NS else self._scanner.latest_ns

    @property
    def served(self) -> Served:
        """What answers the frames now."""
        return self._path.served

    # The four inputs.

    def add_frames(self, frames: Frames) -> list[Answer]:
        """Answer frames that are in order of time. A new answer begins wherever the belief may have changed."""
        if self.earlier and len(frames):
            self._resume(self.earlier, int(frames.times_ns[0]))
        self._from_zero = frames.from_zero
        answers = []
        start = 0
        for row, news in self._scanner.scan(frames):
            # The frames before this row knew nothing of the news.
            answers += self._answer(frames[start:row])
            start = row
            if news.went_back_to_ns is not None:
                self.rewind(news.went_back_to_ns)
            for change in news.changes:
                self._add(change)
        return answers + self._answer(frames[start:] if start else frames)

    def add_snapshot(self, snapshot: Snapshots) -> None:
        """Take one snapshot of every bus. It waits if it is ahead of the frames. See `snapshots.outcomes`."""
        self.has_snapshots = True
        self.snapshots.add(snapshot)
        self._pair_snapshots()
        self.collect()

    def add_telemetry(self, telemetry: Telemetry) -> None:
        """Take rows of SCADA's measurements. They wait if they are ahead of the frames. See `telemetry.counts`.

        Their breakers are switching, which the caller must `report`.
        """
        self.has_telemetry = True
        self.telemetry.add(telemetry)
        for scan in self.telemetry.pair_those_due(self._scanner.latest_ns):
            self._add(scan)
        self.collect()

    def report(self, topology: Topology, reports: Sequence[Report] = (), logged_at_ns: Sequence[int] = ()) -> None:
        """Take the topology that is reported from the next frame on.

        Args:
            reports: What was said. It counts over the last save case, and withdraws an event that it denies.
            logged_at_ns: The times at which the log has this switching, if it comes from there.
        """
        if topology == self._reported and not reports:
            return
        time_ns = self._scanner.latest_ns + 1
        if topology != self._reported:
            self.snapshots.note_switching(logged_at_ns)
            if not self.served.instruments:
                self.snapshots.outdate_before(time_ns)  # an older model's correction cannot cross switching
        self._reported = topology
        self._add(Switched(time_ns, topology, tuple(reports), self._scanner.note_switching(), tuple(logged_at_ns)))
        self.collect()

    def rewind(self, time_ns: int) -> None:
        """Forget what the frames after this time have shown, since they were ahead of the ones that follow."""
        self._scanner.rewind(time_ns)
        self._diagnosis = None
        reports: tuple[Report, ...] = ()
        for change in self._timeline.rewind(time_ns):
            if change.outlasts_rewind:
                self._add(replace(change, time_ns=time_ns))
            elif isinstance(change, Switched):
                reports += change.reports
            elif isinstance(change, Resumed) and self._resumed_from:
                self._resume(self._resumed_from, time_ns)
        # What has been reported holds whatever the frames' clock does.
        self._add(Switched(time_ns, self._reported, reports))

    # The slow jobs.

    def collect(self) -> None:
        """Take up the results of the slow jobs that have finished, and start the next. It waits for none."""
        if self._diagnosis and self._diagnosis.done():
            diagnosis = self._diagnosis
            self._diagnosis = None
            self._add(diagnosis.result())
        while not self._timeline.is_settled:
            self._timeline.start_job()
            if not self._take_up_results():
                break
        served = self._context.models.at_once(self.belief.topology)
        if served is not self._path.served or self.belief is not self._path.belief:
            self._use(served)

    @property
    def is_settled(self) -> bool:
        """Whether the belief has taken in all that the engine has been given."""
        return self._timeline.is_settled

    @property
    def is_judging_snapshots(self) -> bool:
        return any(isinstance(change, SnapshotTaken) for change in self._timeline.pending)

    def settle(self) -> None:
        """Wait until the belief has taken in all that the engine has been given."""
        self.collect()
        while not self.is_settled:
            wait(filter(None, [self._timeline.running]))
            self.collect()

    def _take_up_results(self) -> bool:
        """Say whether the job had finished."""
        job = self._timeline.running
        if not (job and job.done()):
            self._publish()
            return False
        if error := job.exception():
            # It would fail again, so everything is forgotten but the reported topology.
            for change in self._timeline.pending:
                if isinstance(change, SnapshotTaken):
                    self.snapshots.record(change, FAILED)
            self._timeline = Timeline(Belief(self._reported), self._context, self._jobs)
            self._publish()
            raise error
        for worked in self._timeline.collect():
            self._record(worked)
        self._pair_snapshots()
        self._publish()
        return True

    def _record(self, worked: Worked) -> None:
        change, result = worked
        if self._notices:
            self._notices.tell_of(result.belief, change.time_ns, from_zero=self._from_zero)
        for event in (*result.belief.events, *result.ended):
            self.events.record(event)
        for event in result.belief.events:
            if event.time_ns >= change.time_ns - NAMING_NS:
                self.first_beliefs.setdefault(event.key, result.belief)
        while len(self.first_beliefs) > _MOST_FIRST_BELIEFS:
            del self.first_beliefs[next(iter(self.first_beliefs))]
        if isinstance(change, SnapshotTaken) and result.outcome:
            self.snapshots.record(change, result.outcome)
        elif isinstance(change, Scanned) and result.outcome:
            self.telemetry.record(change, result.outcome, result.belief.bad_points if result.outcome == USED else ())

    def _publish(self) -> None:
        """Put the timeline's belief in force once it is settled. Until then the last one stays, if it still can."""
        if self._timeline.is_settled:
            self.belief = self._timeline.belief
            self.events.withdraw_all_but(self.belief.events)
        elif self.belief.reported != self._reported:
            # Switching cannot wait. So an interim belief has the new topology, and no anchor until the job is done.
            moved = self.belief.reported.switched ^ self._reported.switched
            standing = (each for each in self.belief.events if each.switches and not each.named_among(moved, moved))
            saved = self.belief.with_report(self._reported).saved
            self.belief = Belief(self._reported, tuple(standing), saved=saved)

    def _add(self, change: Change) -> None:
        if isinstance(change, SnapshotTaken) and not self._timeline.reaches_back_to(change.time_ns):
            self.snapshots.record(change, OUTDATED)
        else:
            self._timeline.add(change)
        if change.is_routine:
            # Scans that come faster than they are worked out must not hold up everything else.
            self.telemetry.counts.outcomes.update(SKIPPED for _ in self._timeline.drop_backlog())

    def _pair_snapshots(self) -> None:
        for change in self.snapshots.pair_those_due(self._scanner.latest_ns):
            self._add(change)

    # The frames' path.

    def _answer(self, frames: Frames) -> list[Answer]:
        answers = []
        estimates = None
        while len(frames):
            earlier = self._path
            self.collect()
            path = self._path
            if estimates is None or not path.tests_as(earlier):
                estimates = path.test(frames, self._scanner.dips_ns)
            count, finding = path.watch(frames, estimates)
            is_whole = count == len(frames)
            now, own = (frames, estimates) if is_whole else (frames[:count], estimates[:count])
            answers.append(path.follow(now, own, has_snapshots=self.has_snapshots, has_telemetry=self.has_telemetry))
            if finding:
                self._propose(finding, int(now.times_ns[-1]))
            if is_whole:
                break
            frames = frames[count:]
            estimates = estimates[count:]
        if self._scanner.dips_ns and len(frames):
            self._scanner.dips_ns = [each for each in self._scanner.dips_ns if each > frames.times_ns[-1]]
        return answers

    def _propose(self, finding: CurrentFinding | Window, time_ns: int) -> None:
        """Turn what a watch has seen into a change."""
        served = self.served
        if time_ns in self._scanner.dips_ns:
            return  # a line that recloses onto its fault carries current only until it trips again
        if isinstance(finding, CurrentFinding):
            ensemble = served.estimator.ensemble
            self._add(CurrentsSeen(time_ns, finding, ensemble.grid if ensemble else None))
        elif finding.fits_well:
            self._add(Diagnosed(time_ns, served.topology, None))
        elif not self._diagnosis:  # while one is running, further windows are passed over
            models = self._context.models
            self._diagnosis = self._jobs.submit(
                lambda: Diagnosed(time_ns, served.topology, models.diagnose(served, finding.frames))
            )

    def _use(self, served: Served) -> None:
        """Answer the frames under the present belief, with this model."""
        if served.anchor_key != self._path.served.anchor_key:
            time_ns = self._scanner.latest_ns + 1
            self._scanner.use(served.instruments)
            self.snapshots.outdate_before(time_ns)
            self._add(ModelReplaced(time_ns))
            # This is an interim belief too: the anchor must not be used for even one frame.
            self.belief = self.belief.with_anchor(None)
        self._path = FramePath(self.belief, served, self._context, self._path)

    def _resume(self, earlier: Kept, first_frame_ns: int) -> None:
        self.earlier = None
        self._resumed_from = earlier
        self.snapshots.resumed_ns = None
        if belief := earlier.belief_for(self.served, first_frame_ns, self._context.settings):
            self.has_snapshots = True
            self.snapshots.resumed_ns = earlier.correction.time_ns
            self.snapshots.outdate_before(earlier.correction.time_ns)
            self._add(Resumed(first_frame_ns - 1, belief))
            self._add(Switched(first_frame_ns - 1, self._reported))
