"""Turn the composed config into the scenarios and schemes to run.

A value comes from the last of these that sets it: the config files, the scenario, the command line,
the scheme. The scheme comes last because its settings are what the experiment compares.
"""

import re
from dataclasses import dataclass
from typing import Any

from torchest.errors import InputError
from torchest.runner.config import keys
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.settings import Setting, Settings


@dataclass(frozen=True)
class Scheme:
    """One algorithm with one prior. `offered` options apply only if the algorithm takes them.

    `model` is the one that the prior names in place of the scenario's.
    """

    name: str
    label: str
    algorithm_name: str
    prior: Settings
    algorithm: Settings
    offered: frozenset[str]
    published: dict[str, Any]
    model: Settings | None = None

    @property
    def needs_no_model(self) -> bool:
        return self.algorithm.values().get("_target_") == "torchest.runner.algorithms.identify.identify"

    def told(self, truth: Settings) -> Settings:
        """What the estimator is told. Another model gets only the truth's inputs and time between samples."""
        if self.model is None:
            return self.prior.over(truth)
        kept = ("u", "dt") if self.prior.over(self.model).values().get("continuous") else ("u",)
        shared = {name: setting for name, setting in truth.given().items() if name in kept}
        return self.prior.over(Settings((shared,), truth.read)).over(self.model)


@dataclass(frozen=True)
class Scenario:
    """One system and its data, which all its schemes share."""

    name: str
    label: str
    model: Settings
    noise: Settings
    steps: int
    schemes: list[Scheme]


@dataclass(frozen=True)
class Plan:
    config: dict[str, Any]
    scenarios: list[Scenario]
    runs: int
    seed: int
    burn_in: int
    chunk: int | None
    formats: list[str]
    choices: dict[str, Any]  # the option chosen in each group
    typed: list[str]  # the keys set on the command line
    read: set[str]  # the keys that have had an effect so far

    @property
    def simulated(self) -> bool:
        return self.config["data"].get("path") is None

    @property
    def title(self) -> str:
        if self.choices["experiment"]:
            return f"Experiment {self.choices['experiment']}"
        if not self.simulated and self.scenarios[0].schemes[0].needs_no_model:
            return f"Algorithm {self.choices['algorithm']}"
        return f"Model {self.choices['model']}, algorithm {self.choices['algorithm']}"

    def value_of(self, key: str) -> Any:
        """The option chosen for a group, or the value of a dotted key."""
        if key in keys.GROUPS:
            return self.choices[key]
        value: Any = self.config
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return value


def make_plan(config: dict[str, Any], typed: list[str], choices: dict[str, Any], catalog: Catalog) -> Plan:
    """`typed` lists the command line's keys, and `choices` the option chosen in each group."""
    keys.check_keys(config, keys.TOP_LEVEL)
    for key in keys.TOP_LEVEL:
        if key not in config:
            raise InputError(f"{key} is needed, and cannot be removed.")
    for key in ("model", "noise", "prior", "algorithm", "data", "scenarios", "schemes"):
        config[key] = keys.mapping(config[key], key, "{key: value}")
    keys.flag(config["resume"], "resume")
    if config["compile"] != "auto" and not isinstance(config["compile"], bool):
        raise InputError(f"compile must be true, false or auto, got {config['compile']!r}.")
    if config["export"] not in (None, "c"):
        raise InputError(f"export must be c or null, got {config['export']!r}.")

    typed = [leaf for key in typed for leaf in _leaves(config, key)]
    read = {"experiment", "device", "dtype", "compile", "resume", "export", "report", "report.formats"}
    planner = _Planner(config, typed, choices, catalog, read)
    scenarios = [planner.scenario(name, block) for name, block in planner.blocks("scenarios", keys.SCENARIO)]
    burn_in = keys.whole_number(config["burn_in"], "burn_in", 0)
    plan = Plan(
        config=config,
        scenarios=scenarios,
        runs=keys.whole_number(config["runs"], "runs", 1),
        seed=keys.whole_number(config["seed"], "seed", 0),
        burn_in=burn_in,
        chunk=None if config["chunk"] == "auto" else keys.whole_number(config["chunk"], "chunk", 1),
        formats=keys.formats(config["report"]),
        choices=choices,
        typed=typed,
        read=planner.read,
    )
    if plan.simulated and any(burn_in >= scenario.steps for scenario in scenarios):
        raise InputError(f"burn_in is {burn_in}, which leaves no steps to score. Lower it, or raise steps.")
    if plan.simulated and config["export"]:
        raise InputError(
            "export: a header holds the filter of one data file, and there is no data.path. For a model as "
            "it stands, call torchest.export_c."
        )
    # The default model suits no one's file, and its G would quietly stay beneath the user's own matrices.
    is_chosen = plan.simulated or "model" in typed or choices["experiment"] or catalog.primary_file
    if not (is_chosen or all(scheme.needs_no_model for s in scenarios for scheme in s.schemes)):
        raise InputError(
            "model: choose one for this file, such as model=local_level, or model=custom with your own "
            "matrices. torchest --help lists them. Without a model, use algorithm=identify."
        )
    return plan


