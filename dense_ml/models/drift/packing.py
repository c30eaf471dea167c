"""A drift model as named arrays and a JSON description, which is how a version stores it."""

from typing import Any

import numpy as np

from dense_ml.arrays import Array
from dense_ml.models.drift.covariance import ShrunkCovariance
from dense_ml.models.drift.events import EventModel
from dense_ml.models.drift.model import DriftModel, EquipmentDrift, InjectionDrift, StateDrift
from dense_ml.models.drift.network import DriftNetwork
from dense_ml.models.drift.settings import DriftSettings

Groups = dict[str, dict[str, Array]]


def pack_drift(drift: DriftModel) -> tuple[Groups, dict[str, Any]]:
    groups = Groups(event_counts=drift.events.counts)
    if injections := drift.injections:
        groups["drift_covariance"] = vars(injections.covariance)
        groups["drift"] = {"is_recorded": injections.is_recorded}
        if injections.network:
            groups["drift_network"] = injections.network.weights
    if drift.states:
        groups["drift_states"] = vars(drift.states)
    if drift.equipment:
        groups["drift_equipment"] = vars(drift.equipment)
    about = {
        "settings": drift.settings.model_dump(),
        "states_share": drift.states_share,
        "variance_factors": drift.variance_factors.tolist(),
        "snapshot_errors": drift.snapshot_errors,
        "has_short_history": drift.has_short_history,
        "events": {"temperature": drift.events.temperature, "tolerance": drift.events.tolerance},
    }
    return groups, about


def unpack_drift(groups: Groups, about: dict[str, Any]) -> DriftModel:
    injections = None
    if "drift" in groups:
        network = DriftNetwork(groups["drift_network"]) if "drift_network" in groups else None
        covariance = ShrunkCovariance(**groups["drift_covariance"])
        injections = InjectionDrift(covariance, groups["drift"]["is_recorded"], network)
    return DriftModel(
        settings=DriftSettings(**about["settings"]),
        injections=injections,
        states=StateDrift(**groups["drift_states"]) if "drift_states" in groups else None,
        equipment=EquipmentDrift(**groups["drift_equipment"]) if "drift_equipment" in groups else None,
        states_share=about["states_share"],
        variance_factors=np.array(about["variance_factors"]),
        snapshot_errors=about["snapshot_errors"],
        has_short_history=about.get("has_short_history", False),
        events=EventModel(groups.get("event_counts", {}), **about.get("events", {})),
    )
