"""The layers of a call's profile: those that are known, those to learn, and those to let go."""

import copy
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ...layers import Cut, Layer
from ...numerics.graph import Graph
from ...runs.design import LayerSet
from ...runs.needs import LayerNeeds, graph_on, needs_of, refuse_dead_chain
from ...transpiler.cutting import cut_flat
from ...transpiler.decoupling import decoupled
from ...transpiler.finding import on_sites
from ...transpiler.native import Device
from ...transpiler.reading import FlatCircuit

# Layers that a call does not use stay for later calls, but each slows every fit and fills every
# folder. Of those that differ from a new layer only in angles or waits, the latest few stay, so
# that a loop may go back and forth between three values. Of all others, twice what one call learns.
_MOST_UNUSED_ALIKE = 2
_MOST_UNUSED = 12


class LayerChoice(NamedTuple):
    """A profile's layers followed by new ones, and each circuit's cut into them."""

    layer_set: LayerSet
    cuts: list[Cut]

    def with_layers(self, layers: Sequence[Layer]) -> "LayerChoice":
        """With other layers, among which are all that the cuts use."""
        layer_set = self.layer_set._replace(layers=tuple(layers))
        return LayerChoice(layer_set, [cut.among(layers) for cut in self.cuts])

    def unused(self, num_known: int) -> list[int]:
        """The known layers that no circuit needs, the oldest first."""
        used = {index for cut in self.cuts for index in cut.known}
        return [index for index in range(num_known) if index not in used]


def holds(profile: NoiseProfile, flats: Sequence[FlatCircuit], device: Device) -> bool:
    """Whether the circuits keep to the profile's qubits."""
    try:
        on_sites(flats, profile.physical_qubits, device)
    except TNNoiseError:
        return False
    return True


def choose_layers(
    flats: Sequence[FlatCircuit], base: NoiseProfile | None, device: Device
) -> LayerChoice:
    """What a profile needs in order to serve the circuits. They keep to the qubits of ``base``."""
    flats, qubits = on_sites(flats, None if base is None else base.physical_qubits, device)
    if base is None:
        needs = needs_of(flats, qubits, device)
        layers = tuple(_as_run(needs, qubits, device))
        graph = graph_on(device, layers, qubits, needs.edges)
    else:
        cuts, lacking = _cut_into_known(flats, base, device)
        if not lacking:
            return LayerChoice(LayerSet.of(base), cuts)
        new = _fewer_than(lacking, flats, base, device)
        refuse_dead_chain(new, qubits, device)
        layers = (*base.frozen_layers, *new)
        graph = Graph(len(qubits), [*base.edges, *(pair for own in new for pair in own.couplers)])
    cuts = [cut_flat(flat, qubits, layers, device) for flat in flats]
    return LayerChoice(LayerSet(layers, qubits, graph), cuts)


def _cut_into_known(
    flats: Sequence[FlatCircuit], base: NoiseProfile, device: Device
) -> tuple[list[Cut], list[Layer]]:
    """The cuts, and the layers that they have beyond the profile's."""
    cuts = []
    lacking: list[Layer] = []
    for flat in flats:
        layers = [*base.frozen_layers, *lacking]
        cut = cut_flat(flat, base.physical_qubits, layers, device, keep_delays=True)
        lacking += [layer for layer, k in zip(cut.layers, cut.known, strict=True) if k is None]
        cuts.append(cut)
    return cuts, lacking


def _fewer_than(
    lacking: list[Layer], flats: Sequence[FlatCircuit], base: NoiseProfile, device: Device
) -> list[Layer]:
    """The layers that a cut into the known ones lacks, or those of a fresh start if fewer."""
    needs = needs_of(flats, base.physical_qubits, device)
    known = {layer.digest for layer in base.frozen_layers}
    fresh = [own for own in _as_run(needs, base.physical_qubits, device) if own.digest not in known]
    return fresh if needs.has_decoupling else min(lacking, fresh, key=len)


def _as_run(needs: LayerNeeds, qubits: Sequence[int], device: Device) -> list[Layer]:
    if not needs.has_decoupling:
        return needs.layers
    return [decoupled(layer, qubits, device) for layer in needs.layers]


def with_new_angles(choice: LayerChoice, num_known: int) -> LayerChoice:
    """Put new layers in the place of known ones with other angles, which the circuits do not use.

    A loop that tunes two-qubit gates would otherwise learn at every step. Tracking finds what the
    new angle changes of the noise.
    """
    spare = choice.unused(num_known)
    kept = list(choice.layer_set.layers[:num_known])
    for layer in choice.layer_set.layers[num_known:]:
        if alike := [index for index in spare if _shape(kept[index]) == _shape(layer)]:
            kept[alike[0]] = layer
            spare.remove(alike[0])
        else:
            kept.append(layer)
    return choice.with_layers(kept)


def retuned(profile: NoiseProfile, layers: Sequence[Layer]) -> NoiseProfile:
    """The profile with some of these layers in place of its own, whose angles they changed."""
    own = list(profile.frozen_layers)
    for index, (old, new) in enumerate(zip(profile.frozen_layers, layers, strict=False)):
        if old not in layers and new not in profile.frozen_layers and _shape(old) == _shape(new):
            own[index] = new
    twin = copy.copy(profile)
    twin.frozen_layers = own
    return twin


def obsolete(choice: LayerChoice, num_known: int) -> list[int]:
    """The known layers to let go, now that the others are to be learned."""
    layers = choice.layer_set.layers
    assembled = [
        layer
        for cut in choice.cuts
        for layer, index in zip(cut.layers, cut.known, strict=True)
        if index is None
    ]
    unused = [k for k in choice.unused(num_known) if not _may_lend(layers[k], assembled)]
    dropped: list[int] = []
    for shape in {_shape(layer, waits=False) for layer in layers[num_known:]}:
        alike = [index for index in unused if _shape(layers[index], waits=False) == shape]
        dropped += alike[:-_MOST_UNUSED_ALIKE]
    others = [index for index in unused if index not in dropped]
    return sorted([*dropped, *others[:-_MOST_UNUSED]])


def _may_lend(layer: Layer, assembled: Collection[Layer]) -> bool:
    """Whether an assembled layer could take noise from this one: of its gates, or of idling."""
    if not assembled:
        return False
    wanted = {(sites, gate.tobytes()) for own in assembled for sites, gate in own.gates}
    has = {(sites, gate.tobytes()) for sites, gate in layer.gates if len(sites) == 2}
    return not has or not has.isdisjoint(wanted)


def _shape(layer: Layer, waits: bool = True) -> tuple:
    """A layer's gates without their angles. A delay's length decides its noise, and may stay."""
    return tuple(
        sorted(
            (sites, operation.name, str(operation.params) * (waits and operation.name == "delay"))
            for operation, sites in layer.operations
        )
    )
