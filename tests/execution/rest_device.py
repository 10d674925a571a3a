"""A line of ten qubits with fractional gates: what the service reports, and how it behaves."""

from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

WIDTH = 10
DATE = "2026-01-01T00:00:00Z"
PAIRS = [pair for k in range(WIDTH - 1) for pair in ([k, k + 1], [k + 1, k])]
SINGLES = [[qubit] for qubit in range(WIDTH)]
PLACES = dict.fromkeys(["cz", "rzz"], PAIRS) | dict.fromkeys(["id", "rx", "rz", "sx", "x"], SINGLES)
DEFAULT_REP_DELAY = 250e-6


def _value(name, value, unit=""):
    return {"name": name, "value": value, "unit": unit, "date": DATE}


class Calibration:
    """The state of the device, which a test may change.

    Attributes:
        gate_noise: The depolarizing strength of a two-qubit gate. Nothing else has noise.
        reported_error: What the service says of those gates.
        dead_coupler: A set of two qubits whose gates are marked as not operational.
        retired: Whether the device is gone. Its jobs stay.
    """

    def __init__(self):
        self.gate_noise = 0.0
        self.reported_error = 0.003
        self.dead_coupler = None
        self.retired = False

    def simulator(self):
        if not self.gate_noise:
            return AerSimulator()
        model = NoiseModel()
        model.add_all_qubit_quantum_error(depolarizing_error(self.gate_noise, 2), ["cz", "rzz"])
        return AerSimulator(noise_model=model)

    def configuration(self, name):
        gates = [
            {
                "name": gate,
                "parameters": ["theta"] if gate.startswith("r") else [],
                "qasm_def": None,
                "coupling_map": places,
            }
            for gate, places in PLACES.items()
        ]
        return {
            "backend_name": name,
            "backend_version": "1.0.0",
            "online_date": DATE,
            "n_qubits": WIDTH,
            "basis_gates": list(PLACES),
            "supported_instructions": [*PLACES, "measure", "delay", "reset"],
            "gates": gates,
            "coupling_map": PAIRS,
            "dt": 4,  # ns
            "default_rep_delay": DEFAULT_REP_DELAY * 1e6,
            "rep_delay_range": [0, 4000],  # us
            "dynamic_reprate_enabled": True,
            "memory": True,
            **dict.fromkeys(["local", "simulator", "conditional", "open_pulse"], False),
        }

    def properties(self, name):
        qubit = [
            _value("T1", 200, "us"),
            _value("T2", 150, "us"),
            _value("readout_error", 0.01),
            _value("readout_length", 2000, "ns"),
        ]
        return {
            "backend_name": name,
            "backend_version": "1.0.0",
            "last_update_date": DATE,
            "qubits": [qubit] * WIDTH,
            "gates": [self._gate(gate, where) for gate in PLACES for where in PLACES[gate]],
            "general": [],
        }

    def _gate(self, gate, qubits):
        parameters = [
            _value("gate_error", self.reported_error if len(qubits) == 2 else 2e-4),
            _value("gate_length", 0 if gate == "rz" else 32 * len(qubits), "ns"),
            _value("operational", int(set(qubits) != self.dead_coupler)),
        ]
        return {"gate": gate, "qubits": qubits, "parameters": parameters}
