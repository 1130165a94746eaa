"""Points as JSON, the way the results file holds them. docs/results-file.md has the keys."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import cast

from hpcsim.experiment.parameters import as_written
from hpcsim.experiment.parsing import Document
from hpcsim.experiment.point import Point
from hpcsim.experiment.stages import Stage
from hpcsim.formulas import terms
from hpcsim.lattice.tiling import Scheme


def settings_of(point: Point) -> Document:
    """Return the settings in an experiment file's shape. Their swept values key the streams."""
    model = point.model
    field_spec, edges = point.field_spec, point.domain.edges
    settings: Document = {
        "model": point.model_name,
        "size": list(point.domain.shape),
        "steps": point.steps,
        "replicas": point.replicas,
        "seed": point.seed,
        "neighbourhood": point.domain.neighbourhood,
        "edges": edges[0] if edges[0] == edges[1] else list(edges),
        "stop": point.stop,
        "limit": point.limit,
        "paired": point.paired,
        "control": point.control,
        "background": model.empty or False,
        "time": "discrete" if model.synchronous else "continuous",
        "parameters": as_written(point.schedule.settings),
        "initial": point.initial,
        "press": [
            {"at": press.at, **({"over": press.over} if press.over else {})}
            | as_written(press.changes)
            for press in point.presses
        ],
        "pulse": [pulse.stated() for pulse in point.pulses],
        "record": {
            key: item for key, item in point.record._asdict().items() if key != "zones" or item
        },
        "update": point.update._asdict(),
    }
    if field_spec.names:
        settings["maps"] = field_spec.stated()
    if field_spec.siting:
        settings |= cast(Document, field_spec.siting.stated)
    if field_spec.habitat:
        settings["habitat"] = field_spec.habitat.text
    if field_spec.landscape:
        settings["landscape"] = field_spec.landscape.text
    return settings | cast(Document, model.stated())


def derived_of(point: Point) -> dict[str, object]:
    """Return what the analysis would otherwise need the model for."""
    model, domain = point.model, point.domain
    places = (file.georeferencing for file in point.field_spec.files.values())
    place = next(filter(None, places), None)
    start = point.start.densities + point.start.counts.clip(0) / domain.sites
    return {
        "species": list(model.species),
        "empty": model.empty,
        "background_guessed": model.background_guessed,
        "one_a_site": model.one_a_site,
        "cover": model.cover,
        "trait": model.trait,
        "has_landscape": model.has_landscape,
        "domain": {
            "edges": domain.edges,
            "neighbours": domain.neighbours,
            "sites": domain.sites,
            "bonds": domain.bonds,
            "walled": domain.walled,
            **({"crs": place.crs, "transform": place.transform} if place else {}),
        },
        "start": None
        if point.start.lattice is not None or point.start.formulas or domain.walled
        else start.tolist(),
        "scheme": point.scheme,
        "tiles": list(point.tiling.counts) if point.scheme is Scheme.TILED else None,
        "most_individuals": point.most_individuals,
        "stages": [_stage(point, stage) for stage in point.stages],
        "additions": [
            {"pulse": pulse + 1, "species": species, "count": count}
            for pulse, species, count in point.additions
        ],
        "model": model.description(),
    }


def dumps(value: object, sort_keys: bool = False) -> str:
    """Write a value as JSON, with infinity as "inf"."""
    return json.dumps(_finite(value), sort_keys=sort_keys, ensure_ascii=False)


def _stage(point: Point, stage: Stage) -> dict[str, object]:
    stored: dict[str, object] = {"at": stage.at, "parameters": stage.values}
    if stage.formulas:
        stored["formulas"] = {name: terms.stored(term) for name, term in stage.formulas.items()}
    if stage.maps.timed or point.field_spec.names or point.field_spec.habitat:
        stored["maps"] = _of_maps(point, stage)
    stored |= stage.dynamics.stored()
    if point.scheme is Scheme.TILED:
        stored["windows"] = point.substeps(stage)
    if notes := [*_notes(point, stage)]:
        stored["notes"] = notes
    return stored


def _notes(point: Point, stage: Stage) -> Iterator[dict[str, object]]:
    """Say where the dynamics may not be those that the rates seem to describe."""
    for number, text, species in stage.dynamics.negative_rates():
        yield {"kind": "negative-rate", "text": text, "reaction": number + 1, "species": species}
    if point.scheme is Scheme.TILED and (why := stage.dynamics.against_tiles):
        yield {"kind": "held-density", "text": f"{why}, which tiles follow poorly"}


def _of_maps(point: Point, stage: Stage) -> dict[str, object]:
    """Return the parameters that the maps follow, and whether the maps change within the stage."""
    field_spec, meanings = point.field_spec, stage.maps.meanings
    formulas = [*field_spec.formulas.values(), field_spec.habitat, field_spec.landscape]
    used = {name for one in formulas if one for name in terms.parameters_in(one.term)}
    trees = {
        name: terms.stored(term if isinstance(term, tuple) else float(term or 0))
        for name, term in meanings.items()
        if name in used and name not in field_spec.names
    }
    return {"parameters": trees, "timed": stage.maps.timed}


def _finite(value: object) -> object:
    """Write infinity as the text "inf", since JSON has none."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value
