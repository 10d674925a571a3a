"""Goodness of fit: do predictions for held-out settings match their counts, and if not, where?"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...channels.findings import CALIBRATION, Finding, FindingKind
from ...channels.report import FitCheck, Misfit
from ..likelihood.residuals import as_chi_squared, pearson, projection, tail
from .fit_quality import FitQuality
from .leakage import LeakRate, credible_rates
from .misses import Miss, by_site, largest_by_site, relative_miss

#: The chance that good data is marked bad, shared among the causes and their tests.
FALSE_ALARM = 3e-3
#: Enough to see a jump or a slow wave, and few enough that each bin has many settings.
TIME_BINS = 6
# With fewer, the tests have so little power that passing them says nothing.
_FEWEST_SETTINGS = 20
# With fewer, a fit that leaves one setting out says little about it.
_FEWEST_AT_A_DEPTH = 6
# A few settings with rare outcomes are far from the chi-squared law.
_OWN_ALLOWANCE = 2.0


class Comparison(NamedTuple):
    """Held-out settings of one layer (or ``CALIBRATION``), in time order, on a few sites.

    ``counts``, ``predicted`` and ``ideal`` (noiseless probabilities) are ``(settings, outcomes)``.
    ``fitted`` is the number of free parameters for each setting, whose errors add some scatter.
    ``variants`` are further predictions, drawn from the uncertainty of a model of other data.
    """

    layer: int
    sites: tuple[int, ...]
    depths: np.ndarray
    counts: np.ndarray
    predicted: np.ndarray
    ideal: np.ndarray
    fitted: float = 0.0
    variants: Sequence[np.ndarray] = ()

    def shifts(self) -> np.ndarray:
        """Changes of the expected counts whose squares sum to the model's variance."""
        changes = np.reshape(self.variants, (-1, *self.predicted.shape)) - self.predicted
        return changes * self.counts.sum(axis=1, keepdims=True) / max(1, len(changes)) ** 0.5


class _Test(NamedTuple):
    p_value: float
    cause: FindingKind
    layer: int
    sites: tuple[int, ...]
    depth: int | None
    miss: Miss
    excusable: bool


