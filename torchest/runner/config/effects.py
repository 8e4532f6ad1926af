"""Refuse overrides that would have no effect, and point out those that only some schemes obey."""

from collections.abc import Collection

from torchest.errors import InputError
from torchest.runner.config import keys
from torchest.runner.config.plan import Plan


def check_effects(plan: Plan, options: Collection[str]) -> None:
    """Call once everything has read its settings. `options` are those that the algorithms take."""
    for scenario in plan.scenarios:
        for scheme in scenario.schemes:
            for name in scheme.offered - {"_target_", *options}:
                key = scheme.algorithm.layers[0][name].key
                raise InputError(
                    f"{key} is not an option of {_algorithms(plan)}. {keys.suggest(name, options)}"
                )
    for key in plan.typed:
        if key not in plan.read or (key == "noise" and not plan.simulated):
            raise InputError(f"{key} would have no effect: {_reason(plan, key)}")


def partly_applied(plan: Plan) -> list[str]:
    """A remark for each override that some schemes replace with a value of their own."""
    return [
        f"{key} does not apply to schemes that set their own: {', '.join(owners)}."
        for key in plan.typed
        if (owners := _schemes_that_set(plan, key))
    ]


def _algorithms(plan: Plan) -> str:
    schemes = plan.scenarios[0].schemes
    return schemes[0].name if len(schemes) == 1 else "any algorithm in this experiment"


def _schemes_that_set(plan: Plan, key: str) -> list[str]:
    group, _, name = key.partition(".")
    replacing = {name or "name"} | ({"name"} if group == "prior" else set())
    return [
        scheme
        for scheme, block in plan.config["schemes"].items()
        if group in ("prior", "algorithm") and replacing & set((block or {}).get(group) or {})
    ]


def _reason(plan: Plan, key: str) -> str:
    group, _, name = key.partition(".")
    if group == "data":
        return "there is no data.path."
    if not plan.simulated and (group in (*keys.STUDY, "noise") or name in ("u", "bias", "sample")):
        cure = " Tell the estimator its covariances with prior.Q and prior.R." if group == "noise" else ""
        return f"it is for simulation, and data.path replaces that.{cure}"
    if owners := _schemes_that_set(plan, key):
        return f"every scheme sets its own. Set one with schemes.{owners[0]}.{group}.{name or 'name'}=..."
    if key in keys.GROUPS and plan.config["scenarios"]:
        return f"every scenario names its own. Set one with scenarios.{plan.scenarios[0].name}.{key}.name=..."
    if group in ("model", "prior") and plan.config[group].get("sample") and name not in ("dt", "file"):
        return f"{group}.sample draws it, or a later setting replaces it."
    if group == "model" and (plan.config["noise"] | plan.config["prior"]).get(name) is not None:
        return f"noise.{name} or prior.{name} replaces it. Set that instead."
    return {
        "burn_in": "it trims the errors of trajectories, and these algorithms estimate only covariances.",
        "model.dt": "it is for a continuous model whose data have no time column.",
        "model.file": "no matrix names an array in it, as model.A=NAME would.",
    }.get(key, "this model and algorithm do not use it, or a later setting replaces it.")