def _leaves(config: dict[str, Any], key: str) -> list[str]:
    """The settings that an override sets: `a={b: 1}` sets `a.b`, and `model.A.0` sets `model.A`."""
    if key in keys.GROUPS:
        return [key]
    depth = 4 if key.startswith(("schemes", "scenarios")) else 2
    parts = re.split(r"[.\[]", key)[:depth]
    value: Any = config
    for part in parts:
        value = value.get(part) if isinstance(value, dict) else None
    if isinstance(value, dict) and value and len(parts) < depth:
        return [leaf for name in value for leaf in _leaves(config, f"{key}.{name}")]
    return [".".join(parts)]


def _settings(values: dict[str, Any], where: str) -> dict[str, Setting]:
    return {name: Setting(value, f"{where}.{name}") for name, value in values.items()}


@dataclass(frozen=True)
class _Planner:
    config: dict[str, Any]
    typed: list[str]
    choices: dict[str, Any]
    catalog: Catalog
    read: set[str]

    def blocks(self, kind: str, known: tuple[str, ...]) -> list[tuple[str, dict[str, Any]]]:
        """The named scenarios or schemes, or a single unnamed one."""
        blocks = []
        for name, value in self.config[kind].items():
            where = f"{kind}.{name}"
            if not re.fullmatch(r"[A-Za-z_][\w-]*", str(name)):
                raise InputError(f"{where}: start the name with a letter, and use letters, digits and _.")
            block = keys.mapping(value, where, "{label: Text}")
            keys.check_keys(block, known, f"{where}.")
            if "label" not in block and set(_leaves(self.config, where)) <= set(self.typed):
                others = [other for other in self.config[kind] if other != name]
                hint = keys.suggest(name, others) if others else ""
                raise InputError(f"{where} does not exist. {hint} To add it, also give {where}.label.")
            self.read.update({f"{where}.label", *_leaves(self.config, f"{where}.published")})
            blocks.append((name, block))
        return blocks or [("", {})]

    def scenario(self, name: str, block: dict[str, Any]) -> Scenario:
        where = f"scenarios.{name}"
        own_steps = "steps" in block and "steps" not in self.typed
        steps_key = f"{where}.steps" if own_steps else "steps"
        if self.config["data"].get("path") is None:
            self.read.add(steps_key)
        return Scenario(
            name=name,
            label=str(block.get("label", name)),
            model=self.section("model", (where, block)),
            noise=self.section("noise", (where, block)),
            steps=keys.whole_number((block if own_steps else self.config)["steps"], steps_key, 1),
            schemes=[self.scheme(*scheme, (where, block)) for scheme in self.blocks("schemes", keys.SCHEME)],
        )

    def scheme(self, name: str, block: dict[str, Any], scenario: tuple[str, dict[str, Any]]) -> Scheme:
        where = f"schemes.{name}"
        algorithm, offered, algorithm_name = self.algorithm(scenario, (where, block))
        # Published figures say nothing about a changed problem.
        changed = any(
            key.split(".")[0] in ("model", "noise", "prior", "steps") or key.startswith(f"{where}.prior")
            for key in self.typed
        )
        published = keys.mapping(block.get("published"), f"{where}.published", "{Q11: [0.5, 0.07]}")
        for entry, figures in published.items():
            if not isinstance(figures, list) or len(figures) != 2:
                raise InputError(f"{where}.published.{entry} must be [mean, standard deviation].")
            published[entry] = [keys.number(figure, f"{where}.published.{entry}") for figure in figures]
        prior = self.section("prior", scenario, (where, block))
        return Scheme(
            name=name or algorithm_name,
            label=str(block.get("label", name or algorithm_name)),
            algorithm_name=algorithm_name,
            prior=prior,
            algorithm=algorithm,
            offered=offered,
            published={} if changed else published,
            model=self.other_model(prior),
        )

    def other_model(self, prior: Settings) -> Settings | None:
        """`prior.model` is a model's name, its file or its keys. Its `u` and `bias` are dropped."""
        given, key = prior.get("model"), prior.key("model")
        if given is None:
            return None
        if isinstance(given, str):
            given = self.catalog.load("model", self.catalog.choose("model", given, key))
        given = keys.mapping(given, key, "{A: 1, C: 1, Q: 1, R: 1}, or a model's name")
        keys.check_keys(given, keys.SECTIONS["model"], f"{key}.")
        kept = {name: value for name, value in given.items() if name not in ("u", "bias")}
        return Settings((_settings(kept, key),), self.read)

    def section(self, group: str, *blocks: tuple[str, dict[str, Any]]) -> Settings:
        """The model, noise or prior, after the scenario and, if given, the scheme have had their say."""
        section, chooser = _settings(self.config[group], group), group
        for position, block in enumerate(blocks):
            name, own = self.part(group, *block)
            if name is not None:
                section, chooser = _settings(self.catalog.load(group, name.value), group), name.key
                section = {key: Setting(s.value, f"{name.key}:{key}") for key, s in section.items()}
            section |= own
            if position == 0:
                section |= self.typed_settings(group)
        for key, setting in section.items():
            keys.check_keys([key], keys.SECTIONS[group], setting.key.removesuffix(str(key)))
        self.read.add(chooser)
        return Settings((section,), self.read)

    def algorithm(
        self, scenario: tuple[str, dict[str, Any]], scheme: tuple[str, dict[str, Any]]
    ) -> tuple[Settings, frozenset[str], str]:
        """Options set outside the scheme are offered to every scheme's algorithm."""
        chosen = Setting(self.choices["algorithm"], "algorithm")
        top_level = _settings(self.config["algorithm"], "algorithm")
        in_file = self.catalog.load("algorithm", chosen.value) if chosen.value else self.config["algorithm"]
        shared = {key: s for key, s in top_level.items() if key not in in_file or in_file[key] != s.value}
        scenario_name, scenario_options = self.part("algorithm", *scenario)
        scheme_name, own = self.part("algorithm", *scheme)
        shared |= scenario_options | self.typed_settings("algorithm")

        if scheme_name:
            shared.pop("_target_", None)
        base = {key: setting for key, setting in top_level.items() if key in in_file}
        if name := scheme_name or scenario_name:
            chosen = name
            loaded = self.catalog.load("algorithm", name.value)
            base = {key: Setting(value, f"{name.key}:{key}") for key, value in loaded.items()}
        self.read.add(chosen.key)
        settings = Settings((base | shared | own,), self.read)
        # A function that no file names goes by its own name.
        target = str(settings.values().get("_target_"))
        named = chosen.value and ("_target_" not in shared | own)
        return settings, frozenset(shared) - set(own), chosen.value if named else target.rpartition(".")[2]

    def part(
        self, group: str, where: str, block: dict[str, Any]
    ) -> tuple[Setting | None, dict[str, Setting]]:
        """The option that a scenario or scheme names for a group, and the keys that it sets."""
        where = f"{where}.{group}"
        own = _settings(keys.mapping(block.get(group), where, "{name: NAME, key: value}"), where)
        name = own.pop("name", None)
        return name and Setting(self.catalog.choose(group, str(name.value), name.key), name.key), own

    def typed_settings(self, group: str) -> dict[str, Setting]:
        settings = _settings(self.config[group], group)
        return {name: setting for name, setting in settings.items() if setting.key in self.typed}
