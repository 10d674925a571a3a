"""One circuit, cut into a profile's layers: the circuit that runs for it, and its maps."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..execution.angles import Angles
from ..execution.conditions import Conditions
from ..layers import Cut
from ..runs import Item, Role
from ..transpiler import Template
from ..transpiler.cutting import cut_flat
from ..transpiler.equivalents import with_learned_gates
from ..transpiler.finding import read_on_sites
from ..transpiler.native import Device
from ..transpiler.reading import FlatCircuit
from .amplified.drawing import draw_amplified
from .amplified.outlook import Amplifier
from .amplified.rates import corrected_layers
from .inputs.options import Options
from .inputs.request import Request
from .maps import Maps
from .measurement.amplification import ErrorRates
from .measurement.plan import Plan, angles_to_run


class CompiledCircuit:
    """A user's circuit under one profile, for one backend.

    Args:
        circuit: As the user gave it.
        noise: The noise of its layers.
        backend: The device whose gates run; None to keep those that the profile recorded.
        options: For the maps.
        executor: Computes independent maps side by side.
        cut: The circuit's cut, if it has been made or stored already.

    Raises:
        TNNoiseError: If the circuit has a layer that the profile lacks and cannot assemble.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        noise: NoiseProfile,
        backend: BackendV2 | None,
        options: Options,
        executor: Executor | None = None,
        cut: Cut | None = None,
    ) -> None:
        self.noise = noise
        self.backend = backend
        self.options = options
        self.executor = executor
        self.conditions = Conditions(noise.metadata)
        self.maps = self._maps(circuit) if cut is None else Maps(cut, noise, options, executor)
        self.circuit = circuit.copy()

    def _maps(self, circuit: QuantumCircuit) -> Maps:
        device = Device(self.backend)
        layers = self.noise.frozen_layers
        (flat,), qubits = read_on_sites([circuit], self.noise.physical_qubits, device)

        def maps_of(flat: FlatCircuit) -> Maps:
            cut = cut_flat(flat, qubits, layers, device)
            return Maps(cut, self.noise, self.options, self.executor)

        try:
            return maps_of(flat)
        except TNNoiseError:
            # A composite gate may have been learned under another name, or in parts.
            if (renamed := with_learned_gates(flat, layers, qubits)) is not None:
                with suppress(TNNoiseError):
                    return maps_of(renamed)
            raise

    @property
    def cut(self) -> Cut:
        return self.maps.cut

    def with_noise(self, noise: NoiseProfile, cut: Cut) -> CompiledCircuit:
        """The same circuit under another profile, with a cut whose ``known`` points into that."""
        return CompiledCircuit(self.circuit, noise, self.backend, self.options, self.executor, cut)

    def adopt_maps(self, other: CompiledCircuit) -> None:
        """Take over what was computed for an equal cut, with equal noise and options."""
        self.maps = other.maps
        if "amplifier" in vars(other):
            self.amplifier = other.amplifier

    @cached_property
    def template(self) -> Template:
        """The parameterized circuit that runs."""
        return self._template()

    def template_for(self, plan: Plan) -> Template:
        """The same, with the errors of rotations' angles taken out if the plan does that."""
        if plan.insertions is None or not plan.insertions.source.angles.any():
            return self.template
        return self._template(plan.insertions.source)

    def _template(self, errors: ErrorRates | None = None) -> Template:
        self.check_gates(self.backend)
        layers = self.cut.layers
        if self.backend is None:
            layers = [self.conditions.as_run(layer) for layer in layers]
        if errors is not None:
            layers = corrected_layers(layers, errors)
        steps = [layers[index] for index in self.cut.sequence]
        return Template(steps, self.noise.physical_qubits, self.backend)

    @cached_property
    def amplifier(self) -> Amplifier:
        return Amplifier(self.maps)

    def check_gates(self, backend: BackendV2 | None) -> None:
        """Refuse a backend that would not run the layers whose noise is used as they once ran."""
        is_assembled = None in self.cut.known  # it may then draw on any learned layer
        layers = self.noise.frozen_layers if is_assembled else self.cut.layers
        self.conditions.check_gates(layers, self.noise.physical_qubits, backend)

    def draw(self, request: Request, plan: Plan, rng: np.random.Generator) -> tuple[Plan, Angles]:
        """The plan with what its analysis must know of the draws, and every setting's angles."""
        if plan.is_amplified:
            return draw_amplified(self.amplifier, request, plan, rng)
        sheets = self.cut.sheets(plan.values)
        noise = self.maps.noise(plan.twirled)
        points = zip(sheets.reshape(-1, *sheets.shape[-4:]), plan.bases, plan.repeats, strict=True)
        angles = [angles_to_run(self.template, *point, noise, rng) for point in points]
        return plan, np.concatenate(angles)

    def blank_item(self, plan: Plan) -> Item:
        return Item.blank(Role.CIRCUIT, self.template.circuit, plan.num_settings, plan.shots)
