"""What can make a step in the readings, one kind to a file. `cause.py` has what they share."""

from dense_ml.events.causes.branch import BranchTrip
from dense_ml.events.causes.cause import Cause
from dense_ml.events.causes.closing import Closing
from dense_ml.events.causes.dc_link import DcLinkStep
from dense_ml.events.causes.load import LoadLoss, LoadStep
from dense_ml.events.causes.plant import PlantTrip, UnitTrip
from dense_ml.events.causes.set_point import SetPointStep
from dense_ml.events.causes.shunt import ShuntSwitching
from dense_ml.events.causes.split import BusbarSplit
from dense_ml.events.causes.start import Start
from dense_ml.events.causes.tap import TapStep

CAUSES: tuple[type[Cause], ...] = (
    BranchTrip,
    Closing,
    PlantTrip,
    UnitTrip,
    Start,
    LoadStep,
    LoadLoss,
    ShuntSwitching,
    TapStep,
    SetPointStep,
    BusbarSplit,
    DcLinkStep,
)
