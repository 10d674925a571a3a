"""The modified observable: what to measure on the noisy circuit to get the ideal value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics.bricks import merge
from ...numerics.mps import MPS
from ...numerics.pauli import pauli_places, paulis_at
from ...numerics.pauli_sums import Terms, seen_by, union
from ...progress import progress_bar
from ..inputs.options import Options
from . import clifford, networks, vectors
from .circuit_noise import CircuitNoise
from .noisy_steps import Step, WideStep

# The number of terms that are listed and can be measured. These are all of them on six qubits.
MAX_TERMS = 4096
# An MPS that loses this share of the evolved observable is no use, and a larger one is tried.
GIVE_UP = 0.02


@dataclass(frozen=True, eq=False)
class Modified:
    """The largest terms of a modified observable.

    Attributes:
        observable: The observable as it was asked for.
        terms: The modified terms. The observable's own Paulis come first, in its order.
        unlisted_norm: The 2-norm of the terms that are not listed.
        method: ``"rescaling"``, ``"dense"``, ``"mps"`` or ``"mpo"``.
        bond: The bond of the last contraction; 0 for the exact methods.
        coarser: The coefficients at half that bond and at a quarter; empty if nothing was cut.
        settled: Whether the coefficients stopped changing before the bond reached its limit.
        expected: The model's value of each term on the noisy circuit, where it can be had.
        unlisted_value: What the model expects the unlisted terms to add, along with ``expected``.
        ideal: The ideal value, where the contraction yields it. It serves the error budget only.
        reach: The part of the 2-norm of unmeasured terms that is expected to show as bias.
        known_error: The truncation error, where an exact method could check it.
        correlation: The factor on the variance from correlated terms, where it can be predicted.
    """

    observable: Terms
    terms: Terms
    unlisted_norm: float
    method: str
    bond: int = 0
    coarser: tuple[np.ndarray, ...] = ()
    settled: bool = True
    expected: np.ndarray | None = None
    unlisted_value: float = 0.0
    ideal: float | None = None
    reach: float = 1.0
    known_error: float = 0.0
    correlation: float = 1.0

    @property
    def is_own(self) -> np.ndarray:
        return np.arange(len(self.terms.paulis)) < len(self.observable.paulis)

    def truncation(self, means: np.ndarray) -> float:
        """The error from the bond limit, given the terms' measured values."""
        values = [each @ means for each in (self.terms.coefficients, *self.coarser)]
        return max(extrapolated(np.diff(values).tolist()), self.known_error)

    def missing_norm(self, measured: np.ndarray) -> float:
        return float(np.hypot(self.terms.select(~measured).norm, self.unlisted_norm))


