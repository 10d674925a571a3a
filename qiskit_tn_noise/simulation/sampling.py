"""Tomography data drawn from a noise profile."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from ..channels.profile import NoiseProfile, require_profile
from ..errors import TNNoiseError, require_integer
from ..numerics.bricks import Brick
from ..numerics.graph import Graph
from ..progress import progress_bar
from ..tomography.circuits import as_circuits
from ..tomography.data import TomographyData
from ..tomography.design import check_depths, design_settings
from ..tomography.rotations import FRAME_PTMS
from ..tomography.settings import Settings
from ..tomography.shots import Shots
from .blocks import BlockChain
from .chain import SITE_BOND, repeat_on_sites, warn_of_truncation
from .choice import Simulator, for_settings
from .draw import Seed, draw_dense, draw_rows, generator_from
from .exact import dense_distributions, noisy_layer, prepared_states, shallow_distributions
from .lattice import APPROXIMATION, draw_repeats

# The bonds between gate pairs carry weak noise alone. `experiments.speed.simulation` measures
# the error.
BLOCK_BOND = 16
MAX_SHOT_BYTES = 2**32


def simulate_tomography(
    profile: NoiseProfile,
    *,
    num_settings: int = 1000,
    shots: int = 1000,
    depths: Iterable[int] = (0, 1),
    states: str | None = None,
    locality: int | None = None,
    seed: Seed = None,
    max_bond: int | None = None,
    progress: bool = True,
) -> TomographyData:
    """Design the settings as ``LayerTomography`` does, and :func:`sample` them.

    Args:
        profile: The true noise.
        num_settings: The settings of each layer. Depth 0 adds some more, once for all layers.
        shots: The shots of each setting.
        depths: How often a layer is applied; 0 is the detector calibration.
        states: ``"sic"`` or ``"pauli"``; by default ``"pauli"`` if a depth exceeds 1.
        locality: 1, 2 or 3 for every setting of that many neighbours, instead of random ones.
        seed: Seeds the settings and the shots.
        max_bond: As in :func:`sample`.
        progress: Whether to show a progress bar.
    """
    require_profile(profile)
    rng = generator_from(seed)
    depths = check_depths(depths, profile.frozen_layers)
    if states is None:
        states = "pauli" if max(depths) > 1 else "sic"
    settings = design_settings(
        profile.frozen_layers,
        num_settings,
        states=states,
        depths=depths,
        graph=profile.graph,
        locality=locality,
        seed=rng,
    )
    return sample(profile, settings, shots, rng, max_bond=max_bond, progress=progress)


def sample(
    profile: NoiseProfile,
    settings: Settings,
    shots: int,
    seed: Seed = None,
    *,
    max_bond: int | None = None,
    progress: bool = True,
) -> TomographyData:
    """Draw shots for given settings, with the profile's channels and SPAM.

    Everything is exact up to 8 qubits, and so is one sheet of gates applied once to a chain. Wider
    lattices are drawn gate by gate, as ``metadata["approximation"]`` of the result explains. The
    rest runs on a matrix product state. ``metadata["truncation"]`` is the largest weight that a
    setting lost at one bond over all its repeats, and a large one draws a warning.

    Args:
        profile: The true noise.
        settings: The ``settings`` attribute of tomography data.
        shots: The shots of each setting.
        seed: Seeds the shots.
        max_bond: The bond of the matrix product state: by default 16 between the gate pairs of a
            one-sheet layer with local noise, else 128. Giving it selects that method on short
            chains and on lattices too.
        progress: Whether to show a progress bar.
    """
    require_profile(profile)
    shots = require_integer("shots", shots)
    rng = generator_from(seed)
    if max_bond is not None:
        require_integer("max_bond", max_bond)
    if not isinstance(settings, Settings) or settings.num_qubits != profile.num_qubits:
        raise TNNoiseError(
            f"settings must be the settings of data on {profile.num_qubits} qubits. "
            "simulate_tomography() designs them for you."
        )
    layers = profile.frozen_layers
    if settings.layer_indices.max() >= len(layers):
        raise TNNoiseError(f"The settings use more layers than the {len(layers)} given.")
    shape = (len(settings), shots, (profile.num_qubits + 7) // 8)
    if np.prod(shape, dtype=float) > MAX_SHOT_BYTES:
        raise TNNoiseError("Even packed, these shots would take over 4 GiB. Ask for fewer.")
    packed = np.empty(shape, dtype=np.uint8)
    kinds = np.c_[settings.layer_indices * (settings.depths > 0), settings.depths]
    losses = [0.0]
    with progress_bar("Sampling", progress, total=len(settings), unit="setting") as bar:
        for layer, depth in np.unique(kinds, axis=0).tolist():
            indices = np.flatnonzero((kinds == (layer, depth)).all(axis=1))
            drawn = _draw(profile, settings.select(indices), layer, depth, shots, max_bond, rng)
            for index, (rows, loss) in zip(indices, drawn, strict=True):
                packed[index] = rows
                losses.append(loss)
                bar.update()
    warn_of_truncation(max(losses), "Raise max_bond.")
    metadata: dict[str, Any] = {"simulated": True, "truncation": max(losses)}
    methods = (for_settings(profile, layer, 1, max_bond) for layer in range(len(layers)))
    if Simulator.TILE_PAIRS in methods:
        metadata["approximation"] = APPROXIMATION
    return TomographyData.from_settings(
        layers,
        settings,
        Shots.from_packed(packed),
        physical_qubits=profile.physical_qubits,
        edges=profile.edges,
        metadata=metadata,
    )


def _draw(
    profile: NoiseProfile,
    settings: Settings,
    layer: int,
    depth: int,
    shots: int,
    max_bond: int | None,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, float]]:
    """The rows and the truncated weight of each setting, all of one layer and depth."""
    method = for_settings(profile, layer, depth, max_bond)
    if method is Simulator.DENSE:
        for probabilities in dense_distributions(profile, settings, layer, depth):
            yield draw_dense(probabilities, shots, rng), 0.0
        return
    if method is Simulator.ONE_LAYER_MPO:
        for tensors in shallow_distributions(profile, settings, layer, depth):
            yield draw_rows(tensors, shots, rng), 0.0
        return
    ideal = profile.frozen_layers[layer]
    states = prepared_states(profile, settings)
    effects = profile.spam.povms[np.arange(profile.num_qubits), settings.bases]
    if method is Simulator.TILE_PAIRS:
        circuits = as_circuits(settings, states, effects)
        for rows in draw_repeats(ideal.bricks, profile.channels[layer], circuits, shots, rng):
            yield rows, 0.0
        return
    actions = noisy_layer(profile, layer)
    evolve = partial(repeat_on_sites, actions, max_bond or SITE_BOND)
    if method is Simulator.BLOCK_MPS:
        blocks = ideal.tiling(Graph.path(profile.num_qubits)).tiles
        chain = BlockChain(blocks, cast(list[Brick], actions), max_bond or BLOCK_BOND)
        evolve = partial(chain.distribution)
    twirls = settings.by_sheet(settings.twirls)
    for index, is_twin in enumerate(settings.twins()):
        if not is_twin:  # a profile knows no pulses, so twins have one distribution
            frames = FRAME_PTMS[settings.frames[index]]
            measured, loss = evolve(states[index], frames, twirls[index], effects[index])
        yield draw_rows(measured, shots, rng), loss
