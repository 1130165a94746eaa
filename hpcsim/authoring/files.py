"""`model = "rules.py:MyModel"`, and the source that a results file keeps of a user's model."""

import ast
import contextlib
import hashlib
import inspect
import linecache
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType, ModuleType

from hpcsim.authoring.mistakes import explain_exception
from hpcsim.authoring.reading import own_classes, own_functions
from hpcsim.decoding import LONGEST_FILE, decode
from hpcsim.engines.interface import Model
from hpcsim.errors import InputError, ModelError, choose_name, shown
from hpcsim.kernels.freezing import fingerprint, is_users
from hpcsim.kernels.references import references

_NAMED = re.compile(r"(.+\.py)\s*(?:::?\s*([^/:]*))?", re.IGNORECASE)
_loading: set[Path] = set()


class ModelFile:
    """A Python file and those beside it that it imports, run from their `texts`.

    Other ranks get the texts, so all run the same code even if the files change or are not there.
    """

    def __init__(self, folder: Path, texts: dict[str, str], again: bool = False) -> None:
        """Take the `texts` by file name, each after those that it imports."""
        self._folder, self.texts = folder, texts
        self.paths = [folder / name for name in texts]
        # Classes are pickled by their module's name, which is the same wherever the texts are.
        tag = hashlib.sha256(repr((folder, texts, again)).encode()).hexdigest()[:12]
        modules: dict[str, ModuleType] = {}
        for path in self.paths:
            with _importable(modules):
                self.module = modules[path.stem] = _run(path, texts[path.name], tag)

    def __reduce__(self) -> tuple[object, ...]:
        return ModelFile, (self._folder, self.texts)


def names_a_file(word: str) -> bool:
    """Say whether the name of a model is that of a Python file."""
    return bool(_NAMED.fullmatch(word.strip()))


def read_model_file(word: str, folder: Path) -> tuple[ModelFile, str, type[Model]]:
    """Return the file, the model's name and its class.

    A file with one model needs no class name.
    """
    named = _NAMED.fullmatch(word.strip())
    assert named
    path, texts = (folder / os.path.expanduser(named[1])).absolute(), dict[str, str]()
    _gather(path, texts, set())
    file = ModelFile(path.parent, texts)
    name = _choose_class(file.module, named[2], path)
    kind = getattr(file.module, name)
    if any("random" in text for text in texts.values()):
        _check_repeatable(kind, getattr(ModelFile(path.parent, texts, True).module, name), path)
    return file, f"{path.name}:{name}", kind


def source_of(kind: type[Model]) -> dict[str, str]:
    """Return the classes, kernels and constants of a model that is a class or installed."""
    texts = {}
    codes: list[type | FunctionType] = [*own_classes(kind), *own_functions(kind)]
    for code in codes:
        with contextlib.suppress(OSError, TypeError):  # typed at a prompt, it has no source
            texts[code.__qualname__] = inspect.getsource(code)
    for function in own_functions(kind):
        for names, value, _ in references(function):
            if type(value) in (bool, int, float, str):
                texts[".".join(names)] = f"{'.'.join(names)} = {value!r}"
    return texts


def constants_of(kind: type[Model]) -> dict[str, str]:
    """Return a digest of each number and array that it uses, which may come from other files."""
    values = {name: value for one in own_classes(kind) for name, value in vars(one).items()}
    for function in own_functions(kind):
        values |= {".".join(one.names): one.value for one in references(function)}
    data = (name for name in values if not (name.startswith("__") or callable(values[name])))
    digests = {name: fingerprint(_plain(values[name])) for name in data}
    return {name: digest for name, digest in digests.items() if digest}


def _plain(value: object) -> object:
    if isinstance(value, dict | list):
        return tuple(map(_plain, value.items() if isinstance(value, dict) else value))
    return value


def _gather(path: Path, texts: dict[str, str], seen: set[Path]) -> None:
    seen.add(path)
    try:
        with path.open("rb") as file:
            data = file.read(LONGEST_FILE + 1)
        if len(data) > LONGEST_FILE or b"\x89HDF" in data[:4]:
            raise InputError("it is not a model's source")
        text = decode(data).text
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"cannot read the model's file {path}: {cause}") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, str(path))
    except SyntaxError as error:
        _remember(path, text)
        raise ModelError(explain_exception(error, [str(path)])) from None
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        names += [node.module] if isinstance(node, ast.ImportFrom) and node.module else []
        for beside in (path.with_name(f"{name}.py") for name in names if not _is_taken(name)):
            if beside not in seen and beside.is_file():
                _gather(beside, texts, seen)
    texts[path.name] = text


def _is_taken(name: str) -> bool:
    """Say whether a library of this name is imported, which no file beside a model may displace."""
    return name in sys.modules and not is_users(sys.modules[name])


def _run(path: Path, text: str, tag: str) -> ModuleType:
    if path in _loading:
        raise ModelError(
            f"{path.name} starts a run while it is being loaded as that run's model. Put the "
            'call under `if __name__ == "__main__":`'
        )
    module = ModuleType(f"{path.stem.replace('.', '_')}_{tag}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    _remember(path, text)
    _loading.add(path)
    try:
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))
    except ModelError:
        raise
    except (Exception, SystemExit) as error:
        raise ModelError(explain_exception(error, [str(path)])) from None
    finally:
        _loading.remove(path)
    return module


def _remember(path: Path, text: str) -> None:
    """Keep a file's text, so that messages quote the text that was run."""
    linecache.cache[str(path)] = len(text), None, text.splitlines(keepends=True), str(path)


@contextlib.contextmanager
def _importable(modules: dict[str, ModuleType]) -> Iterator[None]:
    """Make modules importable by their plain names for a while. The next run may bring others."""
    hidden = {name: sys.modules[name] for name in modules if name in sys.modules}
    names = list(modules)
    sys.modules.update(modules)
    try:
        yield
    finally:
        for name in names:
            sys.modules.pop(name, None)
        sys.modules.update(hidden)


def _choose_class(module: ModuleType, wanted: str | None, path: Path) -> str:
    classes = {name: one for name, one in vars(module).items() if isinstance(one, type)}
    models = [name for name, one in classes.items() if issubclass(one, Model) and own_classes(one)]
    if not models or (wanted in classes and wanted not in models):
        what = f"{wanted} in {path.name} is not a" if wanted in classes else f"{path.name} has no"
        raise ModelError(
            f"{what} class derived from SiteModel, CrowdModel, HerdModel or ReactionModel"
        )
    if not wanted and len(models) > 1:
        choices = " or ".join(shown(f"{path.name}:{name}") for name in models)
        raise InputError(f"{path.name} has several models: write model = {choices}")
    return choose_name(wanted or models[0], models, f"{path.name} has no model")


def _check_repeatable(kind: type[Model], twin: type[Model], path: Path) -> None:
    """Refuse a class that differs from its `twin`, which comes from running its file again."""
    for function, other in zip(own_functions(kind), own_functions(twin), strict=False):
        for one, again in zip(references(function), references(other), strict=False):
            if not callable(one.value) and fingerprint(one.value) != fingerprint(again.value):
                raise ModelError(
                    f"{path.name}: {'.'.join(one.names)} is different each time the file is run, "
                    "so the seed would not fix the data. Give its generator a seed"
                )
