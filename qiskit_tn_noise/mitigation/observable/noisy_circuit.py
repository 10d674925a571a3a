"""A circuit under a noise model, and the choice of the method that undoes the noise."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...errors import TNNoiseError
from ...numerics.bricks import SingularNoise, merge
from ...numerics.graph import are_along_chain
from ...numerics.light_cone import past_cone
from ...numerics.mps import MPS
from ...numerics.pauli import pauli_places, paulis_at
from ...numerics.pauli_sums import Terms, seen_by, union
from ..inputs.options import Options
from . import clifford, contracted, networks, sparse, vectors
from .circuit_noise import CircuitNoise
from .cone import Cone, light_cone
from .modified import MAX_TERMS, Modified, correlation
from .noisy_steps import Step, WideStep
from .propagation import Stage

# On a chain, sparse Paulis get this share of their room before the tensor trains take over.
_SHARE_ON_A_CHAIN = 1 / 16
# A map that amplifies by more than this, through a place that keeps less of a Pauli than the next
# number, has met a dead coupler.
_HOPELESS_GAIN = 30.0
_DEAD_FIDELITY = 0.05
# The share of their size by which the terms' rough values may miss their sum, and still be of use.
_AGREEMENT = 0.25
# Up to this bond a value costs little more than the loop over the gates.
_LEAST_BOND_OF_A_VALUE = 32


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

    @cached_property
    def stages(self) -> list[Stage] | None:
        """The circuit for sparse Paulis, or None if a channel is not made of bricks."""
        if any(channel.bricks is None for channel in self.noise.channels_as_run):
            return None
        return self.noise.stages(self.sheets)

    def modify(self, observable: Terms, basis: np.ndarray | None = None) -> Modified:
        """The modified observable. With ``basis``, the list favours the terms that it sees."""
        if not observable.paulis.any():
            return Modified(observable, observable, 0.0, "rescaling", expected=np.ones(1))
        readout = self.noise.readout
        support = np.asarray(observable.paulis.any(axis=0))
        readout.require_sight(support, self.noise.physical_qubits)
        found = self._modified(observable, basis)
        if not found.terms.norm < _HOPELESS_GAIN * observable.norm:
            self._refuse_dead_places(observable)
        is_unseen = np.asarray(found.terms.paulis[:, readout.is_blind].any(axis=1))
        return _without(found, is_unseen)

    def _modified(self, observable: Terms, basis: np.ndarray | None) -> Modified:
        method = self.options.method
        if method != "auto":
            by_name = self._sparse if method == "sparse" else self._contracted
            found, _ = by_name(observable, basis)
            return self._checked(found) if self.is_rescaling or self.is_dense else found
        if self.is_rescaling:
            return self._rescaled(observable, basis)
        if (cone := self._cone(observable, vectors.WIDEST_DENSE_OBSERVABLE)) is not None:
            return self._dense(observable, basis, cone)
        if self.stages is None:
            return self._contracted(observable, basis)[0]
        has_chain_of_gates = all(are_along_chain(g.sites for g in own) for own in self.noise.gates)
        is_chain = has_chain_of_gates and all(c.is_chain for c in self.noise.channels_as_run)
        candidates = []
        try:
            candidates.append(self._sparse(observable, basis, _SHARE_ON_A_CHAIN if is_chain else 1))
        except TNNoiseError:
            if not has_chain_of_gates:
                raise
        if candidates and candidates[0][0].settled:
            return candidates[0][0]
        widest = vectors.widest_affordable(self.options.max_memory)
        if not is_chain and (cone := self._cone(observable, widest)) is not None:
            return self._dense(observable, basis, cone)
        if has_chain_of_gates:
            candidates.append(self._contracted(observable, basis))
        return min(candidates, key=lambda candidate: candidate[1])[0]

    def _cone(self, observable: Terms, widest: int) -> Cone | None:
        if self.num_qubits <= widest:
            return Cone(list(range(self.num_qubits)), self.steps)
        return light_cone(
            self.steps, np.flatnonzero(observable.paulis.any(axis=0)).tolist(), widest
        )

    def _sparse(
        self, observable: Terms, basis: np.ndarray | None, share: float = 1.0
    ) -> tuple[Modified, float]:
        if self.stages is None:
            raise TNNoiseError(
                'method="sparse" needs noise on single qubits and pairs, and this is a tensor '
                'network. Use method="auto".'
            )
        most = int(share * sparse.most_terms(self.num_qubits, self.options))
        return sparse.propagate(self.stages, observable, basis, self.options, most)

    def _contracted(self, observable: Terms, basis: np.ndarray | None) -> tuple[Modified, float]:
        found, change = contracted.contract(self.steps, observable, basis, self.options)
        is_exact = self.is_rescaling or self.is_dense
        if not is_exact and found.ideal is not None and found.missing_norm(found.is_own):
            found = self._foreseen(found, found.ideal)
        return found, change

    def _foreseen(self, found: Modified, ideal: float) -> Modified:
        """The result of an MPS, with what its terms are worth on the noisy circuit.

        The MPS gives the value of a sum of terms. Sparse Paulis give each term's rough value, and
        are believed as far as they agree with it.
        """
        own = found.is_own
        others = found.terms.select(~own)
        of_own, of_others = (self._value_by_mps(found, part) for part in (own, ~own))
        if self.stages is not None:
            expected = sparse.expected_values(self.stages, found.terms, own, self.options)
            rough = others.coefficients @ expected[~own]
            spread = np.abs(others.coefficients * expected[~own]).sum()
            gap = abs(rough - of_others)
            # One sum can agree by chance, so the own terms must agree too.
            own_gap = abs(found.terms.coefficients[own] @ expected[own] - of_own)
            if gap + own_gap < _AGREEMENT * spread:
                stages = self.stages
                return replace(
                    found,
                    expected=expected,
                    unlisted_value=ideal - of_own - of_others,
                    doubt=gap * found.unlisted_norm / found.missing_norm(own),
                    correlation=correlation(
                        found.terms, expected, lambda t: sparse.rough_value(stages, t, self.options)
                    ),
                )
        # One simulated case tells the planner what further bases are worth.
        return replace(found, reach=max(abs(ideal - of_own) / found.missing_norm(own), 0.1))

    def _value_by_mps(self, modified: Modified, which: np.ndarray) -> float:
        # For a plan, one number is good enough at a smaller bond than a whole observable needs.
        bond = max(_LEAST_BOND_OF_A_VALUE, modified.bond // 2)
        return networks.noisy_value(self.steps, modified.terms.select(which), bond)

    def _refuse_dead_places(self, observable: Terms) -> None:
        """Name the place in the observable's past that erases most, if it erases nearly all."""
        channels = self.noise.channels_as_run
        if self.noise.graph.is_chain or self.stages is None:
            return
        bricks = [brick for stage in self.stages for brick in (*stage.gates, *stage.noise)]
        support = np.flatnonzero(observable.paulis.any(axis=0)).tolist()
        reached = {id(bricks[k]) for k in past_cone([brick.sites for brick in bricks], support)[0]}
        noise = [b for channel in channels for b in channel.bricks or () if id(b) in reached]
        kept = [np.linalg.svd(brick.ptm, compute_uv=False)[-1] for brick in noise]
        if min(kept, default=1) < _DEAD_FIDELITY:
            sites = noise[np.argmin(kept)].sites
            raise SingularNoise.on(sites, min(kept), self.noise.physical_qubits)

    def unmeasured(self, modified: Modified, measured: np.ndarray) -> float:
        """The bias from leaving out all but the ``measured`` terms.

        Where the noisy circuit can be simulated, this is the model's prediction. Elsewhere it is
        the 2-norm of what is left out.
        """
        terms = modified.terms
        # The terms' single values are then rough: good for choosing bases, and not for a bar.
        has_better_sum = modified.method == "mps" and not (self.is_rescaling or self.is_dense)
        if modified.expected is not None and not has_better_sum:
            missed = terms.coefficients[~measured] @ modified.expected[~measured]
            return float(np.hypot(missed + modified.unlisted_value, modified.doubt))
        if modified.ideal is not None and measured.any():
            bond = max(_LEAST_BOND_OF_A_VALUE, modified.bond)
            value = networks.noisy_value(self.steps, terms.select(measured), bond)
            return abs(modified.ideal - value)
        return modified.missing_norm(measured)

    def _checked(self, found: Modified) -> Modified:
        """A method that was asked for by name, with what an exact one knows of its result."""
        paulis, coefficients = found.terms
        if self.is_rescaling:
            exact = self._rescaled(found.observable, None)
            expected = self._rescaled_means(paulis)
            rest = 0.0
            error = coefficients @ expected - exact.terms.coefficients @ exact.expected
        else:
            vector, ideal = vectors.modified_vector(self.steps, found.observable)
            expected = self.state[pauli_places(paulis)]
            rest = ideal - vector[pauli_places(paulis)] @ expected
            error = coefficients @ expected + rest - ideal
        value_of = self._rescaled_value if self.is_rescaling else partial(_value_in, self.state)
        return replace(
            found,
            expected=expected,
            unlisted_value=float(rest),
            known_error=abs(float(error)),
            settled=found.settled and abs(error) <= 2 * self.options.tolerance * found.terms.norm,
            correlation=correlation(found.terms, expected, value_of),
        )

    def _rescaled_means(self, paulis: np.ndarray) -> np.ndarray:
        return np.multiply(*clifford.trace_back(self.body, paulis))

    def _rescaled_value(self, terms: Terms) -> float:
        return float(terms.coefficients @ self._rescaled_means(terms.paulis))

    def _rescaled(self, observable: Terms, basis: np.ndarray | None) -> Modified:
        signs, factors = clifford.trace_back(self.body, observable.paulis)
        terms = Terms(observable.paulis, observable.coefficients / factors)
        found = Modified(observable, terms, 0.0, "rescaling", expected=signs * factors)
        support = np.asarray(observable.paulis.any(axis=0))
        if tilts := [step for step in self.noise.readout.steps() if support[step.sites]]:
            train = MPS.from_terms(terms, 1)
            for step in tilts:
                train.apply_site(step.sites[0], np.linalg.inv(step.noisy).T)
            found = contracted.listed(observable, [train], "rescaling", basis)
            found = replace(found, bond=0, expected=self._rescaled_means(found.terms.paulis))
        assert found.expected is not None
        return replace(
            found, correlation=correlation(found.terms, found.expected, self._rescaled_value)
        )

    def _dense(self, observable: Terms, basis: np.ndarray | None, cone: Cone) -> Modified:
        sites, steps = cone
        width = len(sites)
        own = Terms(observable.paulis[:, sites], observable.coefficients)
        state = self.state if width == self.num_qubits else vectors.noisy_state(steps, width)
        vector, ideal = vectors.modified_vector(steps, own)
        places = np.flatnonzero(np.abs(vector) > 1e-9 * np.abs(vector).max())
        if basis is not None:
            places = places[seen_by(paulis_at(places, width), basis[None, sites])[0]]
        if len(places) > MAX_TERMS:
            worth = np.abs(vector[places]) * (np.abs(state[places]) + 0.02)
            places = places[np.argpartition(-worth, MAX_TERMS)[:MAX_TERMS]]
        paulis, _ = union(own.paulis, paulis_at(places, width))
        places = pauli_places(paulis)
        terms = Terms(paulis, vector[places])
        vector[places] = 0
        on_all_sites = np.zeros((len(paulis), self.num_qubits), dtype=np.uint8)
        on_all_sites[:, sites] = paulis
        return Modified(
            observable,
            terms._replace(paulis=on_all_sites),
            float(np.linalg.norm(vector[1:])),
            "dense",
            expected=state[places],
            unlisted_value=float(vector @ state),
            ideal=ideal,
            correlation=correlation(terms, state[places], partial(_value_in, state)),
            width=width,
        )


def _value_in(state: np.ndarray, terms: Terms) -> float:
    return float(terms.coefficients @ state[pauli_places(terms.paulis)])


def _without(found: Modified, dropped: np.ndarray) -> Modified:
    """The same, with some terms among the unlisted ones."""
    if not dropped.any():
        return found
    gone = found.terms.select(dropped)
    value = 0.0 if found.expected is None else gone.coefficients @ found.expected[dropped]
    return replace(
        found,
        terms=found.terms.select(~dropped),
        unlisted_norm=float(np.hypot(found.unlisted_norm, gone.norm)),
        coarser=tuple(coefficients[~dropped] for coefficients in found.coarser),
        expected=None if found.expected is None else found.expected[~dropped],
        unlisted_value=float(found.unlisted_value + value),
    )