class NoisyCircuit:
    """A circuit with bound parameters under a noise model."""

    def __init__(self, noise: CircuitNoise, sheets: np.ndarray, options: Options) -> None:
        self.noise, self.sheets, self.options = noise, sheets, options
        self.num_qubits = sheets.shape[1]

    @cached_property
    def body(self) -> list[Step | WideStep]:
        return self.noise.steps(self.sheets)

    @cached_property
    def steps(self) -> list[Step | WideStep]:
        """The circuit and then the detectors' tilt."""
        tilts = self.noise.readout.steps()
        return merge([*self.body, *tilts]) if tilts else self.body

    @cached_property
    def is_rescaling(self) -> bool:
        return clifford.is_rescaling(self.body)

    @property
    def is_dense(self) -> bool:
        return self.num_qubits <= vectors.WIDEST_DENSE_OBSERVABLE

    @cached_property
    def state(self) -> np.ndarray:
        return vectors.noisy_state(self.steps, self.num_qubits)

    def modify(self, observable: Terms, basis: np.ndarray | None = None) -> Modified:
        """The modified observable. With ``basis``, the list favours the terms that it sees."""
        if not observable.paulis.any():
            return Modified(observable, observable, 0.0, "rescaling", expected=np.ones(1))
        found = self._modified(observable, basis)
        if found.expected is None:
            return found
        return replace(found, correlation=self._correlation(found.terms))

    def _expected(self, paulis: np.ndarray) -> np.ndarray:
        if self.is_rescaling:
            return np.multiply(*clifford.trace_back(self.body, paulis))
        return self.state[pauli_places(paulis)]

    def _correlation(self, terms: Terms) -> float:
        """The factor by which terms that fluctuate together raise the variance of their sum."""
        paulis, values = terms.select(np.argsort(-np.abs(terms.coefficients))[:128])
        first, second = np.triu_indices(len(values), 1)
        a = paulis[first]
        b = paulis[second]
        together = ((a == b) | (a == 0) | (b == 0)).all(axis=1)
        if not together.any() or not terms.norm < 1e100:
            return 1.0
        first = first[together]
        second = second[together]
        means = self._expected(paulis)
        covariances = self._expected((a ^ b)[together]) - means[first] * means[second]
        return max(1.0, 1 + 2 * (values[first] * values[second]) @ covariances / terms.norm**2)

    def _modified(self, observable: Terms, basis: np.ndarray | None) -> Modified:
        if self.options.method == "auto" and self.is_rescaling:
            return self._rescaled(observable, basis)
        if self.options.method == "auto" and self.is_dense:
            return self._dense(observable, basis)
        found = self._contracted(observable, basis)
        if self.is_rescaling or self.is_dense:
            return self._checked(found)
        own = found.is_own
        if found.ideal is not None and found.missing_norm(own) > 0:
            # One simulated case tells the planner what further bases are worth.
            reach = self.unmeasured(found, own) / found.missing_norm(own)
            return replace(found, reach=max(reach, 0.1))
        return found

    def unmeasured(self, modified: Modified, measured: np.ndarray) -> float:
        """The bias from leaving out all but the ``measured`` terms.

        Where the noisy circuit can be simulated, this is the model's prediction. Elsewhere it is
        the 2-norm of what is left out.
        """
        terms = modified.terms
        if modified.expected is not None:
            missed = terms.coefficients[~measured] @ modified.expected[~measured]
            return abs(float(missed) + modified.unlisted_value)
        if modified.ideal is not None and measured.any():
            # One number converges at a smaller bond than a whole observable does.
            bond = max(32, modified.bond // 2)
            kept = networks.noisy_value(self.steps, terms.select(measured), bond)
            return abs(modified.ideal - kept)
        return modified.missing_norm(measured)

    def _checked(self, found: Modified) -> Modified:
        """A contraction that was asked for by name, with what an exact method knows of it."""
        paulis, coefficients = found.terms
        if self.is_rescaling:
            exact = self._rescaled(found.observable, None)
            expected = np.multiply(*clifford.trace_back(self.body, paulis))
            rest = 0.0
            error = coefficients @ expected - exact.terms.coefficients @ exact.expected
        else:
            vector, ideal = vectors.modified_vector(self.steps, found.observable)
            expected = self.state[pauli_places(paulis)]
            rest = ideal - vector[pauli_places(paulis)] @ expected
            error = coefficients @ expected + rest - ideal
        return replace(
            found,
            expected=expected,
            unlisted_value=float(rest),
            known_error=abs(float(error)),
            settled=found.settled and abs(error) <= 2 * self.options.tolerance * found.terms.norm,
        )

    def _rescaled(self, observable: Terms, basis: np.ndarray | None) -> Modified:
        signs, factors = clifford.trace_back(self.body, observable.paulis)
        terms = Terms(observable.paulis, observable.coefficients / factors)
        found = Modified(observable, terms, 0.0, "rescaling")
        if tilts := self.noise.readout.steps():
            train = MPS.from_terms(terms, 1)
            for step in tilts:
                train.apply_site(step.sites[0], np.linalg.inv(step.noisy).T)
            found = _listed(observable, [train], "rescaling", basis)
            signs, factors = clifford.trace_back(self.body, found.terms.paulis)
        return replace(found, bond=0, expected=signs * factors)

    def _dense(self, observable: Terms, basis: np.ndarray | None) -> Modified:
        vector, ideal = vectors.modified_vector(self.steps, observable)
        places = np.flatnonzero(np.abs(vector) > 1e-9 * np.abs(vector).max())
        if basis is not None:
            places = places[seen_by(paulis_at(places, self.num_qubits), basis[None])[0]]
        if len(places) > MAX_TERMS:
            worth = np.abs(vector[places]) * (np.abs(self.state[places]) + 0.02)
            places = places[np.argpartition(-worth, MAX_TERMS)[:MAX_TERMS]]
        paulis, _ = union(observable.paulis, paulis_at(places, self.num_qubits))
        places = pauli_places(paulis)
        terms = Terms(paulis, vector[places])
        expected = self.state[places]
        vector[places] = 0
        return Modified(
            observable,
            terms,
            float(np.linalg.norm(vector[1:])),
            "dense",
            expected=expected,
            unlisted_value=float(vector @ self.state),
            ideal=ideal,
        )

    def _contracted(self, observable: Terms, basis: np.ndarray | None) -> Modified:
        options, ideals = self.options, []

        def by_mps(bond: int, tick: networks.Tick) -> MPS | None:
            give_up = np.inf if options.method == "mps" else GIVE_UP
            found = networks.echo(self.steps, observable, bond, give_up, tick)
            ideals.append(found and found[1])
            return found and found[0]

        def by_mpo(bond: int, tick: networks.Tick) -> MPS:
            return networks.middle_out(self.steps, observable, bond, tick)

        candidates = []
        for method, contract, physical in (("mps", by_mps, 4), ("mpo", by_mpo, 16)):
            if options.method not in ("auto", method):
                continue
            trains, change = self._grow(contract, physical, observable)
            if trains:
                found = _listed(observable, trains, method, basis)
                ideal = ideals[-1] if method == "mps" else None
                found = replace(found, ideal=ideal, settled=change <= options.tolerance)
                if found.settled:
                    return found
                candidates.append((change, found))
        return min(candidates, key=lambda candidate: candidate[0])[1]

    def _grow(
        self, contract: Callable[..., MPS | None], physical: int, observable: Terms
    ) -> tuple[list[MPS], float]:
        """Double the bond until the result settles. Return the last trains, newest first."""
        trains: list[MPS] = []
        change = np.inf
        for bond in bond_ladder(self.num_qubits, physical, self.options):
            with progress_bar(f"Map at bond {bond}", self.options.progress, unit="sheet") as bar:
                train = contract(bond, bar.update)
            if train is None:
                trains = []
                continue
            if not train.lost:
                return [train], 0.0
            trains = [train, *trains[:2]]
            change = _change(observable, trains)
            if change <= self.options.tolerance:
                break
        return trains, change


def bond_ladder(num_qubits: int, physical: int, options: Options) -> list[int]:
    """Bonds that double up to the largest that the options allow."""
    bond = options.max_bond
    while bond > 1 and networks.peak_bytes(num_qubits, bond, physical) > options.max_memory:
        bond = bond * 7 // 8
    ladder = [bond]
    while ladder[0] > 16 or (len(ladder) < 3 and ladder[0] > 1):
        ladder.insert(0, (ladder[0] + 1) // 2)
    return ladder


def extrapolated(changes: list[float]) -> float:
    """The error that remains after the last doublings of the bond made these changes.

    Errors fall at least as fast as 1 / bond, so the last change bounds the rest. The change
    before it guards against a last one that is small by chance.
    """
    return max((abs(change) / 3**age for age, change in enumerate(changes)), default=0.0)


def _change(observable: Terms, trains: list[MPS]) -> float:
    """The truncation error of the largest terms, relative to their norm."""
    if len(trains) < 2:
        return np.inf
    paulis, _ = union(observable.paulis, trains[0].largest(16))
    levels = np.array([train.coefficients(paulis) for train in trains])
    changes = np.linalg.norm(np.diff(levels, axis=0), axis=1) / np.linalg.norm(levels[0])
    return extrapolated(changes.tolist())


def _listed(
    observable: Terms, trains: list[MPS], method: str, basis: np.ndarray | None
) -> Modified:
    train = trains[0]
    constant = np.zeros((1, len(train.tensors)), dtype=np.uint8)
    largest = train.largest(MAX_TERMS + len(observable.paulis), basis)
    paulis, (own, *_) = union(observable.paulis, constant, largest)
    coefficients, *coarser = (each.coefficients(paulis) for each in trains)
    if train.lost and not coarser:
        # With nothing to compare with, the whole correction is in doubt.
        coarser = [np.bincount(own, observable.coefficients, len(paulis))]
    # What truncation discarded is as unmeasured as what the list leaves out.
    unlisted = np.exp(2 * train.log_norm) * (1 + train.lost) - coefficients @ coefficients
    return Modified(
        observable,
        Terms(paulis, coefficients),
        float(np.sqrt(max(unlisted, 0))),
        method,
        train.max_bond,
        tuple(coarser),
    )
