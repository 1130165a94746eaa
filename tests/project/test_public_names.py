"""Every name that a release's manual has shown still exists.

The lists are those of releases 7702281, 0c5d679 and 0.3.0 together. Add to them, and never remove.
"""

import argparse
import inspect
import pkgutil

import pytest

import hpcsim
import hpcsim.cli
import hpcsim_analysis.cli
from hpcsim.experiment.load import load_experiment
from hpcsim.experiment.paths import resolve
from hpcsim.experiment.source import read_source
from hpcsim.models.registry import find_model
from hpcsim_analysis.verb import all_verbs

EXPORTS = {
    "hpcsim": """
        Diagnosis InputError Plan RunError Status __version__ doctor list_presets observe plan
        run show_preset status
    """,
    "hpcsim.modelling": """
        DOWN HERE LEFT NOBODY RIGHT UP WALL Animal Crowd CrowdModel Grid Ground HerdModel Land
        Parameter ReactionModel Rules SiteModel Stream Values become below best_way breed chance
        count_at die draw_lots first_on_site fractal gaussian give_birth grazers herd hop kernel
        kill landscape_at look meetings next_on_site put seen_around seen_at shifted site_values
        species_of spread state_at strip towards trait_of uniform wander
    """,
    "hpcsim_analysis": """
        AnalysisError Finding NotApplicable animate arrival extinction front hysteresis
        occupancy open_results oscillation phases report response series snapshots spatial
        steady sweep theory threshold traits warnings
    """,
}
ATTRIBUTES = {
    "hpcsim.Diagnosis": "findings problems",
    "hpcsim.Plan": """
        checkpoint_size file_size memory_per_rank points ranks_per_replica replicas seconds text
    """,
    "hpcsim.Status": "checkpointed done last_run limited path releases state total",
    "hpcsim_analysis.Finding": "figure notes plot save_map table tables",
    "hpcsim.modelling.Parameter": "default low high whole fixed choices",
    "hpcsim.modelling.ReactionModel": """
        species parameters initial neighbourhoods rules settled can_arise reactions
    """,
    "hpcsim.modelling.SiteModel": """
        species parameters initial neighbourhoods rules settled can_arise reach turn
    """,
    "hpcsim.modelling.CrowdModel": """
        species parameters initial neighbourhoods rules settled can_arise has_landscape
        landscape reach findable trait first_trait turn
    """,
    "hpcsim.modelling.HerdModel": """
        species parameters initial neighbourhoods rules settled can_arise has_landscape
        landscape reach first_trait step
    """,
}
ARGUMENTS = {
    "hpcsim.observe": """
        images output species times classes edges neighbourhood band variable nodata fill labels
        crop cell overwrite
    """,
    "hpcsim.plan": """
        experiment ranks overrides part ranks_per_replica memory output keep_state plot
    """,
    "hpcsim.run": """
        experiment output overrides overwrite resume extend keep_state part ranks_per_replica
        checkpoint_every max_time writer quiet comm
    """,
    "hpcsim.show_preset": "name",
    "hpcsim.status": "results",
    "hpcsim_analysis.animate": "files output replica start end fps where",
    "hpcsim_analysis.arrival": "files start end where",
    "hpcsim_analysis.extinction": "files zone where",
    "hpcsim_analysis.front": "files towards start end where",
    "hpcsim_analysis.hysteresis": "files parameter start end zone where",
    "hpcsim_analysis.occupancy": "files start end where",
    "hpcsim_analysis.open_results": "files where",
    "hpcsim_analysis.oscillation": "files start end reference transient zone where",
    "hpcsim_analysis.phases": "files x y zone where",
    "hpcsim_analysis.report": "files output where",
    "hpcsim_analysis.response": "files short start end zone where",
    "hpcsim_analysis.series": "files start end every log zone where",
    "hpcsim_analysis.snapshots": "files replica start end where",
    "hpcsim_analysis.spatial": "files start end fit where",
    "hpcsim_analysis.steady": "files start end zone where",
    "hpcsim_analysis.sweep": "files x y start end zone where",
    "hpcsim_analysis.theory": "files start end every where",
    "hpcsim_analysis.threshold": "files key species zone where",
    "hpcsim_analysis.traits": "files start end where",
    "hpcsim_analysis.warnings": "files start end key species shuffles where",
    "hpcsim_analysis.Finding.plot": "path",
    "hpcsim_analysis.Finding.save_map": "path column",
}
OPTIONS = {
    "hpcsim": "--version",
    "hpcsim-analyze": "--version",
    "hpcsim run": """
        -o --output --set --part --ranks-per-replica --overwrite --resume --extend --keep-state
        --checkpoint-every --max-time --writer --quiet
    """,
    "hpcsim plan": """
        -o --output --set --part --ranks-per-replica --keep-state --ranks --memory --plot
    """,
    "hpcsim observe": """
        -o --output --species --times --classes --edges --neighbourhood --band --variable
        --nodata --fill --labels --crop --cell --overwrite
    """,
    "hpcsim status": "",
    "hpcsim list": "",
    "hpcsim show": "",
    "hpcsim doctor": "",
    "hpcsim-analyze series": "--csv --plot --table --where --from --to --zone --every --log",
    "hpcsim-analyze snapshots": "--csv --plot --table --map --where --from --to --replica",
    "hpcsim-analyze occupancy": "--csv --plot --table --map --map-column --where --from --to",
    "hpcsim-analyze arrival": "--csv --plot --table --map --map-column --where --from --to",
    "hpcsim-analyze front": "--csv --plot --table --where --from --to --towards",
    "hpcsim-analyze response": "--csv --plot --table --where --from --to --zone --short",
    "hpcsim-analyze hysteresis": "--csv --plot --table --where --from --to --zone --parameter",
    "hpcsim-analyze steady": "--csv --plot --table --where --from --to --zone",
    "hpcsim-analyze sweep": "--csv --plot --table --where --from --to --zone --x --y",
    "hpcsim-analyze extinction": "--csv --plot --table --where --zone",
    "hpcsim-analyze threshold": "--csv --plot --table --where --key --species --zone",
    "hpcsim-analyze warnings": """
        --csv --plot --table --where --from --to --key --species --shuffles
    """,
    "hpcsim-analyze phases": "--csv --plot --table --where --x --y --zone",
    "hpcsim-analyze traits": "--csv --plot --table --where --from --to",
    "hpcsim-analyze spatial": "--csv --plot --table --where --from --to --fit",
    "hpcsim-analyze oscillation": """
        --csv --plot --table --where --from --to --zone --reference --transient
    """,
    "hpcsim-analyze theory": "--csv --plot --table --where --from --to --every",
    "hpcsim-analyze animate": "-o --output --where --from --to --replica --fps",
    "hpcsim-analyze report": "-o --output --where",
}
MODELS = {
    "prey-predator": "r m",
    "cyclic": "n d rate",
    "grassland": "growth predator_birth prey_birth health H",
    "chase-escape": "predator_birth predator_starvation predator_death prey_birth prey_death sight",
    "evolving-lv": "sigma mu w_P w_S zeta",
    "disordered-lv": "sigma mu predation w_S zeta_sigma zeta_mu",
    "reactions": "",
}
PRESETS = """
    arid-hills arid-ramp arid-tipping arid-vegetation contact-process contact-threshold
    dobramysl-densities dobramysl-disorder dobramysl-extinction dobramysl-lengths
    dobramysl-traits dobramysl-zeta epidemic epidemic-threshold forest-gaps habitat-loss
    invasion itoh-clumping itoh-press itoh-press-mixed itoh-press-predator itoh-threshold
    itoh-threshold-mixed itoh-threshold-prey lee-final lee-pulse lee-starts lee-times
    mussel-beds reserve rock-paper-scissors sakata-densities sakata-mean-field sakata-parity
    sakata-response scepanovic-memory-10 scepanovic-memory-11 scepanovic-phases
    scepanovic-press-07 scepanovic-press-08 scepanovic-press-09 scepanovic-press-12
    scepanovic-press-13 scepanovic-press-14 scepanovic-press-15 scepanovic-press-16
    scepanovic-sets scepanovic-size scepanovic-start
"""
KEYS = """
    model size steps replicas seed neighbourhood stop limit paired species reactions parameters
    initial press pulse sweep record update control background time edges habitat landscape maps
    grid crop cell press.1.at press.1.over pulse.1.at pulse.1.remove pulse.1.species
    pulse.1.leave pulse.1.where pulse.1.every pulse.1.until pulse.1.add record.every
    record.snapshots record.snapshot_replicas record.bins record.zones update.scheme update.tile
    update.window update.method maps.m.file maps.m.band maps.m.variable maps.m.nodata
    maps.m.classes maps.m.fill maps.m.resample maps.m.labels
"""
CHOICES = {
    "neighbourhood": "von-neumann moore well-mixed",
    "stop": "never any-extinct",
    "time": "continuous discrete",
    "edges": "periodic closed",
    "update.scheme": "auto sequential tiled",
    "update.method": "auto attempts lists",
}
RATES = """
    exp(1) log(2) sqrt(2) sin(1) cos(1) tanh(1) abs(1) pi min(1,2) max(1,2) t near(a) density(a)
"""
MAPS = "row column rows columns distance(row<1) random() fractal(0.5) top(row,0.5)"
RANGES = [
    {"from": 1, "to": 2, "step": 1},
    {"from": 1, "to": 2, "count": 2, "log": True},
]
BARE = {"model": "reactions", "species": ["empty", "a"], "reactions": [], "size": 32, "steps": 1}


