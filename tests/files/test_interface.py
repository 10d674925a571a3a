"""Every name, argument and flag of a release is still there. Never write these lists again."""

import json
from importlib import import_module
from pathlib import Path

import pytest
from files import version_1_programs as programs

import qiskit_tn_noise

HERE = Path(__file__).parent
RELEASES = {
    "version 1": json.loads((HERE / "version_1" / "runs" / "interface.json").read_text()),
    "version 2": json.loads((HERE / "version_2" / "interface.json").read_text()),
}


@pytest.fixture(params=RELEASES)
def interface(request):
    return RELEASES[request.param]


def test_every_released_call_is_still_valid(interface):
    today = programs.signatures()
    assert not interface["signatures"].keys() - today.keys()
    for path, released in interface["signatures"].items():
        if released is None:
            continue
        now = {name: (kind, optional) for name, kind, optional in today[path]}
        for position, (name, kind, optional) in enumerate(released):
            if kind == "POSITIONAL_OR_KEYWORD":
                assert today[path][position][:2] == [name, kind], path
            assert name in now and now.pop(name)[1] >= optional, (path, name)
        assert all(optional or kind.startswith("VAR") for kind, optional in now.values()), path


def test_every_released_flag_is_still_there(interface):
    today = programs.flags()
    for command, flags in interface["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today[command][flag]), (command, flag)


def test_every_public_class_is_found_where_pickles_and_json_name_it():
    for name, module in RELEASES["version 2"]["homes"].items():
        home = qiskit_tn_noise.simulation if name.endswith("Simulator") else qiskit_tn_noise
        assert getattr(import_module(module), name) is getattr(home, name)
