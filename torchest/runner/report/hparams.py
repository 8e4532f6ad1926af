"""The config as TensorBoard's HParams tab reads it."""

import json
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2

from torchest.runner.montecarlo.result import Result
from torchest.runner.report.result import Report


def hparams_summaries(report: Report, metrics: list[str]) -> list[list[Summary]]:
    """For each result, the tab's columns and that result's row. `metrics` are the tags of scalars."""
    rows = [_settings(report, result) for result in report.results]
    keys = list(dict.fromkeys(key for row in rows for key in row))
    numeric = {key for key in keys if all(type(row.get(key)) in (int, float) for row in rows)}
    # The tab opens on five columns, and prefers those marked as differing.
    shared = [key for key in keys if all(key in row for row in rows)]
    telling = {key for key in shared if any(row[key] != rows[0][key] for row in rows)}
    telling |= set(report.plan.typed) - {"experiment"}
    columns = api_pb2.Experiment(
        hparam_infos=[
            api_pb2.HParamInfo(
                name=key,
                type=api_pb2.DATA_TYPE_FLOAT64 if key in numeric else api_pb2.DATA_TYPE_STRING,
                differs=key in telling,
            )
            for key in keys
        ],
        metric_infos=[
            api_pb2.MetricInfo(name=api_pb2.MetricName(tag=tag), display_name=_short(tag)) for tag in metrics
        ],
    )
    summaries = []
    for row in rows:
        start = plugin_data_pb2.SessionStartInfo()
        for key in keys:
            if key in numeric:
                start.hparams[key].number_value = row[key]
            else:
                start.hparams[key].string_value = _as_text(row.get(key))
        summaries.append(
            [
                _summary(metadata.EXPERIMENT_TAG, experiment=columns),
                _summary(metadata.SESSION_START_INFO_TAG, session_start_info=start),
            ]
        )
    return summaries


def _settings(report: Report, result: Result) -> dict[str, Any]:
    plan, method = report.plan, result.method
    row = {key: plan.value_of(key) for key in plan.typed}
    row["algorithm"] = method.scheme.algorithm_name
    row |= {f"algorithm.{name}": value for name, value in method.options.items()}
    row |= {f"prior.{name}": value for name, value in method.describe()["prior"].items()}
    if report.record is None:
        row |= {"runs": plan.runs, "steps": method.scenario.steps, "seed": plan.seed}
    return row


def _short(tag: str) -> str:
    """From "Statistics (scenario)/RMSE" to "RMSE (scenario)"."""
    section, _, name = tag.partition("/")
    return name + "".join(section.partition(" (")[1:])


def _as_text(value: Any) -> str:
    return (
        "-" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    )


def _summary(tag: str, **content: Any) -> Summary:
    described = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**content))
    return Summary(value=[Summary.Value(tag=tag, metadata=described)])
