"""The system that an estimator is told in a simulation, matched with the true one by its names."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.runner.config.settings import Settings
from torchest.runner.scenario import values
from torchest.runner.scenario.simulator import Simulator
from torchest.runner.scenario.system import build_system


class Told:
    """`u` is the input that the estimator is given: the true one, unless the prior has its own."""

    def __init__(self, settings: Settings, simulator: Simulator) -> None:
        is_true_input = settings.given().get("u") is simulator.settings.given().get("u")
        self.system = build_system(settings, steps=simulator.steps, truth=simulator.system)
        self._simulator, true = simulator, simulator.system.names
        # A truth may have a path of the bias without b0, and then has no names for it.
        self._true = true | {"bias": true["bias"] or self.system.names["bias"]}
        self.u, model = simulator.u, self.system.model
        if hasattr(model, "B") and not model.inputs:
            self.u = None
        elif not is_true_input:
            self.u = simulator.hardware.tensor_or_none(values.signal(settings, "u", simulator.steps))
        if self.u is None and model.inputs:
            raise InputError("prior.u is needed, as the prior's model has inputs and the truth has none.")

    def paths(self, truth: dict[str, Tensor]) -> dict[str, Tensor]:
        """The true paths in the order of this system's names. NaN for a name that the truth lacks."""

        def matched(path: Tensor, true: list[str], own: list[str]) -> Tensor:
            if own == true:
                return path
            padded = torch.nn.functional.pad(path, (0, 1), value=torch.nan)
            return padded[..., [_place(name, true) for name in own]]

        return {
            name: matched(path, self._true[name], self.system.names[name]) for name, path in truth.items()
        }

    def faults(self) -> tuple[te.Fault, ...]:
        """The true faults, with each jump in this system's state of the same name, or else at index -1."""
        true, own = (names["state"] + names["bias"] for names in (self._true, self.system.names))
        return tuple(
            replace(fault, index=_place(true[fault.index], own))
            if fault.kind == "jump" and own != true
            else fault
            for fault in self._simulator.contamination.faults
        )

    def unmatched(self, estimated: Collection[str]) -> list[str]:
        """A warning if none of the estimated states can be scored."""
        true, own = self._true["state"], self.system.names["state"]
        if "state" not in estimated or set(own) & set(true):
            return []
        return [
            f"No state is scored: the prior's ({', '.join(own)}) and the truth's ({', '.join(true)}) share "
            "no name. Name those that correspond with prior.state_names=[...]."
        ]


def _place(name: str, names: list[str]) -> int:
    return names.index(name) if name in names else -1
