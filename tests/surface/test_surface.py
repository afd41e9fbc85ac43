"""What programs may rely on. Later releases may add to it, and may not change it.

After an addition, `python tests/surface/test_surface.py` writes the pinned files again.
"""

import dataclasses
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import calibration
import tocsin as library
from calibration.terms.report import Report
from service.api import routes
from service.cli.main import tocsin
from service.config import Config


def parameters(function):
    """The signature less its annotations, which are spelled differently in each Python."""
    found = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(inspect.Signature(plain))


def members(kind):
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind) if field.name != "detector"]
    else:
        fields = list(getattr(kind, "model_fields", ()))
    fields += [
        n
        for n, each in vars(kind).items()
        if isinstance(each, property) and kind is library.Detector
    ]
    methods = [n for n in vars(kind) if not n.startswith("_") and callable(getattr(kind, n))]
    return fields + [name + parameters(getattr(kind, name)) for name in methods]


def python():
    names = {name: getattr(library, name) for name in [*calibration.__all__, *library.__all__]}
    names["report"] = Report
    return {
        name: members(each) if inspect.isclass(each) else parameters(each)
        for name, each in names.items()
    }


def command_line():
    flags = {
        name: [" ".join(filter(None, [*p.opts, *p.secondary_opts, p.envvar])) for p in each.params]
        for name, each in tocsin.commands.items()
    }
    models = {"Config": Config.model_json_schema()} | Config.model_json_schema()["$defs"]
    return flags | {name: list(schema["properties"]) for name, schema in models.items()}


def openapi():
    document = routes.build().openapi()
    del document["info"]["version"]
    return document


SURFACES = {each.__name__: each for each in (python, command_line, openapi)}


def written(name):
    return json.dumps(SURFACES[name](), indent=1) + "\n"


@pytest.mark.parametrize("name", SURFACES)
def test_the_surface_is_as_pinned(name):
    assert written(name) == Path(__file__).with_name(f"{name}.json").read_text(), __doc__


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "service.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert loaded & {"click", "fastapi", "numba", "numpy", "pydantic", "redis", "scipy"} == {
        "click"
    }


if __name__ == "__main__":
    for surface in SURFACES:
        Path(__file__).with_name(f"{surface}.json").write_text(written(surface))
