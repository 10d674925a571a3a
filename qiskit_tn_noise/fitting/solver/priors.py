"""Choosing terms from the data, by empirical Bayes.

Every free term adds its shot noise to the channel's error. So the terms of a group are taken to
scatter about a common mean, with a spread that is fitted too, and are shrunk accordingly. A spread
of zero drops the group. A few terms may be outliers, so that one bad coupler survives.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ...channels.parameters import Parameters
from .layout import families, peer_groups
from .sparse_matrix import Block, CholeskyInverse, SparseMatrix

# Standard deviations that say next to nothing.
_WIDE = {"preparation": 0.01, "flip": 0.5, "rotation": 0.5, "zz": 0.5, "coupling": 0.5}
_WIDE_OTHERWISE = 0.1
# Every qubit has these, and they are never negative. Shrunk toward zero instead of toward their
# mean, they would all come out a little low, and a long chain's fidelity too high.
_WITH_MEANS = ("pauli", "relaxation")
# The priors of the groups depend on each other, so they are fitted in turn this often.
_ROUNDS = 6
# A typical Pauli rate. Rates that the fit put near zero may still be this large.
_SMALLEST_RATE_SPREAD = 5e-4
#: Beyond this many parameters the covariance is sketched, which moves an error bar by about 3%.
COVARIANCE_RANK = 512
# The size of a term that stands out from its group, and the shares of such terms to try.
_OUTLIER = 0.02
_OUTLIER_SHARES = np.array([0.003, 0.05, 0.3])
_SPREADS = np.r_[0, np.geomspace(0.1, 300, 30)]  # in units of a typical standard error


class Prior(NamedTuple):
    """Independent Gaussians for the values."""

    means: np.ndarray
    variances: np.ndarray

    def loss(self, values: np.ndarray) -> float:
        return float(np.sum((values - self.means) ** 2 / self.variances) / 2)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        return (values - self.means) / self.variances


class GradientCovariance(NamedTuple):
    """The covariance of a loss's gradient, as ``rows.T @ rows`` plus some blocks."""

    rows: np.ndarray
    blocks: list[Block]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random gradients ``(count, values)``."""
        signs = rng.choice(np.array([-1, 1], self.rows.dtype), (count, len(self.rows)))
        draws = signs @ self.rows
        for indices, matrix in self.blocks:
            weights, vectors = np.linalg.eigh(matrix)
            root = vectors * np.sqrt(np.maximum(weights, 0))
            draws[:, indices] += rng.standard_normal((count, len(indices))) @ root.T
        return draws


class FixedPriors(NamedTuple):
    """The priors that a fit may not choose.

    Attributes:
        frozen: A mask of the values that stay where they are.
        variances: The variance of each value about zero, or NaN where the fit is to choose it.
    """

    frozen: np.ndarray
    variances: np.ndarray | float = np.nan

    @property
    def is_open(self) -> np.ndarray:
        return ~self.frozen & np.isnan(self.variances)


def wide_prior(parameters: Parameters, fixed: FixedPriors) -> Prior:
    """A prior that only fixes the gauge, wherever it may choose."""
    widths = np.array([_WIDE.get(name, _WIDE_OTHERWISE) for name in families(parameters)])
    variances = np.where(fixed.is_open, widths**2, fixed.variances)
    return Prior(fixed.frozen * parameters.values, np.where(fixed.frozen, 1e-9**2, variances))


def confining_variances(parameters: Parameters, fixed: FixedPriors) -> np.ndarray:
    """Those of the wide prior, but that rates, which cannot be negative, vary by their own size."""
    variances = wide_prior(parameters, fixed).variances
    is_rate = (families(parameters) == "pauli") & fixed.is_open
    if len(rates := parameters.values[is_rate]):
        variances[is_rate] = np.maximum(rates, max(rates.mean(), _SMALLEST_RATE_SPREAD)) ** 2
    return variances


def covariance_factor(
    parameters: Parameters,
    gradient: np.ndarray,
    fisher: SparseMatrix,
    fixed: FixedPriors,
    rng: np.random.Generator,
    of_gradient: GradientCovariance | None = None,
    rank: int = COVARIANCE_RANK,
) -> np.ndarray:
    """``Parameters.factor``, under a prior that is wider than the fitted one.

    Rates scatter about their group's mean by about their own size, which confines the gauge. The
    means themselves are left free. Couplings and tilts are mostly absent, and may be as large as
    the data cannot rule out, for the family or for one term.

    With ``of_gradient``, the covariance is the sandwich: that of the fit's response to the
    gradient's real noise, which the Fisher matrix of overlapping windows understates. It is then a
    random sketch at any size, and has single precision, by which an update knows that.
    """
    variances = confining_variances(parameters, fixed)
    is_rate = (families(parameters) == "pauli") & fixed.is_open
    posterior = fisher.plus_diagonal(1 / variances).inverse()
    slope = gradient + ~(is_rate | fixed.frozen) * parameters.values / variances
    squares = (parameters.values - posterior @ slope) ** 2
    noise = posterior.diagonal()
    for name in ("coupling", "tilt"):
        if (own := (families(parameters) == name) & fixed.is_open).any():
            excess = max(0.0, np.mean(squares[own] / noise[own]) - 1) + np.sqrt(2 / own.sum())
            allowed = excess * noise + np.maximum(0, squares - 2 * noise)
            variances[own] = np.minimum(variances, allowed)[own]
    posterior = fisher.plus_diagonal(1 / variances).inverse()
    members = _members(np.where(fixed.is_open, peer_groups(parameters), ""), ("pauli",))
    responses, root = _group_means(fisher, posterior, members, variances)
    of_means = np.linalg.solve(root, responses.T)
    if of_gradient is None:
        return np.vstack([posterior.factor(rank, rng), of_means])
    draws = of_gradient.draw(rank, rng)
    draws += rng.standard_normal(draws.shape, dtype=np.float32) / np.sqrt(variances)
    factor = (posterior @ draws.T).T / np.sqrt(rank)
    return np.vstack([factor, of_means], dtype=np.float32)  # 40 MB for a whole device


def _members(groups: np.ndarray, kinds: tuple[str, ...]) -> np.ndarray:
    """A column of 0 and 1 for each group of the given families."""
    names = sorted(group for group in set(groups) if group.startswith(kinds))
    return 1.0 * (groups[:, None] == np.array(names, dtype=str))


def _group_means(
    fisher: SparseMatrix, posterior: CholeskyInverse, members: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How the values follow each group's mean, and the Cholesky factor of the means' precision."""
    responses = posterior @ (members / variances[:, None])
    precision = (fisher @ members).T @ responses
    precision = (precision + precision.T) / 2 + np.eye(len(precision)) / _OUTLIER**2
    return responses, np.linalg.cholesky(precision)


