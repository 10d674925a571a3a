"""Definitions that would expand without end are refused, by every way in."""

import json

import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Gate
from qiskit.quantum_info import Operator

from qiskit_tn_noise import (
    TEM,
    Channel,
    LayerTomography,
    NoiseProfile,
    PinLayers,
    TNNoiseError,
    TomographyData,
    archive,
    io,
    transpile_to_chain,
)
from qiskit_tn_noise.simulation import ProfileSimulator

RECORDS = [{"preparation": "00", "basis": "ZZ", "counts": {"00": 5}}]
HEADS = {
    2: 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2];',
    3: 'OPENQASM 3.0; include "stdgates.inc"; qubit[2] q;',
}
LIMIT = "definitions expand to more than"


def nested(version, levels, uses):
    lines = [HEADS[version], "gate g0 a, b { cx a, b; rx(0.1) a; }"]
    lines += [f"gate g{k + 1} a, b {{ {f'g{k} a, b; ' * uses}}}" for k in range(levels)]
    return "\n".join([*lines, f"g{levels} q[0], q[1];"])


def read(tmp_path, text):
    path = tmp_path / "counts.json"
    path.write_text(json.dumps({"layer": text, "records": RECORDS}))
    return io.read_counts(path)


def profile():
    layer = QuantumCircuit(2)
    layer.cx(0, 1)
    return NoiseProfile(layer, Channel.from_local(2, []))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("levels", "uses"), [(60, 2), (4, 100), (2000, 1)])
def test_openqasm_is_refused_before_it_is_expanded(tmp_path, version, levels, uses):
    with pytest.raises(TNNoiseError, match=rf"counts.json: .*{LIMIT}"):
        read(tmp_path, nested(version, levels, uses))


@pytest.mark.filterwarnings("ignore::qiskit_tn_noise.TNNoiseWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_modest_nesting_is_read(tmp_path, version):
    (layer,) = read(tmp_path, nested(version, 4, 2)).layers
    assert Operator(layer).equiv(Operator(qasm2.loads(nested(2, 0, 1))).power(16))


@pytest.mark.parametrize(("levels", "uses"), [(60, 2), (150, 1)])
@pytest.mark.parametrize(
    "call",
    [
        LayerTomography,
        PinLayers(),
        lambda c: LayerTomography.for_circuits(c, None),
        lambda c: TomographyData.from_counts(c, RECORDS),
        lambda c: NoiseProfile(c, Channel.from_local(2, [])),
        lambda c: TEM(c, profile()),
        lambda c: transpile_to_chain(c, ProfileSimulator(profile())),
        lambda c: ProfileSimulator(profile()).run(c),
        lambda c: Channel.from_local(2, [(c, [0, 1])]),
        lambda c: Channel.from_local(2, [(c[0].operation, [0, 1])]),
    ],
)
def test_circuit_objects_are_refused_too(call, levels, uses):
    with pytest.raises(TNNoiseError, match=LIMIT):
        call(qasm2.loads(nested(2, levels, uses)))


def test_a_gate_that_uses_itself_is_refused():
    gate, circuit = Gate("again", 2, []), QuantumCircuit(2)
    circuit.append(gate, [0, 1], copy=False)
    gate.definition = circuit
    with pytest.raises(TNNoiseError, match=LIMIT):
        LayerTomography(circuit)


def test_a_saved_file_is_held_to_the_same_limit(tmp_path):
    header, arrays = profile()._contents()
    for _ in range(120):
        (layer,) = header["layers"]
        gate = {"name": "g", "qubits": [0, 1], "is_gate": True, "definition": layer}
        header["layers"] = [{**layer, "operations": [gate]}]
    archive.write_archive(tmp_path / "noise.npz", "noise profile", header, arrays)
    with pytest.raises(TNNoiseError, match=LIMIT):
        NoiseProfile.load(tmp_path / "noise.npz")
