"""A readable account of a profile: its errors one by one, and its fidelities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np

from ..tables import Table
from .generators import family, generator, on_support
from .marginals import process_fidelities
from .parameters import SPAM_TERMS, Parameters, Slot
from .rates import read_terms

if TYPE_CHECKING:
    from .profile import NoiseProfile

_PRINTED_ROWS = 12


class ErrorTerm(NamedTuple):
    """One error of a layer, or of SPAM.

    Attributes:
        layer: The layer's index; None for preparation and readout.
        qubits: Physical qubits, in the order of their sites.
        kind: ``"pauli"``, ``"rotation"`` (one qubit), ``"zz"``, ``"coupling"`` (other two-qubit
            rotations), ``"relaxation"``, ``"dissipation"``, ``"preparation"`` or ``"readout"``.
        label: The Pauli or jump operator, whose letter k acts on ``qubits[k]``.
        value: An angle in radians, a rate for each application, or a SPAM probability.
        std: The standard error, or None if the profile has none.
        infidelity: The process infidelity of this error alone; for SPAM, its probability.
    """

    layer: int | None
    qubits: tuple[int, ...]
    kind: str
    label: str
    value: float
    std: float | None
    infidelity: float


class Fidelity(NamedTuple):
    """The process fidelity of a layer's noise on some physical qubits, with its standard error."""

    layer: int
    qubits: tuple[int, ...]
    value: float
    std: float | None


@dataclass(frozen=True, repr=False)
class ErrorAccount(Sequence[ErrorTerm]):
    """A list of :class:`ErrorTerm`: the layers' errors, largest first, and then those of SPAM."""

    terms: tuple[ErrorTerm, ...]

    def __len__(self) -> int:
        return len(self.terms)

    @overload
    def __getitem__(self, index: int) -> ErrorTerm: ...

    @overload
    def __getitem__(self, index: slice) -> ErrorAccount: ...

    def __getitem__(self, index: int | slice) -> ErrorTerm | ErrorAccount:
        return ErrorAccount(self.terms[index]) if isinstance(index, slice) else self.terms[index]

    def select(
        self, *, layer: int | None = None, qubit: int | None = None, kind: str | None = None
    ) -> ErrorAccount:
        """The errors of one layer, that touch one physical qubit, or of one kind."""
        return ErrorAccount(
            tuple(
                term
                for term in self.terms
                if layer in (None, term.layer)
                and qubit in (None, *term.qubits)
                and kind in (None, term.kind)
            )
        )

    def _table(self) -> Table:
        rows = [
            (
                "SPAM" if term.layer is None else str(term.layer),
                ", ".join(map(str, term.qubits)),
                f"{term.kind} {term.label}",
                f"{term.value: .5f}" + ("" if term.std is None else f" +- {term.std:.5f}"),
                f"{term.infidelity:.1e}",
            )
            for term in self.terms[:_PRINTED_ROWS]
        ]
        rest = len(self) - len(rows)
        notes = [f"... and {rest} more; slice the list or use select()."] if rest else []
        header = ("layer", "qubits", "error", "rate or angle", "infidelity")
        return Table("Errors, largest first", header, rows, notes)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def error_account(profile: NoiseProfile) -> ErrorAccount:
    """Every error of the profile. Without fitted terms, those on neighbours are read off."""
    stds: dict[tuple[int, tuple[int, ...], str, str], float] = {}
    values: dict[tuple[int, tuple[int, ...], str, str], tuple[float, float]] = {}
    fitted = profile.parameters
    exact = fitted is not None and (profile.report is None or profile.report.model != "lpdo")
    if fitted is not None:
        members: dict[tuple[int, tuple[int, ...], str, str], list[int]] = {}
        for index, (slot, term) in enumerate(_terms(fitted.slots)):
            if family(term) != "gate":
                members.setdefault(_key(slot, term), []).append(index)
                value = float(fitted.values[members[_key(slot, term)]].sum())
                values[_key(slot, term)] = value, _infidelity(term, value)
        for key, indices in members.items():
            stds[key] = float(np.linalg.norm(fitted.factor[:, indices].sum(axis=1)))
    if not exact:
        values = {_key(slot, t): (v, _infidelity(t, v)) for slot, t, v in _read_off(profile)}
    errors = []
    for key, (value, infidelity) in values.items():
        layer, sites, kind, label = key
        qubits = tuple(profile.physical_qubits[site] for site in sites)
        if key in stds or abs(value) > 1e-9:
            errors.append(ErrorTerm(layer, qubits, kind, label, value, stds.get(key), infidelity))
    ordered = (
        sorted(part, key=lambda e: (-e.infidelity, -abs(e.value)))
        for part in (errors, _spam_errors(profile))
    )
    return ErrorAccount(tuple(error for part in ordered for error in part))


