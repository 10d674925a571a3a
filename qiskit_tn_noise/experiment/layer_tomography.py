"""The experiment that learns the noise of layers."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from qiskit import QuantumCircuit

from ..archive import refusing_damage
from ..errors import TNNoiseError, TNNoiseWarning
from ..execution.folder import Folder
from ..execution.samplers import Mode, backend_of
from ..layers import check_layers, graph_of
from ..layers.sites import check_physical_qubits
from ..runs.gathering import gather, measured_blocks
from ..runs.needs import default_depths, needs_of
from ..tomography.data import TomographyData
from ..tomography.design import check_depths
from ..transpiler.dead_places import dead_places
from ..transpiler.decoupling import decoupled
from ..transpiler.finding import read_on_sites
from ..transpiler.native import Device
from ..transpiler.reading import listed_circuits
from ..transpiler.selection import DEFAULT_MAX_LAYERS
from .analysis import LayerTomographyAnalysis
from .base import SweptExperiment
from .saved import DrawnExperiment


class LayerTomography(SweptExperiment):
    """Randomized tomography of gate layers, with a calibration of the detectors.

    A setting prepares a random product state, repeats one layer, and measures in random bases.
    Layers, depths and calibration take turns in time, so that drift does not pass for decay.

    Args:
        layers: One circuit or a list. Qubit i of a layer is site i. Gates that the
            backend lacks are translated one by one; nothing is routed or optimized.
        backend: A backend, or a Runtime ``Batch`` or ``Session``.
        physical_qubits: The device's qubit for each site; by default site i is qubit i.
        edges: The pairs of sites on which noise is fitted, with or without a gate. By default they
            are the device's couplers among the qubits. Without a coupling map they are each site
            and the next, or if the gates leave that chain, the pairs that carry gates.
        num_settings: The settings of each layer, shared among its depths.
        states: ``"sic"`` or ``"pauli"``; by default Pauli states if a depth exceeds 1.
        depths: How often the layer is applied; 0 calibrates the detectors. By default 0, 1, 2,
            4 and so on to 32, or less where the backend reports large errors.
        locality: 1, 2 or 3 runs every setting of that many neighbours, repeated along a chain,
            in place of ``num_settings`` random ones. It needs depths of at most 1.
        dynamical_decoupling: Adds two X pulses to each idle qubit. They become part of the
            layers, so mitigation runs them too.
        seed: Seeds the settings, and the shots of a simulator.
    """

    def __init__(
        self,
        layers: QuantumCircuit | Sequence[QuantumCircuit],
        backend: Mode = None,
        physical_qubits: Sequence[int] | None = None,
        *,
        edges: Iterable[Sequence[int]] | None = None,
        num_settings: int = 900,
        states: str | None = None,
        depths: Iterable[int] | None = None,
        locality: int | None = None,
        dynamical_decoupling: bool = False,
        seed: int | None = None,
    ) -> None:
        layers = check_layers(layers)
        chain = check_physical_qubits(physical_qubits, layers[0].num_qubits)
        checked_edges = None if edges is None else graph_of(layers, edges).couplers
        super().__init__(
            layers,
            chain,
            backend,
            LayerTomographyAnalysis(),
            checked_edges,
            num_settings=num_settings,
            states=states,
            depths=None if depths is None else check_depths(depths, layers),
            locality=locality,
            seed=seed,
        )
        self.analysis.set_options(seed=seed)
        device = Device(self.backend)
        if dynamical_decoupling:
            self.frozen_layers = [decoupled(layer, chain, device) for layer in layers]
        if dead := dead_places(layers, chain, device):
            warnings.warn(dead.message(), TNNoiseWarning, stacklevel=2)
        self._settings()  # refuses bad options now
        # A config holds plain values, and the layers as they run.
        self.__init_args__["layers"] = [layer.to_circuit() for layer in self.frozen_layers]
        self.__init_kwargs__.update(
            physical_qubits=chain, depths=self.experiment_options.depths, dynamical_decoupling=False
        )
        if checked_edges is not None:
            self.__init_kwargs__["edges"] = [list(edge) for edge in checked_edges]

    @classmethod
    def for_circuits(
        cls,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        backend: Mode,
        *,
        physical_qubits: Sequence[int] | None = None,
        max_layers: int = DEFAULT_MAX_LAYERS,
        dynamical_decoupling: bool | None = None,
        **options: Any,
    ) -> LayerTomography:
        """The experiment that learns what is needed to mitigate some circuits.

        Args:
            circuits: Transpiled circuits, on any coupling graph.
            backend: As in the constructor.
            physical_qubits: The qubit of each site. By default they are the circuits' qubits: along
                the chain if the gates form one, and else ascending.
            max_layers: With more distinct layers than this, full layers and the idle layer are
                learned, and mitigation assembles the others from them.
            dynamical_decoupling: By default, on if the circuits were scheduled with it.
            options: As in the constructor. On an all-to-all device, ``edges`` defaults to the
                pairs that carry gates.
        """
        device = Device(backend_of(backend))
        flats, qubits = read_on_sites(listed_circuits(circuits), physical_qubits, device)
        needs = needs_of(flats, qubits, device, max_layers)
        if needs.edges is not None and options.get("edges") is None:
            options["edges"] = needs.edges
        if dynamical_decoupling is None:
            dynamical_decoupling = needs.has_decoupling
        options["dynamical_decoupling"] = dynamical_decoupling
        return cls(needs.layers, backend, qubits, **options)

    @classmethod
    def from_folder(cls, folder: str | os.PathLike, backend: Mode = None) -> LayerTomography:
        """The experiment of a run folder. Its :meth:`run` submits only what is missing.

        Args:
            folder: The folder of an earlier run.
            backend: That run's backend, whatever has happened to it since. If it is gone, its
                ``QiskitRuntimeService`` still fetches the jobs. :meth:`saved_data` needs neither.
        """
        stored = DrawnExperiment.find(folder)
        if stored is None or stored.options["experiment"] != cls.__name__:
            raise TNNoiseError(f"{folder} holds no {cls.__name__} run. Check the path.")
        layers, physical_qubits, graph = stored.design.layer_set
        options = {k: v for k, v in stored.options.items() if k not in ("experiment", "shots")}
        with refusing_damage(Folder(folder).file("design")):
            experiment = cls(layers, None, physical_qubits, edges=graph.couplers, **options)
        experiment._move_to(backend)
        experiment._resume(stored, Folder(folder))
        experiment._folder = folder
        with suppress(TNNoiseError):  # run() refuses a gate that is gone, if it has to submit it
            if dead := dead_places(layers, physical_qubits, Device(experiment.backend)):
                warnings.warn(dead.message(), TNNoiseWarning, stacklevel=2)
        return experiment

    def saved_data(self) -> TomographyData:
        """The shots that the folder of :meth:`from_folder` holds so far. Nothing is submitted."""
        if self._folder is None:
            raise TNNoiseError("This experiment has no folder. Use from_folder(folder) first.")
        folder = Folder(self._folder)
        design = self._design()
        blocks = list(design.blocks())
        found = [
            block
            for index, pieces in enumerate(folder.read_plan().split.jobs)
            for block in measured_blocks(pieces, blocks, folder.read_shots(index))
        ]
        return gather(found, design.layer_set, design.provenance, sum(map(len, blocks)))

    def _design_options(self) -> dict[str, Any]:
        options = self.experiment_options
        depths = options.depths
        if depths is None and options.locality is None:
            depths = default_depths(self.frozen_layers, self.physical_qubits, Device(self.backend))
        depths = check_depths((0, 1) if depths is None else depths, self.frozen_layers)
        default_states = "pauli" if depths[-1] > 1 else "sic"
        return {
            "num_settings": options.num_settings,
            "states": default_states if options.states is None else options.states,
            "depths": depths,
            "locality": options.locality,
        }
