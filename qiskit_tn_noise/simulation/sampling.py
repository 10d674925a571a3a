"""Tomography data drawn from a noise profile."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from ..channels.layer import is_one_sheet, layer_bricks, layer_couplers, sheet_tiling
from ..channels.profile import NoiseProfile, require_profile
from ..errors import TNNoiseError, require_integer
from ..numerics.bricks import Brick, are_weak
from ..numerics.graph import Graph, are_along_chain
from ..progress import progress_bar
from ..tomography.circuits import as_circuits
from ..tomography.data import TomographyData
from ..tomography.design import check_depths, design_settings
from ..tomography.rotations import FRAME_PTMS
from ..tomography.settings import Settings
from ..tomography.shots import Shots
from .blocks import BlockChain
from .chain import SITE_BOND, evolve_sites, warn_of_truncation
from .draw import draw_dense, draw_rows, generator_from
from .exact import dense_distributions, noisy_layer, prepared_states, shallow_distributions
from .lattice import APPROXIMATION, draw_repeats

# Beyond this width, a dense vector takes longer for a setting than a matrix product does.
_WIDEST_DENSE_SETTING = 8
# The bonds between gate pairs carry weak noise alone; `speed_simulation` measures the error.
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
    seed: int | np.random.Generator | None = None,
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
    depths = check_depths(depths, profile.layers)
    if states is None:
        states = "pauli" if max(depths) > 1 else "sic"
    settings = design_settings(
        profile.layers,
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
    seed: int | np.random.Generator | None = None,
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
    if settings.layer_indices.max() >= len(profile.layers):
        raise TNNoiseError(f"The settings use more layers than the {len(profile.layers)} given.")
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
    if any(_is_by_tiles(profile, layer, max_bond) for layer in range(len(profile.layers))):
        metadata["approximation"] = APPROXIMATION
    return TomographyData.from_settings(
        profile.layers,
        settings,
        Shots.from_packed(packed),
        physical_qubits=profile.physical_qubits,
        edges=profile.edges,
        metadata=metadata,
    )


def _is_chain(profile: NoiseProfile, layer: int) -> bool:
    return profile.channels[layer].is_chain and are_along_chain(
        layer_couplers(profile.layers[layer])
    )


def _is_by_tiles(profile: NoiseProfile, layer: int, max_bond: int | None) -> bool:
    bricks = profile.channels[layer].bricks
    if max_bond is not None or profile.num_qubits <= _WIDEST_DENSE_SETTING or bricks is None:
        return False
    return (
        not _is_chain(profile, layer) and is_one_sheet(profile.layers[layer]) and are_weak(bricks)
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
    width = profile.num_qubits
    channel = profile.channels[layer]
    one_sheet = is_one_sheet(profile.layers[layer])
    if width <= _WIDEST_DENSE_SETTING and max_bond is None:
        for probabilities in dense_distributions(profile, settings, layer, depth):
            yield draw_dense(probabilities, shots, rng), 0.0
    elif depth and _is_by_tiles(profile, layer, max_bond):
        gates = layer_bricks(profile.layers[layer])
        states = prepared_states(profile, settings)
        circuits = as_circuits(
            settings, states, profile.spam.povms[np.arange(width), settings.bases]
        )
        for rows in draw_repeats(gates, channel, circuits, shots, rng):
            yield rows, 0.0
    elif depth == 0 or (depth == 1 and one_sheet and _is_chain(profile, layer)):
        for tensors in shallow_distributions(profile, settings, layer, depth):
            yield draw_rows(tensors, shots, rng), 0.0
    else:
        actions = noisy_layer(profile, layer)
        evolve = partial(evolve_sites, actions, max_bond or SITE_BOND)
        if one_sheet and channel.bricks is not None and _is_chain(profile, layer):
            blocks = sheet_tiling(profile.layers[layer], Graph.path(width)).tiles
            chain = BlockChain(blocks, cast(list[Brick], actions), max_bond or BLOCK_BOND)
            evolve = partial(chain.distribution)
        states = prepared_states(profile, settings)
        twirls = settings.by_sheet(settings.twirls)
        for index, is_twin in enumerate(settings.twins()):
            if not is_twin:  # a profile knows no pulses, so twins have one distribution
                frames = FRAME_PTMS[settings.frames[index]]
                effects = profile.spam.povms[np.arange(width), settings.bases[index]]
                measured, loss = evolve(states[index], frames, twirls[index], effects)
            yield draw_rows(measured, shots, rng), loss