def fidelities(profile: NoiseProfile) -> list[Fidelity]:
    """For each layer, its fidelity on all qubits and then on the qubits of each gate."""
    fitted = profile.parameters
    layers = profile.frozen_layers
    results = []
    for index, (layer, channel) in enumerate(zip(layers, profile.channels, strict=True)):
        whole = tuple(range(profile.num_qubits))
        places = [whole, *(block for block in layer.blocks if 1 < len(block) < len(whole))]
        slopes = [] if fitted is None else _infidelity_slopes(fitted, index)
        for sites, value in zip(places, process_fidelities(channel, places), strict=True):
            std = None
            if fitted is not None:
                own = dict(pair for site in sites for pair in slopes[site])
                spread = fitted.factor[:, list(own)] @ np.array(list(own.values()))
                std = value * float(np.linalg.norm(spread))
            qubits = tuple(profile.physical_qubits[site] for site in sites)
            results.append(Fidelity(index, qubits, value, std))
    return results


def _terms(slots: Sequence[Slot]) -> Iterator[tuple[Slot, str]]:
    return ((slot, term) for slot in slots for term in slot.terms)


def _key(slot: Slot, term: str) -> tuple[int, tuple[int, ...], str, str]:
    return slot.layer, slot.sites_of(term), family(term), on_support(term)[2:]


def _infidelity(term: str, value: float) -> float:
    """One minus the process fidelity of the term alone, whatever its size."""
    if term[0] == "H":
        return float(np.sin(value / 2) ** 2)
    return float(-np.expm1(value * _decay_rates(term)).mean().real)


@cache
def _decay_rates(term: str) -> np.ndarray:
    """The eigenvalues of a term's generator, with the rounding of its zeros removed."""
    return np.linalg.eigvals(generator(term)).round(6)


def _infidelity_slopes(fitted: Parameters, layer: int) -> list[list[tuple[int, float]]]:
    """For each site, the index of each term on it and the leading slope of its infidelity."""
    slopes: list[list[tuple[int, float]]] = [[] for _ in range(fitted.num_qubits)]
    for index, (slot, term) in enumerate(_terms(fitted.slots)):
        if slot.layer == layer:
            slope = fitted.values[index] / 2 if term[0] == "H" else -_decay_rates(term).real.mean()
            for site in slot.sites_of(term):
                slopes[site].append((index, float(slope)))
    return slopes


def _read_off(profile: NoiseProfile) -> Iterator[tuple[Slot, str, float]]:
    """The terms of the logarithm of each channel's action on sites and on neighbours."""
    for layer, channel in enumerate(profile.channels):
        for (sites, term), value in read_terms(channel).items():
            yield Slot(layer, sites, ()), term, value


def _spam_errors(profile: NoiseProfile) -> list[ErrorTerm]:
    fitted, spam = profile.parameters, profile.spam
    rows = [
        ("preparation", "0 to 1", spam.preparation_errors, ("preparation",)),
        ("readout", "0 as 1", spam.readout_errors[:, 0], ("flip:0", "extra:Z0")),
        ("readout", "1 as 0", spam.readout_errors[:, 1], ("flip:1", "extra:Z1")),
    ]
    errors = []
    for kind, label, values, names in rows:
        stds: list[float | None] = [None] * len(values)
        if fitted is not None and fitted.fixed_spam is None:
            factor = fitted.factor[:, fitted.spam_span].reshape(-1, len(values), len(SPAM_TERMS))
            stds = np.linalg.norm(factor @ np.isin(SPAM_TERMS, names), axis=0).tolist()
        for qubit, value, std in zip(profile.physical_qubits, values.tolist(), stds, strict=True):
            if value > 1e-12 or std is not None:
                errors.append(ErrorTerm(None, (qubit,), kind, label, value, std, value))
    return errors
