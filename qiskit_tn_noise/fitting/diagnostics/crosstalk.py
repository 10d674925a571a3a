"""Tests for errors that join sites which are not neighbours."""

from collections.abc import Collection
from functools import cache, reduce

import numpy as np

from ...channels.findings import FindingKind
from ...channels.generators import generators
from ...layers.twirl import Twirl
from ...numerics.pauli import COMMUTATION, LETTERS, batch_kron
from ..likelihood.mean_field import SettingBatch
from ..likelihood.residuals import score_moments, score_test
from ..likelihood.window_derivatives import far_paulis
from ..likelihood.window_likelihood import WindowLikelihood
from ..likelihood.window_scheme import ScoreStatistics
from .goodness import FALSE_ALARM, Verdict
from .misses import Miss

# Twirled, this angle is an error of 0.5%, as large as that of a gate.
_LARGEST_HARMLESS_ANGLE = 0.15
# The fit takes in such an error's mean effect. This part of it is left for a given circuit.
_LEFT_BY_THE_FIT = 0.1
# On a lattice, rotations are sought between sites up to this many couplers apart. That keeps the
# cost linear. The test of correlated outcomes still covers every pair.
_LATTICE_REACH = 3


def check_three_site_rotations(
    verdict: Verdict, windows: WindowLikelihood, statistics: ScoreStatistics
) -> None:
    """Test whether a rotation that reaches past neighbours, within a window, would fit better.

    ZZ with a neighbour, during a gate that does not commute with it, turns three adjacent sites.
    A twirl makes that a weak Pauli error, whose effect the fit of twirled repeats takes in. So it
    is tolerated where there are such repeats, and their other tests have the last word.
    """
    data = windows.data
    twirl = (
        data.frozen_layers[windows.layer].twirl(data.graph) if data.settings.twirls.any() else None
    )
    num_tests = sum(scores.shape[1] for scores in statistics.far_rotations.values())
    for number, scores in statistics.far_rotations.items():
        window = windows.windows[number]
        labels, _ = far_paulis(data.graph, window)
        for label, p_value, angle in zip(labels, *score_test(scores), strict=True):
            letters = {site: p for site, p in zip(window.sites, label, strict=True) if p != "I"}
            miss = Miss.of_rotation(angle)
            is_harmless = (
                len(letters) == 3
                and abs(angle) < _LARGEST_HARMLESS_ANGLE
                and twirl is not None
                and _is_twirled_away(letters, twirl)
            )
            if not is_harmless:
                verdict.add(p_value, FindingKind.CROSSTALK, windows.layer, letters, miss=miss)
            elif p_value * num_tests < FALSE_ALARM:
                left = miss._replace(decay=_LEFT_BY_THE_FIT * miss.decay)
                verdict.tolerate(windows.layer, list(letters), left)
                excuse_traces(verdict, windows, letters)


def excuse_traces(verdict: Verdict, windows: WindowLikelihood, sites: Collection[int]) -> None:
    """Expect the scatter that a tolerated rotation of the sites leaves, up to one tile away."""
    tiling = windows.tiling
    touched = {tiling.tile_of[site] for site in sites}
    for tile in touched.union(*map(tiling.tile_graph.neighbours, touched)):
        verdict.excuse(windows.layer, tiling.tiles[tile])


def _is_twirled_away(letters: dict[int, str], twirl: Twirl) -> bool:
    """Whether some Pauli of the twirl reverses a rotation about the letters on their sites."""
    signs = [COMMUTATION[twirl.after[:, site], LETTERS.index(p)] for site, p in letters.items()]
    return bool((np.prod(signs, axis=0) < 0).any())


def pairs_to_test(windows: WindowLikelihood) -> np.ndarray:
    """The pairs of sites ``(pairs, 2)`` that are not neighbours, and may still turn each other."""
    graph = windows.data.graph
    pairs = np.transpose(graph.distant_pairs())
    return pairs if windows.scheme.is_exact else pairs[graph.distances[*pairs.T] <= _LATTICE_REACH]


