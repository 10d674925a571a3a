"""Tomography data: layers, settings and shots."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from .. import archive
from ..channels.profile_storage import decode_edges
from ..errors import TNNoiseError
from ..layers import HoldsLayers, Layer, LayersLike, check_layers, graph_of
from ..layers.sites import check_physical_qubits
from ..numerics.graph import Sites
from .completeness import warn_if_incomplete
from .data_storage import decode_settings, decode_shots, encode_settings, encode_shots
from .settings import FIELDS, Settings
from .shots import Shots

MAX_UNPACKED_BYTES = 2**32
#: The entry of the metadata that records how the layers ran.
EXECUTION = "execution"
FILE_KIND = "tomography data"


class TomographyData(HoldsLayers):
    """The settings of a tomography experiment and the shots measured with them.

    A setting prepares its states, then ``depth`` times applies its frame and its layer, and then
    measures. Keep the settings in the order in which they ran, so that drift can be seen. Data
    from an experiment also holds each repeat's twirl and pulse phases, in ``settings``.

    Args:
        layers: One circuit or a list. Qubit i of a layer is site i.
        preparations: Integers ``(settings, qubits)`` that index the pool of ``states``.
        bases: Integers ``(settings, qubits)``; 0, 1 and 2 are X, Y and Z.
        outcomes: An array ``(settings, shots, qubits)`` of 0 and 1.
        states: ``"sic"`` or ``"pauli"``.
        depths: How often each setting applies its layer; 0 is detector calibration.
        layer_indices: Which layer each setting applies. It is needed with several layers.
        frames: Integers ``(settings, qubits)`` that index the one-qubit Cliffords; 0 is none.
        physical_qubits: The device's qubit for each site.
        edges: The pairs of sites on which noise is fitted. By default each site and the next, or
            if the gates leave that chain, the pairs that they are on.
        metadata: Plain values that say where and when the data was taken.
    """

    def __init__(
        self,
        layers: LayersLike,
        preparations: ArrayLike,
        bases: ArrayLike,
        outcomes: ArrayLike | Shots,
        *,
        states: str = "sic",
        depths: ArrayLike = 1,
        layer_indices: ArrayLike | None = None,
        frames: ArrayLike = 0,
        physical_qubits: Sequence[int] | None = None,
        edges: Iterable[Sequence[int]] | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        self.frozen_layers = check_layers(layers)
        self.num_qubits: int = self.frozen_layers[0].num_qubits
        self.graph = graph_of(self.frozen_layers, edges)
        if layer_indices is None and len(self.frozen_layers) > 1:
            raise TNNoiseError("With several layers, give layer_indices: one for each setting.")
        self.settings = Settings(
            preparations,
            bases,
            states=states,
            frames=frames,
            depths=depths,
            layer_indices=0 if layer_indices is None else layer_indices,
        )
        if self.settings.num_qubits != self.num_qubits:
            raise TNNoiseError(
                f"The settings have {self.settings.num_qubits} qubits, but the layers have "
                f"{self.num_qubits}."
            )
        if self.settings.layer_indices.max() >= len(self.frozen_layers):
            raise TNNoiseError(
                f"layer_indices must be below {len(self.frozen_layers)}, the layer count."
            )
        self.shots = (
            outcomes if isinstance(outcomes, Shots) else Shots.from_bits(outcomes, self.num_qubits)
        )
        if len(self.shots) != len(self.settings):
            raise TNNoiseError(
                f"There are {len(self.settings)} settings, but outcomes for {len(self.shots)}."
            )
        self.physical_qubits = check_physical_qubits(physical_qubits, self.num_qubits)
        self.metadata = dict(metadata or {})
        if not isinstance(outcomes, Shots):
            warn_if_incomplete(self.settings, self.physical_qubits)

    @classmethod
    def from_counts(
        cls,
        layer: LayersLike,
        records: Iterable[Mapping[str, Any]],
        *,
        calibration: Iterable[Mapping[str, Any]] | None = None,
        physical_qubits: Sequence[int] | None = None,
        edges: Iterable[Sequence[int]] | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> TomographyData:
        """Data from counts that were measured by other means.

        Records may have unequal shots, and those of one setting are added up. Settings that are
        not informationally complete draw a warning that names the qubit.

        Args:
            layer: The circuit between preparation and measurement, or a list of them.
            records: Mappings such as ``{"preparation": "0+r", "basis": "ZXY", "counts": {"001":
                40}}``, with qubit 0 rightmost. States have the letters of
                ``Statevector.from_label``, or ``a`` to ``d`` for the SIC states. Outcomes are bit
                strings, hexadecimal strings or integers. ``"depth"``, ``"layer"`` (an index) and
                ``"frames"`` are optional.
            calibration: Records with no layer applied. They may cover the Z basis only.
            physical_qubits: The device's qubit for each site.
            edges: As in the constructor.
            metadata: Plain values that say where and when the data was taken.
        """
        from ..io.count_records import named_records, parse_records

        layers = check_layers(layer)
        groups = [named_records("records", records)]
        if calibration is not None:
            groups.append(named_records("calibration", calibration))
        settings, shots = parse_records(groups, layers[0].num_qubits, len(layers))
        data = cls.from_settings(
            layers, settings, shots, physical_qubits=physical_qubits, edges=edges, metadata=metadata
        )
        warn_if_incomplete(settings, data.physical_qubits)
        return data

    @classmethod
    def from_settings(
        cls,
        layers: LayersLike,
        settings: Settings,
        shots: Shots,
        *,
        physical_qubits: Sequence[int] | None = None,
        edges: Iterable[Sequence[int]] | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> TomographyData:
        """Join the ``settings`` and ``shots`` attributes of other data."""
        data = cls(
            layers,
            outcomes=shots,
            states=settings.states,
            physical_qubits=physical_qubits,
            edges=edges,
            metadata=metadata,
            **{name: getattr(settings, name) for name in FIELDS},
        )
        data.settings.twirls = settings.twirls
        data.settings.phases = settings.phases
        return data

    @property
    def edges(self) -> list[Sites]:
        """The pairs of sites that are neighbours, each in ascending order."""
        return list(self.graph.couplers)

    @property
    def states(self) -> str:
        """The pool of preparations."""
        return self.settings.states

    @property
    def preparations(self) -> np.ndarray:
        """State indices ``(settings, qubits)``."""
        return self.settings.preparations

    @property
    def bases(self) -> np.ndarray:
        """Basis indices ``(settings, qubits)``."""
        return self.settings.bases

    @property
    def depths(self) -> np.ndarray:
        """How often each setting applied its layer."""
        return self.settings.depths

    @property
    def num_shots(self) -> int:
        """The shots of all settings together."""
        return int(self.shots.per_setting().sum())

    @property
    def outcomes(self) -> np.ndarray:
        """The unpacked bits ``(settings, shots, qubits)``, if all settings have equal shots."""
        if np.ptp(self.shots.per_setting()):
            raise TNNoiseError("The settings have unequal shots. Pick equal ones with select().")
        if self.num_shots * self.num_qubits > MAX_UNPACKED_BYTES:
            raise TNNoiseError("Unpacked, the shots take over 4 GiB. Pick fewer with select().")
        rows = np.repeat(self.shots.rows, self.shots.weights(), axis=0)
        bits = np.unpackbits(rows, axis=1, count=self.num_qubits, bitorder="little")
        return bits.reshape(len(self), -1, self.num_qubits)

    def select(self, which: np.ndarray | slice) -> TomographyData:
        """The settings picked by indices, a mask or a slice, with their shots."""
        return self.with_shots(self.settings.select(which), self.shots.select(which))

    def with_shots(self, settings: Settings, shots: Shots) -> TomographyData:
        # Other settings and shots of the same layers and qubits.
        data = copy.copy(self)
        data.frozen_layers = self.frozen_layers  # so that the two share no list of circuits
        data.settings = settings
        data.shots = shots
        data.metadata = dict(self.metadata)
        return data

    def merge(self, *others: TomographyData) -> TomographyData:
        """New data with these settings and then those of the others, from the same qubits.

        Equal layers become one, and others are added, as edges are. Of metadata, the first is kept.
        Data that ran with other gates or sampler options met other noise, and is refused.
        """
        layers: list[Layer] = []
        bare_layers: list[QuantumCircuit] = []
        settings = []
        metadata = dict[str, Any]()
        for part in (self, *others):
            if not isinstance(part, TomographyData):
                raise TNNoiseError(f"Expected TomographyData, not {type(part).__name__}.")
            for name, own, other in (
                ("physical qubits", self.physical_qubits, part.physical_qubits),
                ("states", self.states, part.states),
                ("backends", metadata.get("backend"), part.metadata.get("backend")),
            ):
                if own != other and None not in (own, other):
                    raise TNNoiseError(
                        f"Data with different {name} ({own} and {other}) cannot be merged. "
                        "Fit each by itself."
                    )
            indices = []
            for layer in part.frozen_layers:
                # Registers have no bearing on what a layer does.
                bare = QuantumCircuit(self.num_qubits).compose(layer.to_circuit())
                if bare not in bare_layers:
                    bare_layers.append(bare)
                    layers.append(layer)
                indices.append(bare_layers.index(bare))
            settings.append(part.settings.select(slice(None)))
            settings[-1].layer_indices = np.array(indices)[part.settings.layer_indices]
            execution = joined_conditions(metadata.get(EXECUTION), part.metadata.get(EXECUTION))
            metadata = {**part.metadata, **metadata}
            if execution:
                metadata[EXECUTION] = execution
        return self.from_settings(
            layers,
            Settings.concatenate(settings),
            Shots.concatenate([part.shots for part in (self, *others)]),
            physical_qubits=self.physical_qubits,
            edges={edge for part in (self, *others) for edge in part.edges},
            metadata=metadata,
        )

    def save(self, path: archive.StrPath) -> None:
        """Write everything to one file, such as ``run.npz``, atomically and with a checksum."""
        archive.write_archive(path, FILE_KIND, *self._contents())

    @classmethod
    def load(cls, path: archive.StrPath) -> TomographyData:
        """Read a file that :meth:`save` wrote. A damaged or newer one is refused."""
        contents = archive.read_archive(path, FILE_KIND)
        with archive.refusing_damage(path):
            return cls._from_contents(*contents)

    def __json_encode__(self) -> dict[str, str]:
        return {"file": archive.to_text(FILE_KIND, *self._contents())}

    @classmethod
    def __json_decode__(cls, value: Mapping[str, str]) -> TomographyData:
        return cls._from_contents(*archive.from_text(value["file"], FILE_KIND))

    def _contents(self) -> archive.Contents:
        header = {
            "layers": [layer.encode() for layer in self.frozen_layers],
            "states": self.states,
            "physical_qubits": self.physical_qubits,
            "edges": self.edges,
            "metadata": self.metadata,
        }
        return header, {**encode_settings(self.settings), **encode_shots(self.shots)}

    @classmethod
    def _from_contents(cls, header: dict[str, Any], arrays: dict[str, Any]) -> TomographyData:
        settings = decode_settings(arrays, header["states"])
        return cls.from_settings(
            [Layer.decode(layer) for layer in header["layers"]],
            settings,
            decode_shots(arrays, settings.num_qubits),
            physical_qubits=header["physical_qubits"],
            edges=decode_edges(header, settings.num_qubits),
            metadata=header["metadata"],
        )

    def __len__(self) -> int:
        return len(self.settings)

    def __repr__(self) -> str:
        return (
            f"<TomographyData: {len(self.frozen_layers)} layer(s) on {self.num_qubits} qubits, "
            f"{len(self):,} {self.states} settings at depths {np.unique(self.depths).tolist()}, "
            f"{self.num_shots:,} shots>"
        )


def joined_conditions(first: object, second: object) -> object:
    """Two records of how layers ran as one: of sampler options, and of each layer's gates."""
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return first or second
    joined = {**second, **first}
    for kind in first.keys() & second.keys():
        own = first[kind]
        other = second[kind]
        if not (isinstance(own, Mapping) and isinstance(other, Mapping)):
            continue
        for key in own.keys() & other.keys():
            if _without_names(own[key]) != _without_names(other[key]):
                what = f"{key} ({own[key]} and {other[key]})"
                raise TNNoiseError(
                    f"Data that ran with different {'gates' if kind == 'native_layers' else what} "
                    "met different noise, and cannot be merged. Fit each by itself."
                )
        joined[kind] = {**other, **own}
    return joined


def _without_names(entry: object) -> object:
    """A stored layer's gates alone. Circuits are named anew in every process."""
    return entry.get("operations") if isinstance(entry, Mapping) else entry
