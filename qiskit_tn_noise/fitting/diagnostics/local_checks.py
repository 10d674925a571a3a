"""The goodness of fit of the local model."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from ...channels.findings import CALIBRATION, FindingKind
from ...channels.parameters import SPAM_TERMS, Parameters
from ...channels.spam import SPAM
from ...numerics.pauli import batch_kron
from ...numerics.threads import thread_map
from ...tomography.data import TomographyData
from ..likelihood.mean_field import SettingBatch
from ..likelihood.residuals import NUM_MOMENTS, score_test
from ..likelihood.tile_windows import by_tile
from ..likelihood.window_likelihood import WindowLikelihood
from ..likelihood.window_scheme import ScoreStatistics
from ..solver.layout import lower_bounds, place_indices
from ..solver.newton import newton_step
from ..solver.priors import Prior
from ..solver.sparse_matrix import SparseMatrix
from .correlations import Covariances, check_distant_pairs
from .crosstalk import check_distant_rotations, distant_rotation_scores, pairs_to_test
from .goodness import Comparison, Verdict, too_few_to_hold_out
from .leakage import measure_leaks
from .misses import Miss

#: The matrices of ``SettingBatch.noise``, and SPAM.
LayerModel = tuple[list[np.ndarray], SPAM]

# For each parameter of a place; this is a step of one standard error.
_MOST_GAIN_LEFT = 0.5


def check_layer(
    verdict: Verdict,
    windows: WindowLikelihood,
    by_fold: Sequence[LayerModel],
    *,
    fitted: float = 0.0,
    variants: Sequence[LayerModel] = (),
) -> None:
    """Compare each fold's settings with a model that was fitted without them.

    ``fitted`` counts the parameters of a window. ``variants`` are draws from the uncertainty of a
    model that was fitted to other data.
    """
    data, tiles = windows.data, windows.tiles
    predicted = [np.empty_like(counts) for counts in windows.counts]
    ideal = [np.empty((len(data), 2**tile.width)) for tile in tiles]
    tile_shares = partial(by_tile, windows.tiling, windows.windows)
    tile_counts = tile_shares(windows.counts)
    covariances = Covariances(
        data.graph, len(data), [w.sites for w in (*windows.scheme.triples, *windows.windows)]
    )
    distant = pairs_to_test(windows)

    def predict(task: tuple[np.ndarray, SettingBatch]) -> np.ndarray | float:
        indices, batch = task
        found = windows.scheme.outcomes(batch)
        pairs = found[-len(predicted) :]
        for result, probabilities in zip(predicted, pairs, strict=True):
            result[indices] = probabilities
        for number, result in enumerate(ideal):
            result[indices] = batch.ideal_outcomes(number)
        triples = windows.scheme.triples[: len(found) - len(pairs)]
        for window, probabilities in zip(triples + windows.windows, found, strict=True):
            covariances.store(indices, window.sites, probabilities)
        if variants or not len(distant):
            return 0.0
        own = [counts[indices] for counts in tile_counts]
        return distant_rotation_scores(batch, own, tile_shares(pairs), distant)

    scores = np.zeros((NUM_MOMENTS, len(distant), 3, 3))
    for fold, model in enumerate(by_fold):
        scores += sum(thread_map(predict, windows.batches(*model, windows.folds == fold)))
    check_distant_rotations(verdict, distant, windows.layer, scores)
    others = [windows.predict(*model) for model in variants]
    for number, window in enumerate(windows.windows):
        if len(window.tiles) == 1 and windows.tiling.joints_at[window.tiles[0]]:
            continue  # the windows of two tiles hold it
        noiseless = reduce(batch_kron, [ideal[tile][..., None] for tile in window.tiles])[..., 0]
        arrays = (data.depths, windows.counts[number], predicted[number], noiseless)
        draws = [other[number] for other in others]
        verdict.compare(Comparison(windows.layer, window.sites, *arrays, fitted / len(data), draws))
    tile_draws = [tile_shares(other) for other in others]
    for number, probabilities in enumerate(tile_shares(predicted)):
        arrays = (data.depths, tile_counts[number], probabilities, ideal[number])
        draws = [draw[number] for draw in tile_draws]
        verdict.compare_decay(Comparison(windows.layer, tiles[number].sites, *arrays, 0.0, draws))
        verdict.allow_for(measure_leaks(windows.layer, tiles[number], *arrays[:3]))
    if not windows.scheme.is_exact:
        covariances.allow_for_joints(windows.tiling, by_fold[0][0])
    check_distant_pairs(verdict, data, windows.layer, covariances)


def check_own_data(verdict: Verdict, windows: WindowLikelihood, parameters: Parameters) -> None:
    """Where no settings can be held out, the fit must at least match those that it was given."""
    depths = windows.data.depths
    if too_few_to_hold_out(depths).any():
        predicted = windows.predict(windows.noise(parameters), parameters.spam())
        for window, *arrays in zip(windows.windows, windows.counts, predicted, strict=True):
            verdict.compare_own(windows.layer, window.sites, depths, *arrays)


def check_convergence(
    verdict: Verdict,
    parameters: Parameters,
    gradient: np.ndarray,
    fisher: SparseMatrix,
    prior: Prior,
) -> None:
    """Name each brick and detector where the optimizer stopped with much left to gain."""
    step, _ = newton_step(parameters, gradient, fisher, prior)
    gains = -step * (gradient + prior.gradient(parameters.values)) / 2
    misses = _as_misses(parameters, step)
    for layer, sites, own in place_indices(parameters):
        if not gains[own].sum() <= _MOST_GAIN_LEFT * len(own):
            miss = Miss(*misses[own].sum(axis=0))
            verdict.add(0.0, FindingKind.NOT_CONVERGED, layer, sites, miss=miss)


def check_drift(
    verdict: Verdict, layer: int, parameters: Parameters, statistics: ScoreStatistics
) -> None:
    """Test whether any one parameter would fit better if it changed with time."""
    p_values, changes = score_test(statistics.by_trend)
    # A trend has unit variance, so a steady one ends this far from its mean.
    misses = _as_misses(parameters, np.sqrt(3) * np.abs(changes).max(axis=0))
    places = [slot.sites_of(term) for slot in parameters.slots for term in slot.terms]
    places += [(site,) for site in range(parameters.num_qubits) for _ in SPAM_TERMS]
    for index in np.flatnonzero(statistics.by_trend[1, 0]):
        p_value = 2 * p_values[:, index].min()
        verdict.add(p_value, FindingKind.DRIFT, layer, places[index], miss=Miss(*misses[index]))


def _as_misses(parameters: Parameters, changes: np.ndarray) -> np.ndarray:
    """The fields of a ``Miss`` for a change of each parameter, ``(parameters, 3)``."""
    sizes = np.abs(changes)
    misses = np.zeros((len(changes), 3))
    is_spam = np.arange(len(sizes)) >= parameters.spam_span.start
    is_angle = np.isinf(lower_bounds(parameters))
    # A flip shrinks half of the Paulis by twice its rate, and a twirled rotation by angle^2 / 2.
    shrinking = np.where(is_angle, sizes * (2 * np.abs(parameters.values) + sizes) / 4, sizes)
    misses[is_spam, 0] = 2 * shrinking[is_spam]
    misses[~is_spam, 1] = shrinking[~is_spam]
    misses[~is_spam, 2] = (sizes * is_angle)[~is_spam]
    return misses


def check_calibration(
    verdict: Verdict, data: TomographyData, spam: SPAM, variants: Sequence[SPAM] = ()
) -> None:
    """Compare depth-0 settings with independent detectors, on each two neighbours."""

    def outcomes(model: SPAM, sites: tuple[int, ...]) -> np.ndarray:
        states = model.prepared_states(data.states)[..., None]
        singles = [
            model.povms[site, data.bases[:, site]] @ states[site, data.preparations[:, site]]
            for site in sites
        ]
        return reduce(batch_kron, singles)[..., 0]

    ideal = SPAM.ideal(data.num_qubits)
    for sites in data.graph.couplers or data.graph.singles:
        arrays = (data.shots.histogram(sites), outcomes(spam, sites), outcomes(ideal, sites))
        draws = [outcomes(variant, sites) for variant in variants]
        verdict.compare(Comparison(CALIBRATION, sites, data.depths, *arrays, 0.0, draws))
        if verdict.same_data:
            verdict.compare_own(CALIBRATION, sites, data.depths, *arrays[:2])
