"""Errors as responses to independent sources of chance, from which covariances follow.

Two values covary by the product of their *loadings* on each source that they share: a shot, a
twirl, a direction of the fit's uncertainty, a predicted bias. The matrix is built only on request.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.primitives import PrimitiveResult, PubResult

from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ..result import BUDGET, TEMResult

Loadings = Mapping[Hashable, np.ndarray]
#: The sources for the fit's uncertainty: each of its directions, or draws from all of them.
FIT, DRAWS = "fit", "draws"


class Error(NamedTuple):
    """A standard error. What its loadings leave of the variance is shared with no other value."""

    std: float = 0.0
    loadings: Loadings = {}  # noqa: RUF012 (never changed)

    @classmethod
    def of(cls, source: str, responses: np.ndarray | float) -> Error:
        """From the value's response to one standard deviation of each of a source's parts."""
        loadings = np.atleast_1d(responses).astype(np.float32)
        return cls(float(np.linalg.norm(responses)), {source: loadings})

    def at_most(self, std: float) -> Error:
        if self.std <= std:
            return self
        return Error(std, {source: own * std / self.std for source, own in self.loadings.items()})


def combined(*errors: Error) -> Error:
    """The sum of errors from different sources."""
    loadings = {source: own for error in errors for source, own in error.loadings.items()}
    return Error(float(np.linalg.norm([error.std for error in errors])), loadings)


def with_norm(loadings: np.ndarray, norm: float | np.floating) -> np.ndarray:
    return loadings * norm / (np.linalg.norm(loadings) or 1)


class ValueErrors(NamedTuple):
    """The budget of one value.

    Attributes:
        shot_loadings: Finds those of ``shots``. They are as many as the shots, and so are not kept.
    """

    shots: Error = Error()
    model: Error = Error()
    truncation: Error = Error()
    unmeasured: Error = Error()
    shot_loadings: Callable[[], Loadings] = dict


class PubErrors(NamedTuple):
    """The budgets of a PUB's values.

    Attributes:
        distinct: Those of its distinct values.
        points: For each of those, its set of parameter values, whose shots it shares.
        order: The index among them of each of the PUB's values, in their shape.
        profile: The PUBs of one profile share its errors.
    """

    distinct: Sequence[ValueErrors]
    points: Sequence[int]
    order: np.ndarray
    profile: NoiseProfile

    def stds(self, part: str) -> np.ndarray:
        return np.asarray(np.array([getattr(own, part).std for own in self.distinct])[self.order])


def covariance(result: PrimitiveResult | PubResult) -> np.ndarray:
    """The covariance matrix of mitigated values. Its diagonal is ``stds**2``.

    The values of one PUB share shots, and all those of a call share the noise model.

    Args:
        result: That of a whole call of :class:`TEMEstimator`, one of its PUBs', or that of
            :meth:`TEM.mitigate`.

    Returns:
        The matrix over all values: each PUB's ``evs`` flattened, one PUB after another.
    """
    results = list(result) if isinstance(result, PrimitiveResult) else [result]
    pubs = []
    for own in results:
        if not isinstance(own, TEMResult):
            raise TNNoiseError(
                "covariance takes the result of one call of TEMEstimator or of TEM.mitigate, or "
                f"one PUB's, and not a {type(own).__name__}."
            )
        if own._covariance is not None:
            return _as_saved(results)
        if own._errors is None:
            raise TNNoiseError(
                "A result that was pickled or copied, or saved with very many values, has left its "
                "correlations behind. Call covariance on the original, or mitigate its .samples "
                "again with TEM."
            )
        pubs.append(own._errors)
    return covariance_of(pubs) if pubs else np.zeros((0, 0))


def _as_saved(results: Sequence[TEMResult]) -> np.ndarray:
    saved = [own._covariance for own in results if getattr(own, "_covariance", None) is not None]
    matrices, rows = zip(*saved, strict=True)
    if len(saved) < len(results) or any(own is not matrices[0] for own in matrices):
        raise TNNoiseError("These results were not saved together, so their covariance is unknown.")
    return matrices[0][np.ix_(np.concatenate(rows), np.concatenate(rows))]


def covariance_of(pubs: Sequence[PubErrors], parts: Sequence[str] = BUDGET) -> np.ndarray:
    """The matrix over all values of these PUBs, flattened in order, from some parts of the error.

    Each PUB must have had shots of its own.
    """
    starts = np.cumsum([0, *(len(pub.distinct) for pub in pubs)])
    values = [own for pub in pubs for own in pub.distinct]
    matrix = np.zeros((len(values), len(values)))
    by_point, by_profile = defaultdict(list), defaultdict(list)
    for start, pub in zip(starts, pubs, strict=False):
        for row, point in enumerate(pub.points, start):
            by_point[start, point].append(row)
            by_profile[id(pub.profile)].append(row)
    for rows in by_point.values() if "shots" in parts else ():
        _add_products(matrix, rows, [values[row].shot_loadings() for row in rows])
    errors = [combined(*(getattr(own, part) for part in parts)) for own in values]
    for key, profile in {id(pub.profile): pub.profile for pub in pubs}.items():
        rows = by_profile[key]
        _add_products(matrix, rows, _on_common_draws([errors[r].loadings for r in rows], profile))
    np.fill_diagonal(matrix, [error.std**2 for error in errors])
    order = np.concatenate(
        [start + p.order.ravel() for start, p in zip(starts, pubs, strict=False)]
    )
    return matrix[np.ix_(order, order)]


def normal_draws(count: int, fitted: int, directions: int) -> np.ndarray:
    """Shape ``(count, directions)``. The first are the fit's, and any others those of its misfits.

    They are the same on every call, so that the values of all PUBs respond to the same draws.
    """
    of_fit = np.random.default_rng(0).standard_normal((count, fitted))
    others = [
        np.random.default_rng([1, k]).standard_normal(directions - fitted) for k in range(count)
    ]
    return np.hstack([of_fit, others])


def _add_products(matrix: np.ndarray, rows: Sequence[int], loadings: Sequence[Loadings]) -> None:
    for source in dict.fromkeys(source for own in loadings for source in own):
        found = {row: own[source] for row, own in zip(rows, loadings, strict=True) if source in own}
        stacked = np.zeros((len(found), max(map(len, found.values()))))
        for line, own in zip(stacked, found.values(), strict=True):
            line[: len(own)] = own
        matrix[np.ix_(list(found), list(found))] += stacked @ stacked.T


def _on_common_draws(loadings: list[Loadings], profile: NoiseProfile) -> list[Loadings]:
    """If some values know only their responses to draws, all must be compared on those."""
    counts = [len(own[DRAWS]) for own in loadings if DRAWS in own]
    if not counts or profile.parameters is None:
        return loadings
    fitted = len(profile.parameters.factor)
    draws = normal_draws(
        min(counts), fitted, max(fitted, *(len(own.get(FIT, ())) for own in loadings))
    )
    converted = [dict(own) for own in loadings]
    for own in converted:
        if FIT in own or DRAWS in own:
            whole = own[DRAWS] if DRAWS in own else own.pop(FIT)
            common = whole[: len(draws)] if DRAWS in own else draws[:, : len(whole)] @ whole
            own[DRAWS] = with_norm(common, np.linalg.norm(whole))
    return list(converted)
