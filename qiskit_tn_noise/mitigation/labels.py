"""The plan that a PUB carries in its circuit's metadata, so that any process can mitigate it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..archive import refusing_damage
from ..numerics.unitaries import transfer_matrices
from .compiled import CompiledCircuit
from .measurement.plan import Plan

PLAN_KEY = "qiskit_tn_noise_plan"
# Far above rounding, and far below what another gate changes.
_CHECKSUM_TOLERANCE = 1e-6
_NAME = "The plan in the result's metadata"


def label(circuit: CompiledCircuit, plan: Plan) -> dict[str, Any]:
    return {PLAN_KEY: {**plan.to_dict(), "checksum": _checksum(circuit, plan)}}


def plan_in(metadata: Mapping[str, Any]) -> Plan:
    with refusing_damage(_NAME):
        return Plan.from_dict(metadata[PLAN_KEY])


def is_label_of(circuit: CompiledCircuit, plan: Plan, metadata: Mapping[str, Any]) -> bool:
    """Whether the plan in some metadata was made for this circuit, cut in this way."""
    with refusing_damage(_NAME):
        checksum = float(metadata[PLAN_KEY]["checksum"])
    return abs(_checksum(circuit, plan) - checksum) <= _CHECKSUM_TOLERANCE


def _checksum(circuit: CompiledCircuit, plan: Plan) -> float:
    """A number that tells this circuit from another, and is safe against rounding."""
    gates = [sites[0] + ptm for layer in circuit.cut.steps for sites, ptm in layer.bricks]
    sheets = transfer_matrices(circuit.cut.sheets(plan.values))
    entries = [sheets, np.array(circuit.noise.physical_qubits), *gates]
    flat = np.concatenate([np.ravel(part) for part in entries])
    return float(flat @ np.cos(np.arange(len(flat)) ** 1.5))
