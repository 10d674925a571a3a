"""The figures show the profile's numbers, and leave Matplotlib's state alone."""

from itertools import combinations
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgba
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.primitives import DataBin, PubResult
from qiskit.quantum_info import PTM
from qiskit_aer.noise import depolarizing_error
from qiskit_ibm_runtime import fake_provider
from reference import brick_layer

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TNNoiseError, plotting
from qiskit_tn_noise.channels.report import FitCheck, FitReport
from qiskit_tn_noise.numerics.graph import Graph
from qiskit_tn_noise.plotting import style
from qiskit_tn_noise.plotting.layout import positions
from qiskit_tn_noise.simulation import brickwork_layers, realistic_noise

# One cell of Heron's lattice with a tail, in no order.
CELL = [45, 21, 36, 23, 41, 16, 25, 43, 22, 37, 44, 24, 42]


def points(axes, series=0):
    return axes.containers[series].lines[0].get_xydata().astype(float)


def device_edges(name):
    return getattr(fake_provider, name)().configuration().coupling_map


def patch(edges, qubits):
    inside = [edge for edge in edges if set(edge) <= set(qubits)]
    return Graph(len(qubits), [[qubits.index(qubit) for qubit in edge] for edge in inside])


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title().startswith(title))


def fills(axes):
    """The colour of each qubit and coupler of a map, by the labels drawn at its place."""
    labels = {int(text.get_text()): text.get_position() for text in axes.texts}

    def qubit_at(spot):
        return next(qubit for qubit, place in labels.items() if np.allclose(place, spot))

    _, bars, discs = axes.collections
    places = [qubit_at(spot) for spot in discs.get_offsets()]
    for path in bars.get_paths():
        ends = (path.vertices[[0, 1]] + path.vertices[[3, 2]]) / 2
        places.append(tuple(sorted(map(qubit_at, ends))))
    colours = [*discs.get_facecolor(), *bars.get_facecolor()]
    return dict(zip(places, map(tuple, colours), strict=True))


def scale(axes):
    """The ends of a map's colour bar, and the words under it."""
    return axes.child_axes[0].get_xlim(), axes.child_axes[0].get_xlabel()


def test_every_figure_of_a_fit_renders_without_global_state():
    profile = NoiseProfile.load(Path(__file__).parent / "version_1" / "profile.npz")
    settings, tracked = matplotlib.rcParams.copy(), pyplot.get_fignums()
    figures = plotting.profile_figures(profile)
    assert set(figures) == {"errors", "transfer_matrix", "detectors", "decay", "training"}
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures.values())
    assert (matplotlib.rcParams.copy(), pyplot.get_fignums()) == (settings, tracked)
    measured = {check.measured for check in profile.report.checks if check.layer == 0}
    assert set(points(figures["decay"].axes[0])[:, 1]) <= measured


def test_errors_sit_where_they_act():
    channel = Channel.from_local(3, [(RXGate(0.03), [2]), (RZZGate(-0.05), [0, 1])])
    profile = NoiseProfile(brick_layer(3), channel, physical_qubits=[9, 4, 6])
    rotation, zz = plotting.plot_errors(profile).axes
    np.testing.assert_allclose(points(rotation), [[2, 0.03]], atol=1e-4)
    np.testing.assert_allclose(points(zz), [[0.5, -0.05]], atol=1e-4)
    assert [label.get_text() for label in zz.get_xticklabels()] == ["9", "4", "6"]
    shown = plotting.plot_transfer_matrix(profile, qubits=[6, 4]).axes[0].images[0].get_array()
    np.testing.assert_allclose(
        shown, PTM(channel.to_ptm()).data[::4, ::4].real - np.eye(16), 0, 1e-9
    )


def test_detectors_of_short_and_long_chains():
    for width in (1, 12):
        spam = SPAM.from_readout_errors([[0.01, 0.07]] * width)
        figure = plotting.plot_detectors(realistic_noise(QuantumCircuit(width), spam=spam, seed=1))
        if width == 1:
            assert [t.get_text() for t in figure.axes[0].texts] == ["99.0", "7.0", "1.0", "93.0"]
        else:
            np.testing.assert_allclose(figure.axes[2].lines[1].get_ydata(), 7)


def test_a_noiseless_qubit_has_figures_but_no_history():
    profile = NoiseProfile(QuantumCircuit(1), Channel.from_local(1, []))
    assert set(plotting.profile_figures(profile)) == {"errors", "transfer_matrix", "detectors"}
    for plot in (plotting.plot_decay, plotting.plot_training, plotting.plot_mitigation):
        with pytest.raises(TNNoiseError):
            plot(profile)
    assert [axes.get_title() for axes in plotting.plot_device(profile).axes] == ["No errors"]
    for plot in (plotting.plot_errors, plotting.plot_device):
        with pytest.raises(TNNoiseError, match="no layer 1"):
            plot(profile, layer=1)