@dataclass
class Verdict:
    """Judges tests together.

    Attributes:
        same_data: Whether the model was fitted to the same run.
        dead_gates: The layer and sites of each gate whose outcomes are not to be tested.
    """

    physical_qubits: Sequence[int]
    same_data: bool = True
    dead_gates: Sequence[tuple[int, tuple[int, ...]]] = ()
    _checks: list[FitCheck] = field(default_factory=list)
    _tests: list[_Test] = field(default_factory=list)
    _misses: dict[tuple[int, tuple[int, ...]], Miss] = field(default_factory=dict)
    _tolerated: list[tuple[int, tuple[int, ...], Miss]] = field(default_factory=list)
    _excused: set[tuple[int, int]] = field(default_factory=set)
    _leaks: list[LeakRate] = field(default_factory=list)
    _settings: int = 0

    def add(
        self,
        p_value: float,
        cause: FindingKind,
        layer: int,
        sites: Iterable[int],
        depth: int | None = None,
        *,
        miss: Miss | None = None,
        excusable: bool = False,
    ) -> None:
        """Record a test.

        ``miss`` is the size of the error, should the test fail. ``excusable`` says that any
        rotation which the model lacks would fail it, even one that is harmless.
        """
        test = _Test(p_value, cause, layer, tuple(sites), depth, miss or Miss(), excusable)
        self._tests.append(test)

    def tolerate(self, layer: int, sites: Sequence[int], miss: Miss) -> None:
        """Accept a rotation that twirling makes harmless."""
        self._tolerated.append((layer, tuple(sites), miss))

    def allow_for(self, leaks: Iterable[LeakRate]) -> None:
        """Record leakage, which widens error bars and does not make the fit bad."""
        self._leaks += leaks

    def excuse(self, layer: int, sites: Iterable[int]) -> None:
        """Let the excusable tests on these sites fail."""
        self._excused.update((layer, site) for site in sites)

    def compare_own(
        self,
        layer: int,
        sites: Iterable[int],
        depths: np.ndarray,
        counts: np.ndarray,
        predicted: np.ndarray,
    ) -> None:
        """Test the depths that have too few settings to hold any out, against the whole fit."""
        untested = too_few_to_hold_out(depths)
        if untested.any():
            scatter = pearson(counts[untested], predicted[untested])
            chi_squared, dof = as_chi_squared(*(float(part.sum()) for part in scatter))
            miss = _miss(depths[untested], counts[untested], predicted[untested])
            p_value = tail(chi_squared / _OWN_ALLOWANCE, dof)
            self.add(p_value, FindingKind.MISSES_OWN_DATA, layer, sites, miss=miss)

    def compare(self, comparison: Comparison) -> None:
        """Record a check for each depth, and test its scatter and then the decay."""
        layer, sites, depths, counts, predicted, ideal, fitted, _ = comparison
        if np.bincount(depths).max() >= _FEWEST_AT_A_DEPTH:
            self._settings = max(self._settings, len(depths) * (layer != CALIBRATION))
        shots = counts.sum(axis=1, keepdims=True)
        scatter = pearson(counts, predicted)
        from_model = np.sum(comparison.shifts() ** 2 / (shots * np.abs(predicted) + 2), axis=(0, 2))
        direction = ideal - 1 / ideal.shape[1]
        signal = (*projection(counts, predicted, direction), np.sum(shots * direction**2, axis=1))
        for depth in np.unique(depths).tolist():
            own = depths == depth
            chi_squared, dof = as_chi_squared(*(float(part[own].sum()) for part in scatter))
            allowance = 1 + 2 * fitted * own.sum() / max(dof, 1)
            allowance += 3 * from_model[own].sum() / max(scatter[1][own].sum(), 1e-12)
            if own.sum() >= _FEWEST_AT_A_DEPTH:
                p_value = tail(chi_squared / allowance, dof)
                self.add(p_value, FindingKind.SCATTER, layer, sites, depth, excusable=True)
            value, mean, variance, full = (float(part[own].sum()) for part in signal)
            survival = (x / max(full, 1e-12) for x in (value, variance**0.5, mean))
            self._checks.append(FitCheck(layer, sites, depth, chi_squared, round(dof), *survival))
        self.compare_decay(comparison)

    def compare_decay(self, comparison: Comparison) -> None:
        """Test the size of the signal at each depth, over all depths, and over time."""
        layer, sites, depths, counts, predicted = comparison[:5]
        direction, residuals, variances, signals = _signals(counts, predicted)
        tested = ~too_few_to_hold_out(depths)
        self._misses[layer, sites] = _miss(depths[tested], counts[tested], predicted[tested])
        from_model = np.sum(comparison.shifts() * direction, axis=2)
        several = len(np.unique(depths)) > 1
        is_by_depth = several and self.same_data
        cause = FindingKind.DEPTH_DEPENDENCE if is_by_depth else FindingKind.WRONG_SIGNAL
        squares = {}
        for depth in np.unique(depths).tolist():
            own = depths == depth
            if own.sum() < _FEWEST_AT_A_DEPTH:
                continue
            # Scatter has its own test, and must not pass for a wrong mean.
            scatter = np.sum((residuals[own] - residuals[own].mean()) ** 2)
            variance = max(variances[own].sum(), scatter)
            # Two stray counts prove nothing, and few draws give only a rough variance.
            variance = 1.1 * variance + 2 * np.max(direction[own] ** 2) + 1e-12
            variance += 2 * np.sum(from_model[:, own].sum(axis=1) ** 2)
            squares[depth] = residuals[own].sum() ** 2 / variance
            self.add(tail(squares[depth], 1), cause, layer, sites, depth)
        if len(squares) > 1 and self.same_data:
            worst = max(squares, key=squares.__getitem__)
            self.add(tail(sum(squares.values()), len(squares) - 1), cause, layer, sites, worst)
        # Gates that drift show most in deep settings, and readout in all alike.
        variances = variances + np.max(direction**2, axis=1) / 10
        for by_depth in [False, True][: 1 + several]:
            weights = depths if by_depth else np.ones(len(depths))
            weighted = weights * residuals, weights**2 * variances, weights**2 * signals
            p_value, change = _drift(*weighted, depths)
            miss = Miss(decay=change) if by_depth or depths.max() == 1 else Miss(signal=change)
            self.add(p_value, FindingKind.DRIFT, layer, sites, miss=miss)

    def notes(self) -> Iterator[Finding]:
        """Each layer's largest tolerated rotation, and the largest leakage."""
        for layer in sorted({layer for layer, _, _ in self._tolerated}):
            angle, sites = max((miss.angle, own) for k, own, miss in self._tolerated if k == layer)
            yield Finding(
                FindingKind.TWIRLED_CROSSTALK, layer, self._qubits([sites]), size=float(angle)
            )
        if leaks := credible_rates(self._leaks):
            worst = max(leaks, key=lambda leak: leak.value)
            places = self._qubits([(worst.site,)])
            yield Finding(
                FindingKind.LEAKAGE, None, places, size=worst.value, std=worst.variance**0.5
            )

    def _qubits(self, places: Iterable[Sequence[int]]) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(self.physical_qubits[site] for site in sites) for sites in places)

    def _is_excused(self, test: _Test) -> bool:
        if any(k == test.layer and set(own) & set(test.sites) for k, own in self.dead_gates):
            return True
        return test.excusable and all((test.layer, site) in self._excused for site in test.sites)

    def _misfits(self, failed: list[_Test]) -> tuple[Misfit, ...]:
        """The sizes that the failed tests give, and those of the signals where they failed."""
        doubted = {(test.layer, site) for test in failed for site in test.sites}
        misses = [(test.layer, test.sites, test.miss) for test in failed]
        for (layer, sites), miss in self._misses.items():
            if any((layer, site) in doubted for site in sites):
                misses.append((layer, sites, miss))
        leaks = credible_rates(self._leaks)
        leaking = [Misfit(leak.layer, leak.site, 0.0, 0.0, 0.0, leak.value) for leak in leaks]
        return largest_by_site([*by_site([*misses, *self._tolerated]), *leaking])

    def quality(self) -> FitQuality:
        by_cause = Counter(test.cause for test in self._tests)
        failed = [
            t for t in self._tests if t.p_value * by_cause[t.cause] * len(by_cause) < FALSE_ALARM
        ]
        failed = [test for test in failed if not self._is_excused(test)]
        suspects = {
            (test.layer, int(site))
            for test in failed
            if test.layer != CALIBRATION and test.cause != FindingKind.DRIFT
            for site in test.sites
        }
        return FitQuality(
            tuple(self._checks),
            tuple(self._problems(failed)),
            tuple(sorted(suspects)),
            self._misfits(failed),
            is_tested=self._settings >= _FEWEST_SETTINGS,
        )

    def _problems(self, failed: list[_Test]) -> Iterator[Finding]:
        """One for each cause and layer, with the worst place first."""
        groups: dict[tuple[FindingKind, int], list[_Test]] = {}
        for test in sorted(failed, key=lambda test: test.p_value):
            groups.setdefault((test.cause, test.layer), []).append(test)
        for (cause, layer), tests in groups.items():
            places = self._qubits(dict.fromkeys(test.sites for test in tests))
            depths = sorted({test.depth for test in tests if test.depth})
            yield Finding(cause, layer, places, tuple(depths))


