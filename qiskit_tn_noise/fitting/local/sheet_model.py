"""The local model of layers that are one sheet of gates, at any depths."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import numpy as np
from scipy.special import ndtri

from ...channels.generators import all_terms, family
from ...channels.parameters import Parameters
from ...channels.spam import SPAM
from ...tomography.data import TomographyData
from ..diagnostics.crosstalk import check_three_site_rotations
from ..diagnostics.fit_quality import FitQuality
from ..diagnostics.goodness import Verdict
from ..diagnostics.held_out import applied_layers, folds_of, layer_data
from ..diagnostics.local_checks import check_drift, check_layer, check_own_data
from ..likelihood.depth_one import DepthOneLikelihood
from ..likelihood.window_likelihood import WindowLikelihood
from ..solver.layout import initial_parameters
from ..solver.newton import ROUGH, Likelihood

# Standard errors by which an unused term must improve the fit to be tried.
_ENTRY_SCORE = 4.2
# A long chain has so many unused terms that some would pass by chance, and each one that enters
# costs another round of the fit. There the score is raised, to keep this share of such fits.
_FALSE_ENTRIES = 0.05
# One missing jump operator raises the scores of its many relatives. The best few of them suffice.
_MOST_ENTRIES = 12
# An angle that is known from one depth cannot be taken for an alias at four times that depth.
_DEPTH_GROWTH = 4


class SheetModel:
    """A ``fitter.LocalModel``."""

    tolerance = 2e-3
    is_fisher_sampled = False

    def __init__(
        self, data: TomographyData, model: str, spam: SPAM | None, executor: Executor | None = None
    ) -> None:
        self._takes_dissipation = model == "local"
        self.start = initial_parameters(data.graph, data.frozen_layers, model, spam)
        self._layers = []
        self.parts: list[Likelihood] = []
        for layer in applied_layers(data):
            own = layer_data(data, layer)
            windows = WindowLikelihood(own, layer, folds_of(own), executor)
            is_plain = windows.max_depth == 1 and not own.settings.frames.any()
            is_exact = is_plain and data.graph.is_path  # where outcomes are a matrix product state
            self._layers.append(windows)
            self.parts.append(DepthOneLikelihood(windows) if is_exact else windows)

    def stages(self) -> Iterator[float]:
        """Shallow settings come first: deep ones alone cannot tell an angle from its aliases."""
        deepest = [windows.max_depth for windows in self._layers]
        limit = 2
        while limit < max(deepest, default=0):
            for windows in self._layers:
                windows.max_depth = max(limit, int(windows.data.depths.min()))
            yield 10 * ROUGH
            limit *= _DEPTH_GROWTH
        for windows, depth in zip(self._layers, deepest, strict=True):
            windows.max_depth = depth
        yield ROUGH

    def wanted_terms(self, parameters: Parameters) -> dict[int, list[str]]:
        unused = {}
        for windows in self._layers:
            unused.update(windows.scores(parameters)[1].unused_terms)
        candidates = sum(len(total) for total, _ in unused.values())
        entry_score = max(_ENTRY_SCORE, -ndtri(_FALSE_ENTRIES / candidates))
        found = {}
        for index, (total, squares) in unused.items():
            slot = parameters.slots[index]
            scores = -total / np.sqrt(squares + 1e-12)
            terms = all_terms(slot.width)
            ranked = [terms[k] for k in np.argsort(-scores) if scores[k] > entry_score]
            new = [t for t in ranked if family(t) == "dissipation" and t not in slot.terms]
            if new and self._takes_dissipation:
                found[index] = new[:_MOST_ENTRIES]
        return found

    def fold_gradients(self, parameters: Parameters) -> list[np.ndarray]:
        return [windows.scores(parameters)[1].by_fold for windows in self._layers]

    def check(self, verdict: Verdict, fitted: Parameters, without: Sequence[Parameters]) -> None:
        for windows in self._layers:
            _, statistics = windows.scores(fitted)
            per_window = len(fitted.values) / len(self._layers) / len(windows.windows)
            models = [(windows.noise(values), values.spam()) for values in without]
            check_layer(verdict, windows, models, fitted=per_window)
            check_own_data(verdict, windows, fitted)
            check_three_site_rotations(verdict, windows, statistics)
            check_drift(verdict, windows.layer, fitted, statistics)

    def error_scale(self, quality: FitQuality) -> float:
        """The windows' weights allow for scatter already, place by place."""
        return 1.0

    def bootstrap_gradients(self, parameters: Parameters) -> list[np.ndarray]:
        return [
            rows for windows in self._layers for rows in windows.scores(parameters)[1].bootstrap
        ]

    def after_layers(self, parameters: Parameters) -> Parameters:
        return parameters