def test_the_budget_adds_up_to_the_error_bar():
    budget = {"shots": np.array(0.03), "model": np.array(0.04)}
    result = PubResult(
        DataBin(evs=np.array(0.9), stds=np.array(0.05)),
        {"evs_unmitigated": 0.5, "evs_readout_only": 0.6, "error_budget": budget},
    )
    figure = plotting.plot_mitigation(result, ideal=1, labels=[r"$\broken{$"])
    assert [bar.get_height() for bar in figure.axes[1].patches] == pytest.approx([0.018, 0.032])
    assert figure._repr_png_()


def test_a_printed_profile_keeps_text_as_text():
    profile = realistic_noise(brick_layer(2), seed=1)
    profile.metadata["backend"] = "<script>"
    assert "&lt;script&gt;" in profile._repr_html_()
    assert f"{profile.channels[0].process_fidelity():.5f}" in repr(profile)


@pytest.mark.parametrize(
    ("name", "last_spot"),
    [
        ("FakeFez", [15, 14]),
        ("FakeTorino", [12, 13]),
        ("FakeSherbrooke", [14, 12]),
        ("FakeMiami", [9, 11]),
    ],
)
def test_devices_and_their_patches_lie_in_their_rows(name, last_spot):
    edges = device_edges(name)
    everyone = list(range(np.max(edges) + 1))
    whole = positions(patch(edges, everyone), everyone)
    assert whole[[0, 1, -1]].tolist() == [[0, 0], [1, 0], last_spot]
    rng = np.random.default_rng(1)
    near = np.flatnonzero(patch(edges, everyone).distances[64] <= 5)
    compact, scattered = rng.permutation(near).tolist(), rng.permutation(everyone)[:40].tolist()
    for qubits in (everyone, compact, scattered):
        graph = patch(edges, qubits)
        spots = positions(graph, qubits)
        assert len(np.unique(spots, axis=0)) == len(qubits)
        assert all(np.abs(spots[a] - spots[b]).sum() == 1 for a, b in graph.couplers)
    spots = positions(patch(edges, compact), compact)
    np.testing.assert_array_equal(spots, whole[compact] - whole[compact].min(axis=0))