def fitted_prior(
    parameters: Parameters, gradient: np.ndarray, fisher: SparseMatrix, fixed: FixedPriors
) -> Prior:
    """The prior under which the data, as a quadratic about the present values, is likeliest."""
    values = parameters.values
    groups = peer_groups(parameters)
    groups[~fixed.is_open | np.isin(families(parameters), ("preparation", "flip"))] = ""
    means, variances = prior = wide_prior(parameters, fixed)
    if not any(groups):
        return prior
    frozen = fixed.frozen
    ceiling = variances.copy()
    members = _members(groups, _WITH_MEANS)
    for round_ in range(_ROUNDS + 1):
        posterior = fisher.plus_diagonal(1 / variances).inverse()
        if round_ and members.size:
            # The groups' means are strongly coupled, so they are solved for together.
            responses, root = _group_means(fisher, posterior, members, variances)
            slope = responses.T @ (gradient - fisher @ (~frozen * values))
            means[~frozen] = (members @ nnls(root.T, -np.linalg.solve(root, slope))[0])[~frozen]
        if round_ == _ROUNDS:
            break
        estimates, noise = without_own_priors(values, gradient, posterior, prior)
        for group in set(groups) - {""}:
            own = groups == group
            fitted = _fit_variances(estimates[own], noise[own], group.startswith(_WITH_MEANS))
            # Damping keeps two terms that the data cannot tell apart from trading places.
            fitted = np.minimum(fitted, ceiling[own])
            variances[own] = np.sqrt(fitted * variances[own]) if round_ else fitted
    return prior


def without_own_priors(
    values: np.ndarray, gradient: np.ndarray, posterior: CholeskyInverse, prior: Prior
) -> tuple[np.ndarray, np.ndarray]:
    """What the data and the other terms' priors say about each term: an estimate and a variance."""
    means, variances = prior
    centres = values - posterior @ (gradient + prior.gradient(values))
    marginal = posterior.diagonal()
    noise = 1 / np.maximum(1 / marginal - 1 / variances, 1e-4 / variances)
    return means + (centres - means) * noise / marginal, noise


def _fit_variances(estimates: np.ndarray, noise: np.ndarray, has_mean: bool) -> np.ndarray:
    """The prior variances that shrink each term as the group's likeliest mixture does."""
    spread = (_SPREADS**2 * np.median(noise))[:, None, None]
    share = _OUTLIER_SHARES[:, None]
    mean = np.full((len(_SPREADS), len(share), 1), max(0.0, np.median(estimates)) * has_mean)
    for _ in range(4):
        squares = (estimates - mean) ** 2
        outlier = np.maximum(_OUTLIER**2 + spread, squares)
        usual = np.log1p(-share) - (np.log(spread + noise) + squares / (spread + noise)) / 2
        unusual = np.log(share) - (np.log(outlier + noise) + squares / (outlier + noise)) / 2
        evidence = np.logaddexp(usual, unusual)
        is_usual = np.exp(usual - evidence)
        if has_mean:
            weights = (is_usual + 1e-12) / (spread + noise)
            mean = np.maximum(np.sum(weights * estimates, axis=2) / weights.sum(axis=2), 0)[
                ..., None
            ]
    # A spread must earn its place, or pure noise would be given one half of the time.
    scores = evidence.sum(axis=2) - 1.0 * (_SPREADS > 0)[:, None]
    best = np.unravel_index(np.argmax(scores), scores.shape)
    kept = is_usual * spread / (spread + noise) + (1 - is_usual) * outlier / (outlier + noise)
    kept = np.clip(kept[best], 1e-3, 1 - 1e-9)
    return noise * kept / (1 - kept)
