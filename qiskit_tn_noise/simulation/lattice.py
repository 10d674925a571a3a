"""Shots of one repeated layer on a wide lattice, where no exact state can be held.

Each tile's outcomes, and their covariances with its neighbours', are those of
``numerics.tile_pairs``. Correlations of three or more tiles are only as these imply.

Index legend: s circuit; a, b outcomes of tiles.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..channels.channel import Channel
from ..channels.marginals import from_marginals, marginals
from ..numerics.bricks import Brick, embed
from ..numerics.graph import Graph, Tiling
from ..numerics.tile_pairs import Circuits, Outcomes, TilePairs

APPROXIMATION = (
    "Each gate's outcomes and their correlations with its neighbours' are exact for Pauli noise "
    "between gates, and good to second order in coherent crosstalk. Wider correlations are not."
)
# Bounds the memory of a draw.
_SHOTS_AT_ONCE = 50_000
# Above the rounding of single precision. An outcome that is rarer tells nothing of the neighbours.
_RIDGE = 1e-6


def draw_repeats(
    gates: Sequence[Brick],
    channel: Channel,
    circuits: Circuits,
    shots: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Packed rows for each circuit. The gates are one sheet, and the channel is weak bricks."""
    width = channel.num_qubits
    pairs = [gate.sites for gate in gates if gate.width == 2]
    couplers = [brick.sites for brick in channel.bricks or () if brick.width == 2]
    tiling = Tiling(Graph(width, pairs + couplers), Graph(width, pairs).pieces())
    matrices = [brick.ptm for brick in from_marginals(tiling, marginals(channel, tiling.places))]
    for tile, sites in enumerate(tiling.tiles):
        matrices[tile] = matrices[tile] @ embed(gates, sites)
    layer = TilePairs(tiling, matrices)
    size = max(1, _SHOTS_AT_ONCE // shots)
    for start in range(0, len(circuits.states), size):
        part = Circuits(*(array[start : start + size] for array in circuits))
        drawn = _draw(tiling.tile_graph, layer.outcomes(part), shots, rng)
        bits = (
            drawn[layer.slots // 2] >> (1 - layer.slots % 2).astype(np.uint8)[:, None, None]
        ) & 1
        yield from np.packbits(np.moveaxis(bits, 0, -1), axis=-1, bitorder="little")


def _draw(graph: Graph, outcomes: Outcomes, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Outcomes ``(tiles, s, shots)``, each from its linear regression on its earlier neighbours."""
    means = np.maximum(outcomes.tiles, 0)
    count = means.shape[1]
    between = dict(zip(graph.couplers, outcomes.covariances, strict=True))

    def covariance(a: int, b: int) -> np.ndarray:
        if a == b:
            return means[a][:, :, None] * (np.eye(4) - means[a][:, None])
        if not graph.holds((a, b)):
            return np.zeros((count, 4, 4))
        return between[a, b] if a < b else between[b, a].mT

    drawn = np.empty((len(means), count, shots), dtype=np.uint8)
    circuits = np.arange(count)[:, None]
    for tile, own in enumerate(means):
        chances = np.repeat(own[:, None], shots, axis=1)
        if earlier := [other for other in graph.neighbours(tile) if other < tile]:
            among = np.block([[covariance(a, b) for b in earlier] for a in earlier])
            toward = np.concatenate([covariance(other, tile) for other in earlier], axis=1)
            slopes = np.linalg.solve(among + _RIDGE * np.eye(among.shape[1]), toward)
            for other, slope in zip(earlier, np.split(slopes, len(earlier), axis=1), strict=True):
                chances += (slope - means[other][:, None] @ slope)[circuits, drawn[other]]
        edges = np.maximum(chances, 0) @ np.triu(np.ones((4, 4)))
        level = rng.random((count, shots)) * edges[..., 3]
        drawn[tile] = sum(edges[..., outcome] <= level for outcome in range(3))
    return drawn