def distant_rotation_scores(
    batch: SettingBatch, counts: list[np.ndarray], predicted: list[np.ndarray], pairs: np.ndarray
) -> np.ndarray:
    """Evidence that one site's state turns another, from each tile's counts and probabilities.

    A rotation about ``P_i Q_j`` turns site i about P by an angle proportional to ``<Q_j>``. The
    result holds the ``score_moments``, ``(moments, pairs, P, Q)``, of each pair ``(i, j)``.

    Index legend: s setting, t repeat, z outcome, k one-site Pauli.
    """
    responses, fields = [], []
    for tile, repeat in zip(batch.tiles, batch.repeats, strict=True):
        turns, entries = _one_site_turns(tile.width)
        signs = batch.twirl_signs(tile)
        states = [repeat @ (signs[0] * batch.product_state(tile.sites)[..., None])]
        effects = [reduce(batch_kron, batch.effects[list(tile.sites)]) * signs[-1].mT]
        for step in range(1, batch.depth):
            states.append(repeat @ (signs[step] * states[-1]))
            effects.append(effects[-1] @ repeat * signs[-1 - step].mT)
        path = np.stack(states, axis=1)[..., 0]
        turned = np.tensordot(path, turns, (2, 2))
        responses.append(turned @ np.stack(effects[::-1], axis=1).mT)  # s t k z
        fields.append(path[..., entries])
    tiles = batch.tiling.tiles
    count = len(batch.settings)
    field = np.concatenate(fields, axis=2).reshape(count, batch.depth, -1, 3)
    place = np.argsort(np.concatenate(tiles))
    scores = np.zeros((2, count, len(pairs), 3, 3))
    for sites, response, observed, p in zip(tiles, responses, counts, predicted, strict=True):
        for offset, site in enumerate(sites):
            own, side = np.nonzero(pairs == site)
            others = field[:, :, place[pairs[own, 1 - side]]].reshape(count, batch.depth, -1)
            found = _turn_scores(response[:, :, 3 * offset : 3 * offset + 3], others, observed, p)
            found = found.reshape(2, count, 3, len(own), 3).swapaxes(2, 3)
            # The same rotation turns each of the two sites by the state of the other.
            scores[:, :, own] += np.where(side[:, None, None], found.mT, found)
    return score_moments(*scores)


def _turn_scores(
    response: np.ndarray, field: np.ndarray, observed: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """The slope and its variance, ``(2, s, k, j)``, for a site's turn k by others' Paulis j."""
    shots = observed.sum(axis=1, keepdims=True)
    count, depth, terms, outcomes = response.shape
    change = (response.reshape(count, depth, -1).mT @ field).reshape(
        count, terms, outcomes, field.shape[2]
    )
    weights = 1 / (np.maximum(predicted, 0) + 5 / shots)
    scatter = weights**2 * (shots * np.maximum(predicted, 0) + observed) / 2
    slopes = np.einsum("skzj,sz->skj", change, weights * (observed - shots * predicted))
    return np.array([slopes, np.einsum("skzj,sz->skj", change**2, scatter)])


def check_distant_rotations(
    verdict: Verdict, pairs: np.ndarray, layer: int, scores: np.ndarray
) -> None:
    """Judge summed ``distant_rotation_scores``."""
    for sites, p_values, angles in zip(pairs.tolist(), *score_test(scores), strict=True):
        best = p_values.argmin()
        miss = Miss.of_rotation(angles.flat[best])
        verdict.add(9 * p_values.flat[best], FindingKind.CROSSTALK, layer, sites, miss=miss)


@cache
def _one_site_turns(width: int) -> tuple[np.ndarray, list[int]]:
    """The generators of a tile's one-site rotations, and where those Paulis lie in its vector."""
    if width == 1:
        return generators(("H:X", "H:Y", "H:Z"), 1), [1, 2, 3]
    return generators(("H:XI", "H:YI", "H:ZI", "H:IX", "H:IY", "H:IZ"), 2), [4, 8, 12, 1, 2, 3]
