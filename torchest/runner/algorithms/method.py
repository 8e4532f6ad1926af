"""A scheme made ready to run: its adapter, its options, and the system that it is told."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torchest as te
from torchest.errors import InputError
from torchest.models.base import Model
from torchest.runner.algorithms.entries import with_entry_names
from torchest.runner.algorithms.interface import Adapter, Outcome, Problem
from torchest.runner.algorithms.plain import plain_adapter
from torchest.runner.config import keys
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.plan import Scenario, Scheme
from torchest.runner.config.settings import Settings
from torchest.runner.scenario import values
from torchest.runner.scenario.system import System

_WITHOUT_TRUTH = "fading", "probability", "effective_size", "variances"


@dataclass(frozen=True)
class Method:
    scenario: Scenario
    scheme: Scheme
    adapter: Adapter
    options: dict[str, Any]
    told: Settings
    system: System

    @property
    def name(self) -> str:
        return "/".join(name for name in (self.scenario.name, self.scheme.name) if name)

    def run(self, problem: Problem) -> tuple[Outcome, list[str]]:
        """The outcome, and what the library warned of."""
        # The model is valid, so what a user's own function says of Q is about its own.
        settings = (
            self.scheme.algorithm if self.adapter.kind is Model else self.scheme.algorithm.over(self.told)
        )
        with collected_warnings() as warned:
            try:
                with settings.blamed(f"algorithm {self.scheme.name}"):
                    outcome = self.adapter(problem, **self.options)
            except InputError as error:
                raise InputError(_reworded(str(error))) from None
        return outcome, warned + _unscored(outcome, problem)

    def describe(self) -> dict[str, Any]:
        """The settings that decide the result."""
        truth, listed = self.scenario.noise.values(), {*keys.OF_EVERY_PRIOR, *self.scheme.prior.values()}
        return {
            "model": self.scenario.model.values(),
            "noise": truth,
            "prior": {
                name: value
                for name, value in self.told.values().items()
                if name in listed or self.scheme.model
            },
            "algorithm": {"_target_": self.scheme.algorithm.get("_target_"), **self.options},
        }


def _unscored(outcome: Outcome, problem: Problem) -> list[str]:
    """A remark for each of an adapter's trajectories that no table of a study would show."""
    known = [*problem.truth, "forward", "backward"]
    return [
        f"The trajectory {quantity!r} is not scored: it needs a truth, and a name among {', '.join(known)}."
        for quantity, trajectory in outcome.trajectories.items()
        if problem.simulated
        and quantity not in _WITHOUT_TRUTH
        and (quantity not in known or trajectory.truth is None)
    ]


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that, after the block, holds each of its warnings once, in the command's words."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", te.EstimationWarning)
        yield messages
    messages += dict.fromkeys(_reworded(str(warning.message)) for warning in caught)


def _reworded(message: str) -> str:
    """The library speaks of Python arguments and of its results' fields; the command, of keys and columns."""
    message = re.sub(
        r"Use structure=(\{.*?\})",
        lambda found: "Use 'algorithm.structure=" + re.sub("[' ]", "", found[1]) + "'",
        message,
    )
    message = with_entry_names(message.replace("False in `.", "0 in `."))
    return re.sub(r"`\.(failed|converged|inconsistent|collapsed)`", r"the column \1 of runs.csv", message)


def make_method(
    scenario: Scenario, scheme: Scheme, told: Settings, system: System, catalog: Catalog
) -> Method:
    settings = scheme.algorithm
    adapter = _adapter(settings.get("_target_"), settings.key("_target_"))
    if adapter.kind is Model and catalog.typed_as.get(("algorithm", scheme.algorithm_name)):
        scheme = _named_after_function(scheme, catalog)
    if not isinstance(system.model, adapter.kind):
        targets = {
            name: catalog.load("algorithm", name).get("_target_") for name in catalog.names("algorithm")
        }
        suitable = [name for name, t in targets.items() if isinstance(system.model, _adapter(t, name).kind)]
        kinds = adapter.kind if isinstance(adapter.kind, tuple) else (adapter.kind,)
        needed = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(
            f"algorithm: {scheme.name} needs a {needed}, but the model is a "
            f"{type(system.model).__name__}. For that, choose from: {', '.join(suitable)}."
        )
    for name, setting in settings.layers[0].items():
        if name not in scheme.offered:
            keys.check_keys({name} - {"_target_"}, adapter.options, setting.key.removesuffix(name))
    options = {name: _option(value) for name in adapter.options if (value := settings.get(name)) is not None}
    return Method(scenario, scheme, adapter, options, told, system)


def _named_after_function(scheme: Scheme, catalog: Catalog) -> Scheme:
    """In place of the name that was made up for its file, unless another algorithm has that."""
    made_up, name = scheme.algorithm_name, str(scheme.algorithm.get("_target_")).rpartition(".")[2]
    if name in catalog.names("algorithm") or not name.isidentifier():
        return scheme
    own = {key: name for key in ("name", "label", "algorithm_name") if getattr(scheme, key) == made_up}
    return replace(scheme, **own)  # type: ignore[arg-type]


def _adapter(target: Any, key: str) -> Adapter:
    if target is None:
        raise InputError(
            "algorithm: choose one, such as algorithm=smooth. Its file names a function as _target_."
        )
    found = values.function(target, key)
    return found if isinstance(found, Adapter) else plain_adapter(found, key)


def _option(value: Any) -> Any:
    if isinstance(value, list):
        return [_option(item) for item in value]
    return float(value) if isinstance(value, str) and not values.is_name(value) else value
