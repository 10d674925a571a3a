"""Noise and data from the objects of other tools."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, Statevector

from ..channels.profile import NoiseProfile
from ..channels.spam import SPAM
from ..errors import TNNoiseError
from ..layers import LayersLike, check_layers
from ..layers.sites import check_chain, check_physical_qubits
from ..numerics.pauli import BASIS_LETTERS, PAULIS, STATE_LETTERS, STATES
from ..tomography.data import TomographyData
from .learner_results import LearnedLayer, cut_to_qubits
from .text import naming, parse_json, read_text

if TYPE_CHECKING:
    from qiskit_experiments.framework import ExperimentData


def from_pauli_lindblad(
    layers: LayersLike,
    maps: PauliLindbladMap | Sequence[PauliLindbladMap],
    physical_qubits: Sequence[int] | None = None,
    *,
    map_qubits: Sequence[int] | None = None,
    noise_site: str = "after",
    spam: SPAM | None = None,
) -> NoiseProfile:
    """A profile from one Pauli-Lindblad map for each layer.

    Args:
        layers: One circuit or a list. Qubit i of a layer is site i.
        maps: The noise of each layer.
        physical_qubits: The device's qubit for each site; by default site i is qubit i.
        map_qubits: The device's qubit for each qubit of the maps. By default these are the sites'
            qubits in ascending order, as in IBM's tools. Terms keep their part on the sites.
        noise_site: Whether the maps act ``"after"`` or ``"before"`` their layers.
        spam: Preparation and readout errors; ideal by default.
    """
    layers = check_layers(layers)
    chain = check_physical_qubits(physical_qubits, layers[0].num_qubits)
    listed = list(maps) if isinstance(maps, Sequence) else [maps]
    if len(listed) != len(layers) or not all(isinstance(m, PauliLindbladMap) for m in listed):
        raise TNNoiseError(f"maps must be {len(layers)} PauliLindbladMap, one for each layer.")
    qubits = sorted(chain) if map_qubits is None else list(check_chain(map_qubits, "map_qubits"))
    widths = {noise.num_qubits for noise in listed}
    if widths != {len(qubits), len(set(qubits))} or not set(chain) <= set(qubits):
        raise TNNoiseError(
            f"The maps have {sorted(widths)} qubits. Give as map_qubits the device's qubit for "
            f"each of those, the qubits {list(chain)} among them."
        )
    places = [qubits.index(qubit) for qubit in chain]
    learned = [
        LearnedLayer(QuantumCircuit(len(qubits)).compose(layer.to_circuit(), places), qubits, noise)
        for layer, noise in zip(layers, listed, strict=True)
    ]
    cut = cut_to_qubits(learned, chain, noise_site)
    return NoiseProfile(layers, cut.channels, spam=spam, physical_qubits=chain, edges=cut.edges)


def from_mthree(calibrations: Any, physical_qubits: Sequence[int]) -> SPAM:
    """Readout errors from mthree, for ``fit(data, spam=...)``.

    mthree counts preparation errors as readout errors, and so does the result.

    Args:
        calibrations: A calibrated ``M3Mitigation``, its ``single_qubit_cals``, or the file that
            its ``cals_to_file`` wrote.
        physical_qubits: The qubit of each site.
    """
    if isinstance(calibrations, str | os.PathLike):
        with naming(calibrations):
            saved = parse_json(read_text(calibrations))
            matrices = saved.get("cals") if isinstance(saved, Mapping) else saved
            return from_mthree(matrices if isinstance(matrices, list) else None, physical_qubits)
    matrices = getattr(calibrations, "single_qubit_cals", calibrations)
    if not isinstance(matrices, Sequence | np.ndarray):
        raise TNNoiseError("There are no mthree calibrations here. Run cals_from_system() first.")
    errors = []
    for qubit in check_chain(physical_qubits):
        if qubit >= len(matrices) or matrices[qubit] is None:
            raise TNNoiseError(f"mthree has no calibration of qubit {qubit}. Calibrate it first.")
        try:
            matrix = np.array(matrices[qubit], dtype=float)
        except (TypeError, ValueError, OverflowError):
            matrix = np.zeros(0)
        if matrix.shape != (2, 2) or matrix.min() < 0 or not np.allclose(matrix.sum(0), 1, 0, 1e-4):
            raise TNNoiseError(
                f"The calibration of qubit {qubit} must be a 2x2 matrix [measured, prepared] whose "
                "columns are probabilities."
            )
        errors.append([matrix[1, 0], matrix[0, 1]])
    return SPAM.from_readout_errors(errors)


def from_process_tomography(
    experiment_data: ExperimentData, *, layer: QuantumCircuit | None = None
) -> TomographyData:
    """The counts of a ``ProcessTomography`` or ``MitigatedProcessTomography`` experiment.

    The readout circuits of the mitigated experiment become the calibration.

    Args:
        experiment_data: What the experiment's ``run`` returned, with its jobs finished.
        layer: The circuit that was measured; by default the experiment's own.
    """
    experiment: Any = getattr(experiment_data, "experiment", None)
    entries = experiment_data.data() if experiment is not None else []
    calibration = []
    if type(experiment).__name__ == "MitigatedProcessTomography":
        experiment = experiment.component_experiment(1)
        entries = [{**e, "metadata": e["metadata"]["composite_metadata"][0]} for e in entries]
        calibration = [e for e in entries if "state_label" in e["metadata"]]
        entries = [e for e in entries if "state_label" not in e["metadata"]]
    if not entries or not all({"p_idx", "m_idx"} <= e.get("metadata", {}).keys() for e in entries):
        raise TNNoiseError(
            "Expected the data of a ProcessTomography experiment, with its experiment attached. "
            "Call block_for_results() on it first."
        )
    # The experiment has no public view of its circuit, bases and qubit order.
    qubits = experiment.physical_qubits
    sites = tuple(range(experiment.num_qubits))
    if sorted(experiment._prep_indices) != list(sites) or len(experiment._meas_indices) != len(
        sites
    ):
        raise TNNoiseError("The experiment must prepare and measure all of its qubits.")
    prepared = np.argsort(experiment._prep_indices)
    measured = np.argsort(experiment._meas_indices)

    def record(entry: Mapping[str, Any]) -> dict[str, Any]:
        metadata = entry["metadata"]
        counts = dict[str, int]()
        for key, count in entry["counts"].items():
            value = int(key.replace(" ", ""), 0 if key.startswith("0x") else 2)
            bits = "".join(str(value >> metadata["clbits"][k] & 1) for k in measured[::-1])
            counts[bits] = counts.get(bits, 0) + count
        states = [
            _state_letter(experiment._prep_circ_basis.circuit([metadata["p_idx"][k]], [qubit]))
            for k, qubit in zip(prepared, qubits, strict=True)
        ]
        bases = [
            _basis_letter(experiment._meas_circ_basis.circuit([metadata["m_idx"][k]], [qubit]))
            for k, qubit in zip(measured, qubits, strict=True)
        ]
        return {
            "preparation": "".join(states)[::-1],
            "basis": "".join(bases)[::-1],
            "counts": counts,
        }

    return TomographyData.from_counts(
        experiment._circuit if layer is None else layer,
        map(record, entries),
        calibration=[
            {
                "preparation": e["metadata"]["state_label"],
                "basis": "Z" * len(sites),
                "counts": e["counts"],
            }
            for e in calibration
        ],
        physical_qubits=qubits,
    )


def _state_letter(circuit: QuantumCircuit) -> str:
    state = Statevector(circuit).data
    vector = (state.conj() @ PAULIS @ state).real
    for letter, known in zip(STATE_LETTERS["pauli"], STATES["pauli"], strict=True):
        if np.allclose(vector, known):
            return letter
    raise TNNoiseError(
        "Only Pauli eigenstates can be imported. "
        "Run with PauliPreparationBasis or Pauli6PreparationBasis."
    )


def _basis_letter(circuit: QuantumCircuit) -> str:
    letter = _state_letter(circuit.remove_final_measurements(inplace=False).inverse())
    if letter not in "+r0":
        raise TNNoiseError("Only the PauliMeasurementBasis can be imported. Run with that.")
    return BASIS_LETTERS["+r0".index(letter)]
