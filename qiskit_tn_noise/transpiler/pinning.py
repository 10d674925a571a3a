"""The transpiler pass that pins layers, and its plugin."""

from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PassManager, PassManagerConfig, PropertySet, TransformationPass
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)

from ..layers.cut import SheetGates
from ..layers.definitions import MAX_CIRCUIT_EXPANSION, check_expansion
from .cutting import cut_flat
from .finding import read_on_sites
from .native import Device
from .shielding import mark_unshielded


class PinLayers(TransformationPass):
    """Group two-qubit gates into as few distinct layers as can be found, between barriers.

    A gate on every coupler takes two layers on a chain, three on heavy-hex and four on a square
    lattice. Gates that commute may change places, none crosses a barrier, and the unitary stays the
    same. Any gate may have unbound parameters.

    Run the pass before transpiling, while commuting gates such as ``rzz`` are still whole, to keep
    a circuit shallow. Run it afterwards to see the layers, to run them without mitigation, or to
    schedule them.
    """

    def __call__(
        self, circuit: QuantumCircuit, property_set: PropertySet | None = None
    ) -> QuantumCircuit:
        """Run the pass on its own."""
        # Qiskit copies every nested definition before it calls ``run``.
        if isinstance(circuit, QuantumCircuit):
            check_expansion(circuit, MAX_CIRCUIT_EXPANSION)
        return super().__call__(circuit, property_set)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Pin the layers of one circuit."""
        circuit = dag_to_circuit(dag)
        device = Device(None)
        (flat,), chain = read_on_sites([circuit], None, device)
        cut = cut_flat(flat, chain, [], device, for_pinning=True)
        assert isinstance(cut.source, SheetGates)
        pinned = circuit.copy_empty_like()
        for qubit in sorted(flat.resets):
            pinned.reset(qubit)
        for time, sheet in enumerate(cut.source.runs):
            for qubit, run in zip(chain, sheet, strict=True):
                for gate in run:
                    pinned.append(gate, [qubit])
            if time < len(cut.sequence):
                pinned.barrier(chain)
                pinned.compose(cut.layers[cut.sequence[time]].to_circuit(), chain, inplace=True)
                pinned.barrier(chain)
        if cut.measurements:
            pinned.barrier(chain)
            mark_unshielded(pinned, circuit)
            pinned.measure(list(cut.measurements.values()), list(cut.measurements))
        return circuit_to_dag(pinned)


class PinLayersPlugin(PassManagerStagePlugin):
    """``scheduling_method="pin_layers"``: :class:`PinLayers`, then the default stage."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        """The passes of the stage."""
        default = PassManagerStagePluginManager().get_passmanager_stage(
            "scheduling", "default", pass_manager_config, optimization_level
        )
        return PassManager([PinLayers()]) + (default or PassManager())
