"""The public `Estimator`: a model, with the engine behind it."""

from dataclasses import dataclass, fields
from functools import cached_property
from os import PathLike

import pandas as pd

from dense_ml.engine.changes.change import Context
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.parts import Parts
from dense_ml.estimation.storage import load_parts
from dense_ml.python_api.inputs import topology_of
from dense_ml.python_api.results import Results
from dense_ml.python_api.session import Session
from dense_ml.python_api.whole_tables import follow_tables
from dense_ml.settings import BadDataMethod


@dataclass(frozen=True, eq=False)
class Estimator(PmuEstimator):
    """One topology's model, with everything that it needs to estimate, to judge its input, and to serve others.

    Example:
        >>> states = Estimator.load("model").estimate(pandas.read_csv("frames.csv"))

    Attributes:
        placement: Its `buses`, `pmus` and `channels`, in the order of every array.
        origin: The registered version that it is or was derived from, if it was loaded from a registry.
        snapshots: The snapshots' errors and the anchor's fading, as its config had them.
    """

    @staticmethod
    def load(folder: str | PathLike[str]) -> "Estimator":
        """Read a saved estimator, or the folder of a downloaded MLflow model. No code in it is run.

        Raises:
            InputError: The folder holds no estimator, a damaged one, or one of a later release.
        """
        return Estimator.of(load_parts(folder))

    @staticmethod
    def of(model: Parts) -> "Estimator":
        """Return the estimator of a model that is in memory."""
        return Estimator(**{field.name: getattr(model, field.name) for field in fields(Parts)})

    def estimate(
        self,
        frames: pd.DataFrame,
        *,
        bddc: BadDataMethod | None = None,
        anchor: pd.DataFrame | str | PathLike[str] | None = None,
        topology: str | None = None,
        switching: pd.DataFrame | None = None,
        telemetry: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Return every bus's voltage, for each frame. The rows are those that `dense estimate` writes.

        Args:
            frames: Columns such as `V_8_mag` and `V_8_ang`, in per unit and degrees. A channel with no column counts
                as missing, and is flagged. With `anchor` or `switching`, it needs a `timestamp` or an index of times.
            bddc: The method of bad-data detection and correction, in place of the model's own.
            anchor: Snapshots, as `timestamp`, `vm_<bus>` and `va_<bus>`, or the path of a folder or a zip of save
                cases. Each frame is followed from the last one at or before it. Refusals are logged as warnings.
            topology: A name such as `open-26-30_75-77`; by default the model's own. An estimator for it is derived on
                first use. Where none can be, the rows are `stale` and a warning is logged.
            switching: A log with the columns `timestamp`, `branch`, `state` and perhaps `bus`.
            telemetry: SCADA's measurements, which need an `anchor`. It has `timestamp` and columns such as `vm_8` and
                `p_mw_8-30`, or else `timestamp`, `point` and `value`.

        Returns:
            A row for each frame, with its index and any `timestamp`: `topology`, `status`, `flagged`, and by bus `vm`
            (per unit), `va` (degrees), `vm_std` and `va_std`. With `anchor` it gains `anchor_age_s`, and its
            `attrs["snapshots"]` counts what became of them.
            With `telemetry` it gains `bad_points` and `attrs["scans"]`.

        Raises:
            InputError: A table or a name cannot be used. Bad values raise nothing: they show in `status`.
        """
        return self.follow(
            frames, bddc=bddc, anchor=anchor, topology=topology, switching=switching, telemetry=telemetry, flows=False
        ).states

    def follow(
        self,
        frames: pd.DataFrame,
        *,
        bddc: BadDataMethod | None = None,
        anchor: pd.DataFrame | str | PathLike[str] | None = None,
        topology: str | None = None,
        switching: pd.DataFrame | None = None,
        telemetry: pd.DataFrame | None = None,
        flows: bool = True,
    ) -> Results:
        """Return the frames' `states`, `flows` and `events`. The arguments are those of `estimate`.

        Args:
            flows: False leaves them out, which is faster. A model of formats 1 to 3 needs that.
        """
        start = topology_of(self, topology)
        context = self._context(bddc)
        return follow_tables(
            self, context, start, frames, anchor=anchor, switching_log=switching, telemetry_table=telemetry, flows=flows
        )

    def start(self, *, bddc: BadDataMethod | None = None, topology: str | None = None, flows: bool = True) -> Session:
        """Return a session, which takes each kind of input as it comes. The arguments are those of `follow`."""
        return Session(self, self._context(bddc), topology_of(self, topology), flows=flows)

    @cached_property
    def derivations(self) -> Derivations:
        """The estimators that were derived from this one for other topologies."""
        return Derivations()

    def _context(self, bddc: BadDataMethod | None) -> Context:
        return Context(OneModel(self, self.derivations), self.snapshots, bddc)
