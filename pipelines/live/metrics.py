"""What the live estimator tells Prometheus."""

from collections import Counter as Tally
from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from dense_ml.anchoring.snapshot_outcomes import WAITING
from dense_ml.events.kinds import KINDS, TRIPS
from dense_ml.stream.client import Client
from dense_ml.stream.publisher import Publisher
from pipelines.live.anchor import LiveAnchor
from pipelines.live.model_reload import LiveModels
from pipelines.live.telemetry import LiveTelemetry

_LATENCY_BUCKETS_S = (0.0005, 0.001, 0.002, 0.004, 1 / 120, 1 / 60, 1 / 30, 0.1, 0.5, 2)


class Metrics:
    def __init__(
        self,
        models: LiveModels,
        clients: Sequence[Client],
        anchor: LiveAnchor,
        telemetry: LiveTelemetry,
        publisher: Publisher | None,
    ) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.latency = Histogram(
            "dense_latency_seconds",
            "From a frame's arrival to its estimate",
            buckets=_LATENCY_BUCKETS_S,
            registry=registry,
        )
        self.estimated = Counter("dense_frames", "Frames estimated", ["status"], registry=registry)
        self.late = Counter("dense_late_frames", "Frames answered after the next was due", registry=registry)
        self.dropped: Tally[str] = Tally(queue_full=0, missed_alignment=0, error=0)
        self.undelivered = Counter(
            "dense_undelivered_states", "Estimates that a slow consumer missed", ["consumer"], registry=registry
        )
        self.flags = Counter("dense_flags", "Frames in which a channel was replaced", ["channel"], registry=registry)
        self._models = models
        self._clients = clients
        self._anchor = anchor
        self._telemetry = telemetry
        self._publisher = publisher
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        """The figures that are read when Prometheus asks, and not kept up to date."""
        version = self._models.in_force.version
        model = GaugeMetricFamily("dense_model_version", "The version in use", labels=["model"])
        model.add_metric([version.model], version.number)
        dropped = CounterMetricFamily("dense_dropped_frames", "Frames that got no estimate", labels=["reason"])
        undecodable = sum(client.counts["undecodable"] for client in self._clients)
        for reason, count in {**self.dropped, "undecodable": undecodable}.items():
            dropped.add_metric([reason], count)
        received = CounterMetricFamily("dense_received_frames", "Data frames received", labels=["source"])
        receiving = GaugeMetricFamily("dense_source_receiving", "1 while a source sends data", labels=["source"])
        for client in self._clients:
            received.add_metric([str(client.address)], client.counts["received"])
            receiving.add_metric([str(client.address)], client.receiving)
        yield from (model, dropped, received, receiving, *self._of_anchor(), *self._of_telemetry())
        if publisher := self._publisher:
            yield GaugeMetricFamily(
                "dense_published_clients", "Clients of the published streams", len(publisher.clients)
            )
            let_go = CounterMetricFamily("dense_dropped_clients", "Those that were dropped", labels=["reason"])
            for reason, count in publisher.dropped.items():
                let_go.add_metric([reason], count)
            yield let_go

    def _of_anchor(self) -> Iterator[Metric]:
        figures = self._anchor.figures()
        outcomes = CounterMetricFamily("dense_snapshots", "Snapshots, by what became of them", labels=["outcome"])
        for outcome, count in figures["snapshots"].items():
            if outcome != WAITING:
                outcomes.add_metric([outcome], count)
        trips = CounterMetricFamily("dense_events", "Trips that were named", labels=["kind"])
        others = CounterMetricFamily("dense_other_events", "Events that were no trips", labels=["kind"])
        counts = self._anchor.event_counts
        for kind in KINDS:
            (trips if kind in TRIPS else others).add_metric([kind], counts[kind])
        yield from (outcomes, trips, others)
        if figures["age_s"] is not None:
            yield GaugeMetricFamily("dense_anchor_age_seconds", "From the anchor to the latest frame", figures["age_s"])
            apart = GaugeMetricFamily(
                "dense_anchor_disagreement", "Between the anchor and the model", labels=["measure"]
            )
            for measure, value in figures["disagreement"].items():
                if value is not None:
                    apart.add_metric([measure], value)
            yield apart

    def _of_telemetry(self) -> Iterator[Metric]:
        if figures := self._telemetry.figures():
            scans = CounterMetricFamily("dense_scans", "Scans of telemetry, by what became of them", labels=["outcome"])
            for outcome, count in figures["scans"].items():
                scans.add_metric([outcome], count)
            yield scans
            yield GaugeMetricFamily(
                "dense_bad_points", "Points that the last scan left out", len(figures["bad_points"])
            )