def missing(names, found):
    return [name for name in names.split() if name not in found]


def load(overrides):
    return load_experiment(read_source(BARE), overrides)


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(name):
    module = pkgutil.resolve_name(name)
    assert not missing(EXPORTS[name], [one for one in module.__all__ if hasattr(module, one)])


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    kind = pkgutil.resolve_name(name)
    declared = [field for base in kind.__mro__ for field in inspect.get_annotations(base)]
    assert not missing(ATTRIBUTES[name], [*dir(kind), *declared])


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    assert not missing(ARGUMENTS[name], inspect.signature(pkgutil.resolve_name(name)).parameters)


@pytest.mark.parametrize("command", OPTIONS)
def test_commands_and_options(command):
    program, *words = command.split()
    analyses = program == "hpcsim-analyze"
    parser = hpcsim_analysis.cli._parser(all_verbs()) if analyses else hpcsim.cli._parser()
    for word in words:
        (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
        parser = commands.choices[word]
    assert not missing(OPTIONS[command], parser._option_string_actions)


@pytest.mark.parametrize("name", MODELS)
def test_models_and_their_parameters(name):
    assert not missing(MODELS[name], find_model(name)[1].parameters)


def test_presets():
    assert not missing(PRESETS, hpcsim.list_presets())


def test_keys_of_an_experiment():
    assert [".".join(resolve(key, [])) for key in KEYS.split()] == KEYS.split()


def test_words_of_an_experiment():
    """Each of these is refused if a word in it is unknown."""
    for key, words in CHOICES.items():
        for word in words.split():
            load({key: word})
    for span in RANGES:
        assert len(load({"sweep.steps": span}).points) == 2
    load({"reactions": [f"a -> empty @ {rate}" for rate in RATES.split()]})
    load({"maps": {f"m{k}": formula for k, formula in enumerate(MAPS.split())}})
