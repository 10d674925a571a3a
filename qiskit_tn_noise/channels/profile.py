"""Everything known about the noise of some qubits: the layers, their channels, and SPAM."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction

from .. import archive
from ..errors import TNNoiseError, require_integer
from ..layers import HoldsLayers, Layer, LayersLike, check_layers, graph_of
from ..layers.sites import check_physical_qubits
from ..numerics.graph import Sites
from ..numerics.pauli import parse_basis, parse_preparation
from ..tables import Table
from . import profile_storage
from .account import ErrorAccount, Fidelity, error_account, fidelities
from .channel import Channel
from .parameters import Parameters
from .probabilities import outcome_probabilities
from .report import FitReport, dead_notes
from .spam import SPAM

FILE_KIND = "noise profile"
PRINTED_LAYERS = 12
PRINTED_PROBLEMS = 3


class NoiseProfile(HoldsLayers):
    """The noise of some qubits. A noisy layer is the ideal layer, then its channel.

    Args:
        layers: One circuit or a list. Qubit i of a layer is site i.
        channels: One :class:`Channel` for each layer.
        spam: Preparation and readout errors; ideal by default.
        physical_qubits: The device's qubit for each site; by default site i is qubit i.
        edges: The pairs of sites that are neighbours. By default each site and the next, or if the
            gates or the noise leave that chain, the pairs that they are on.
        report: The account of the fit that gave the profile.
        parameters: The fitted parameters with their covariance.
        metadata: Plain values that say where and when the noise was measured.
    """

    def __init__(
        self,
        layers: LayersLike,
        channels: Channel | Sequence[Channel],
        *,
        spam: SPAM | None = None,
        physical_qubits: Sequence[int] | None = None,
        edges: Iterable[Sequence[int]] | None = None,
        report: FitReport | None = None,
        parameters: Parameters | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        self.frozen_layers = check_layers(layers)
        self.num_qubits: int = self.frozen_layers[0].num_qubits
        self.channels = list(channels) if isinstance(channels, Sequence) else [channels]
        self.spam = SPAM.ideal(self.num_qubits) if spam is None else spam
        self.physical_qubits = check_physical_qubits(physical_qubits, self.num_qubits)
        self.report = report
        self.parameters = parameters
        try:
            self.metadata = dict(metadata or {})
        except (TypeError, ValueError) as error:
            raise TNNoiseError(f"metadata must be a dict, not {metadata!r}.") from error
        if len(self.channels) != len(self.frozen_layers):
            raise TNNoiseError(
                f"Got {len(self.frozen_layers)} layers and {len(self.channels)} channels. "
                "Give one channel for each layer."
            )
        for part, kind in [*((channel, Channel) for channel in self.channels), (self.spam, SPAM)]:
            if not isinstance(part, kind) or getattr(part, "num_qubits", 0) != self.num_qubits:
                raise TNNoiseError(
                    f"Expected a {kind.__name__} on the layers' {self.num_qubits} qubits, "
                    f"not {part!r}."
                )
        noisy = (brick.sites for channel in self.channels for brick in channel.bricks or ())
        self.graph = graph_of(self.frozen_layers, edges, noisy)

    @property
    def edges(self) -> list[Sites]:
        """The pairs of sites that are neighbours, each in ascending order."""
        return list(self.graph.couplers)

    @classmethod
    def from_noise_learner(
        cls,
        result: object,
        physical_qubits: Sequence[int] | None = None,
        *,
        instructions: Sequence[CircuitInstruction] | None = None,
        noise_site: str = "after",
        spam: SPAM | None = None,
    ) -> NoiseProfile:
        """The Pauli noise that one of IBM's learners found, whole or cut to some qubits.

        A term that leaves the chosen qubits keeps its part on them. A gate that leaves them is
        dropped from its layer, with a warning, and its noise stays.

        Args:
            result: A ``NoiseLearner`` or ``NoiseLearnerV3`` result, or a list of its layers.
            physical_qubits: The qubit for each site; by default all, in ascending order.
            instructions: For ``NoiseLearnerV3``, the boxes that were learned, in the same order.
                A box of measurements gives the readout errors.
            noise_site: Whether the rates act ``"after"`` the gates, as Runtime injects them, or
                ``"before"``. The learners' circuits cannot tell the two apart.
            spam: Preparation and readout errors; by default ideal, unless readout was learned.
        """
        from ..io.learner_results import cut_to_qubits, learner_layers, learner_metadata

        learned = learner_layers(result, instructions)
        if physical_qubits is None:
            physical_qubits = sorted({qubit for layer in learned for qubit in layer.qubits})
        layers, channels, edges, readout, notes = cut_to_qubits(
            learned, physical_qubits, noise_site
        )
        if spam is None and readout is None:
            notes.append("SPAM is taken as ideal, so mitigation leaves readout errors in.")
        metadata = {**learner_metadata(result), "notes": notes}
        spam = readout if spam is None else spam
        return cls(
            layers,
            channels,
            spam=spam,
            physical_qubits=physical_qubits,
            edges=edges,
            metadata=metadata,
        )

    def probabilities(self, preparation: str, basis: str, layer: int = 0) -> np.ndarray:
        """The outcome probabilities of one setting, ordered as ``Statevector.probabilities``.

        Args:
            preparation: Letters of ``Statevector.from_label``, or ``a`` to ``d`` for the SIC
                states, with site 0 rightmost.
            basis: The letters X, Y and Z, with site 0 rightmost.
            layer: The index of the layer that is applied once.
        """
        require_layer(self, layer)
        states, indices = parse_preparation(preparation, self.num_qubits)
        sites = np.arange(self.num_qubits)
        return outcome_probabilities(
            self.spam.prepared_states(states)[sites, indices],
            self.frozen_layers[layer],
            self.channels[layer],
            self.spam.povms[sites, parse_basis(basis, self.num_qubits)],
        )

    def errors(self) -> ErrorAccount:
        """The Pauli rates, rotations, relaxation and SPAM errors, the largest first."""
        return error_account(self)

    def fidelities(self) -> list[Fidelity]:
        """The process fidelity of each layer and of each of its gates, with standard errors."""
        return fidelities(self)

    def save(self, path: archive.StrPath) -> None:
        """Write everything to one file, such as ``run.npz``, atomically and with a checksum."""
        archive.write_archive(path, FILE_KIND, *self._contents())

    @classmethod
    def load(cls, path: archive.StrPath) -> NoiseProfile:
        """Read a file that :meth:`save` wrote. A damaged or newer one is refused."""
        contents = archive.read_archive(path, FILE_KIND)
        with archive.refusing_damage(path):
            return cls._from_contents(*contents)

    def _table(self) -> Table:
        rows = []
        by_layer = self.fidelities()
        errors = self.errors()
        for index, layer in enumerate(self.frozen_layers[:PRINTED_LAYERS]):
            gates = [f"{n} {name}" for name, n in layer.count_ops().items() if name != "barrier"]
            fidelity = next(entry for entry in by_layer if entry.layer == index)
            std = "" if fidelity.std is None else f" +- {fidelity.std:.5f}"
            worst = [
                f"{term.kind} {term.label} on {', '.join(map(str, term.qubits))}: {term.value:.2g}"
                for term in errors.select(layer=index)[:1]
            ]
            cells = (", ".join(gates) or "idle", f"{fidelity.value:.5f}{std}", "".join(worst))
            rows.append((str(index), *cells))
        left_out = len(self.channels) - len(rows)
        notes = [f"... and {left_out} more."] if left_out else []
        notes.append(
            f"Mean readout error {self.spam.readout_errors.mean():.2%}, "
            f"preparation error {self.spam.preparation_errors.mean():.2%}."
        )
        if (report := self.report) is not None:
            notes.append(f"Model {report.model}, SPAM {report.spam}, quality {report.quality}.")
            notes += report.problems[:PRINTED_PROBLEMS]
            notes += dead_notes(report)
        if isinstance(remarks := self.metadata.get("notes"), list):
            notes += map(str, remarks[:PRINTED_PROBLEMS])
        qubits = list(map(str, self.physical_qubits))
        named = ", ".join(qubits if len(qubits) <= 12 else [*qubits[:6], "...", *qubits[-3:]])
        origin = [
            f", {self.metadata[key]}" for key in ("backend", "time") if self.metadata.get(key)
        ]
        title = f"Noise of {self.num_qubits} qubits ({named}){''.join(origin)}"
        return Table(title, ("layer", "gates", "process fidelity", "largest error"), rows, notes)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()

    def __json_encode__(self) -> dict[str, str]:
        return {"file": archive.to_text(FILE_KIND, *self._contents())}

    @classmethod
    def __json_decode__(cls, value: Mapping[str, str]) -> NoiseProfile:
        return cls._from_contents(*archive.from_text(value["file"], FILE_KIND))

    def _contents(self) -> archive.Contents:
        arrays: dict[str, np.ndarray] = {}
        profile_storage.encode_spam(self.spam, "spam/", arrays)
        header = {
            "layers": [layer.encode() for layer in self.frozen_layers],
            "channels": [
                profile_storage.encode_channel(channel, f"channels/{index}", arrays)
                for index, channel in enumerate(self.channels)
            ],
            "physical_qubits": self.physical_qubits,
            "edges": self.edges,
            "report": self.report and self.report.to_dict(),
            "parameters": self.parameters
            and profile_storage.encode_parameters(self.parameters, arrays),
            "metadata": self.metadata,
        }
        return header, arrays

    @classmethod
    def _from_contents(cls, header: dict[str, Any], arrays: dict[str, Any]) -> NoiseProfile:
        layers = [Layer.decode(layer) for layer in header["layers"]]
        width = layers[0].num_qubits
        report = header["report"]
        fitted = header["parameters"]
        return cls(
            layers,
            [
                profile_storage.decode_channel(fields, arrays[f"channels/{index}"], width)
                for index, fields in enumerate(header["channels"])
            ],
            spam=profile_storage.decode_spam("spam/", arrays, width),
            physical_qubits=header["physical_qubits"],
            edges=profile_storage.decode_edges(header, width),
            report=None
            if report is None
            else profile_storage.decode_report(report, len(layers), width),
            parameters=(
                None
                if fitted is None
                else profile_storage.decode_parameters(fitted, arrays, width, len(layers))
            ),
            metadata=header["metadata"],
        )


def require_profile(profile: object) -> None:
    if not isinstance(profile, NoiseProfile):
        raise TNNoiseError(f"Expected a NoiseProfile, not {type(profile).__name__}.")


def require_layer(profile: NoiseProfile, index: int) -> None:
    if require_integer("layer", index, 0) >= len(profile.channels):
        raise TNNoiseError(f"There is no layer {index}: the profile has {len(profile.channels)}.")
