"""Imports point one way, and an edit far from a kernel does not compile it again."""

import ast

import pytest

from helpers import ROOT
from hpcsim.kernels import sources

# A module may import from its own layer and from those before it.
LAYERS = [
    *("errors", "units", "decoding", "version", "lock"),
    *("kernels", "formulas", "lattice", "parallel", "engines", "maps", "modelling", "models"),
    *("authoring", "experiment", "storage", "running", "observing", "__init__", "cli", "__main__"),
]
PACKAGE = ROOT / "hpcsim"


def layers_imported(source):
    """Yield the layer of each import from hpcsim, also inside a function."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "the key of the kernel cache does not follow relative imports"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, *parts in (name.split(".") for name in names):
            if package == "hpcsim":
                yield parts[0] if parts and parts[0] in LAYERS else "__init__"


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_every_module_has_a_layer():
    assert {layer_of(path) for path in PACKAGE.rglob("*.py")} == set(LAYERS)


def test_no_import_points_upward():
    upward = [
        f"{path.relative_to(ROOT)} imports {layer}"
        for path in PACKAGE.rglob("*.py")
        for layer in layers_imported(path.read_text())
        if LAYERS.index(layer) > LAYERS.index(layer_of(path))
    ]
    assert not upward


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("import hpcsim.maps.files", "maps"),
        ("from hpcsim import storage", "storage"),
        ("from hpcsim import run", "__init__"),
        ("def late():\n    from hpcsim.running.run import run", "running"),
    ],
)
def test_every_form_of_import_is_seen(source, layer):
    assert [*layers_imported(source)] == [layer]


def layers_in_key(module, monkeypatch):
    """Return the layers of the files that the cache reads for a module's key."""
    read, plain = [], sources._read
    with monkeypatch.context() as patch:
        patch.setattr(sources, "_read", lambda name: read.append(name) or plain(name))
        assert sources.source_digest.__wrapped__(module)
    return {name.split(".")[1] for name in read}


@pytest.mark.parametrize("folder", ["formulas", "lattice", "engines/reactions"])
def test_the_key_of_a_kernel_covers_no_layer_above_the_engines(folder, monkeypatch):
    covered = set()
    for path in (PACKAGE / folder).glob("[a-z]*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        covered |= layers_in_key(module, monkeypatch)
    assert "kernels" in covered
    assert covered <= set(LAYERS[: LAYERS.index("engines") + 1])