@pytest.mark.parametrize(
    "graph",
    [
        Graph.path(1),
        Graph.path(40),
        Graph(11, [(site, (site + 1) % 11) for site in range(11)]),
        Graph(40, [(site, (site - 1) // 3) for site in range(1, 40)]),
        Graph(9, [(4, site) for site in range(9) if site != 4]),
        Graph(6, combinations(range(6), 2)),
        Graph(9, [(0, 1), (1, 2), (0, 2), (3, 5), (5, 8)]),
    ],
    ids=["one", "chain", "ring", "tree", "star", "complete", "pieces"],
)
def test_any_graph_is_drawn_with_its_qubits_apart(graph):
    width = graph.num_sites
    qubits = (200 + np.random.default_rng(2).permutation(500)[:width]).tolist()
    spam = SPAM.from_readout_errors([[0.01, 0.02]] * width)
    parts = QuantumCircuit(width), Channel.from_local(width, [])
    profile = NoiseProfile(*parts, spam=spam, physical_qubits=qubits, edges=graph.couplers)
    (axes,) = plotting.plot_device(profile).axes
    assert [int(text.get_text()) for text in axes.texts] == qubits
    spots = np.array([text.get_position() for text in axes.texts])
    np.testing.assert_array_equal(spots, positions(graph, qubits))
    assert all(np.linalg.norm(a - b) > 0.85 for a, b in combinations(spots, 2))
    assert all(np.linalg.norm(spots[a] - spots[b]) < 3.1 for a, b in graph.couplers)


@pytest.fixture(scope="module")
def faulty_cell():
    """Gates fail 1.5% of the time, but 23-24 is dead, as is the detector of 37."""
    graph = patch(device_edges("FakeFez"), CELL)
    layers = brickwork_layers(len(CELL), "cz", edges=graph.couplers)
    site = CELL.index
    channels = []
    for layer in layers:
        noise = []
        for gate in layer.data:
            pair = [layer.find_bit(qubit).index for qubit in gate.qubits]
            is_dead = set(pair) == {site(23), site(24)}
            noise.append((depolarizing_error(1 if is_dead else 0.016, 2), pair))
        noise.append((RZZGate(-0.02), [site(41), site(42)]))
        noise.append((RZZGate(0.01), [site(21), site(36)]))
        channels.append(Channel.from_local(len(CELL), noise))
    spam = SPAM.from_readout_errors([[0.5, 0.5] if q == 37 else [0.01, 0.03] for q in CELL])
    # Only the window that holds 44 and 45 misses, and only in layer 1.
    checks = [
        FitCheck(layer, tuple(map(site, window)), 4, 1.0, 1, measured, 0.01, 0.9)
        for layer, window, measured in [
            (0, (43, 44, 45), 0.91),
            (1, (45, 44), 0.82),
            (1, (42, 43, 44), 0.9),
        ]
    ]
    report = FitReport("local", "fitted", checks=tuple(checks))
    return NoiseProfile(
        layers, channels, spam=spam, physical_qubits=CELL, edges=graph.couplers, report=report
    )


def test_dead_parts_stand_out_and_leave_the_scale_to_the_rest(faulty_cell):
    figure = plotting.plot_device(faulty_cell)
    for title, dead, limit, note in (
        ("Gates, largest of 3 layers", (23, 24), 1.5, "23\N{EN DASH}24 (93.8)"),
        ("Readout", 37, 2, "37 (50)"),
    ):
        axes = panel(figure, title)
        alarms = [place for place, fill in fills(axes).items() if fill == to_rgba(style.ALARM)]
        assert alarms == [dead]
        ends, words = scale(axes)
        assert ends == pytest.approx((0, limit), abs=0.02)
        assert words.endswith(note)
    colours = matplotlib.colormaps[style.DIVERGING]
    zz = fills(panel(figure, "ZZ"))
    assert zz[41, 42] == colours(0.0)
    assert zz[21, 36] == pytest.approx(colours(0.75), abs=0.02)
    assert not any(axes.get_title().startswith("Relaxation") for axes in figure.axes)


def test_residuals_peak_where_the_fit_misses(faulty_cell):
    residuals = panel(plotting.plot_device(faulty_cell), "Residuals")
    assert scale(residuals)[1].endswith("45 (-8), 45\N{EN DASH}44 (-8)")
    colours = matplotlib.colormaps[style.DIVERGING]
    assert fills(residuals)[44] == pytest.approx(colours(0.1), abs=0.02)  # the mean of -8 and 0
    first = panel(plotting.plot_device(faulty_cell, layer=0), "Residuals, layer 0")
    assert fills(first)[44, 45] == pytest.approx(colours(0.6), abs=0.02)
    assert fills(first)[21] == to_rgba("white")


def test_figures_off_a_chain_need_no_mpo(faulty_cell, monkeypatch):
    monkeypatch.delattr("qiskit_tn_noise.numerics.mpo.from_bricks")
    monkeypatch.setitem(faulty_cell.metadata, "backend", r"$\broken{$")
    figures = plotting.profile_figures(faulty_cell)
    assert set(figures) == {"errors", "transfer_matrix", "detectors", "device", "decay"}
    for figure in figures.values():
        assert figure._repr_png_()
        assert not any("chain" in text.get_text() for text in figure.findobj(matplotlib.text.Text))
    # A pair that is left fully mixed is the same as each of its qubits left so.
    rates = fills(panel(figures["errors"], "Pauli rates"))
    assert rates[23] == rates[24] == to_rgba(style.ALARM) != rates[43, 44]
    assert fills(panel(figures["detectors"], "1 read as 0"))[37] == to_rgba(style.ALARM)


def test_the_transfer_matrix_of_a_coupler_off_the_chain():
    channel = Channel.from_local(3, [(RXGate(0.3), [2]), (RZZGate(0.2), [0, 2])])
    profile = NoiseProfile(QuantumCircuit(3), channel, physical_qubits=[9, 4, 6])
    figure = plotting.plot_transfer_matrix(profile, qubits=[6, 9], reference=profile)
    outer = channel.to_ptm().data.real.reshape((4,) * 6)[:, 0, :, :, 0, :].reshape(16, 16)
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), outer - np.eye(16), 0, 1e-9)
    expected = sorted([*outer.diagonal()[1:], 1, 1, 1], reverse=True)
    for line in figure.axes[1].lines:
        np.testing.assert_allclose(line.get_ydata(), expected)
    with pytest.raises(TNNoiseError, match=r"neighbours, such as \(9, 6\)"):
        plotting.plot_transfer_matrix(profile, qubits=[9, 4])