def too_few_to_hold_out(depths: np.ndarray) -> np.ndarray:
    """Which settings have a depth that too few others share."""
    return np.bincount(depths)[depths] < _FEWEST_AT_A_DEPTH


def _signals(
    counts: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Weights of the outcomes, and each setting's residual, its variance, and its whole signal."""
    flat = 1 / predicted.shape[1]
    shots = counts.sum(axis=1)
    # Close to the direction in which a wrong rate shows best.
    direction = (predicted - flat) / (np.abs(predicted) + flat / 4)
    found, expected, spread = projection(counts, predicted, direction)
    # A rate that the fit put at zero would promise too little shot noise.
    frequencies = counts / np.maximum(shots, 1)[:, None]
    variances = np.maximum(spread, projection(counts, frequencies, direction)[2])
    return direction, found - expected, variances, expected - shots * flat * direction.sum(axis=1)


def _miss(depths: np.ndarray, counts: np.ndarray, predicted: np.ndarray) -> Miss:
    """The worst miss at any depth of some settings. Past their deepest, it is taken to grow."""
    _, residuals, variances, signals = _signals(counts, predicted)
    value, mean, _ = pearson(counts, predicted)
    worst = angle = 0.0
    for depth in np.unique(depths).tolist():
        own = depths == depth
        worst = max(worst, relative_miss(residuals[own], variances[own], signals[own]))
        # Scatter in any direction may be a rotation, which random frames add up as a random walk.
        turned = np.sum(value[own] - mean[own]) / max(counts[own].sum(), signals[own].sum())
        angle = max(angle, float(np.sqrt(np.clip(turned / max(depth, 1), 0, 1))))
    return Miss(worst, worst / max(1, depths.max(initial=0)), angle)


def _drift(
    residuals: np.ndarray, variances: np.ndarray, signals: np.ndarray, depths: np.ndarray
) -> tuple[float, float]:
    """The p-value of the residuals' mean being the same at all times, within each depth.

    Also returns the largest change, as a part of the signal.
    """
    if len(residuals) < _FEWEST_SETTINGS or not variances.any():
        return 1.0, 0.0
    _, groups = np.unique(depths, return_inverse=True)
    offsets = np.bincount(groups, residuals) / (np.bincount(groups, variances) + 1e-300)
    residuals = residuals - offsets[groups] * variances
    bins = np.arange(len(residuals)) * TIME_BINS // len(residuals)
    # Scatter that has another cause must not pass for drift.
    inflation = max(1.0, float(np.sum(residuals**2) / variances.sum()))
    sums = np.bincount(bins, residuals)
    scores = sums**2 / (np.bincount(bins, variances) + 1e-300)
    change = np.abs(sums).max() * TIME_BINS / max(signals.sum(), 1e-12)
    return tail(float(scores.sum()) / inflation, TIME_BINS - 1), float(min(change, 1))
