"""A table of results as TensorBoard's HParams tab reads it."""

import json
import math
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2

from torchest.runner.report import events
from torchest.runner.report.headlines import Headline, Overview, label_of
from torchest.runner.report.summaries import NAMES

_MOST_ROWS, _MOST_METRICS, _SHOWN = 500, 40, 5


def sessions(overview: Overview, settings: list[dict[str, Any]]) -> dict[str, list[Summary.Value]]:
    """What to write in each TensorBoard run. Each row is one, and has these further `settings`.

    The tab takes its columns from the first such record that it finds, so each holds those of all the rows.
    """
    rows = overview.rows[:_MOST_ROWS]
    columns = [
        own | {key: label_of(row, key) if key in NAMES else row[key] for key in overview.keys}
        for row, own in zip(rows, settings, strict=False)
    ]
    keys = list(dict.fromkeys(key for own in columns for key in own))
    numeric = {key for key in keys if all(_is_finite_number(own.get(key)) for own in columns)}
    # The tab opens on five settings and five metrics. It prefers the settings that are marked as differing.
    differing = [
        key for key in keys if any(key in own and own[key] != columns[0].get(key) for own in columns)
    ]
    telling = [*dict.fromkeys([*overview.varying(), *differing, "scheme"])][:_SHOWN]
    headlines = [*dict.fromkeys(overview.leading(_SHOWN) + overview.headlines)][:_MOST_METRICS]
    kinds = {True: api_pb2.DATA_TYPE_FLOAT64, False: api_pb2.DATA_TYPE_STRING}
    experiment = api_pb2.Experiment(
        hparam_infos=[
            api_pb2.HParamInfo(name=k, type=kinds[k in numeric], differs=k in telling) for k in keys
        ],
        metric_infos=[
            api_pb2.MetricInfo(name=api_pb2.MetricName(tag=_tag(h)), display_name=h.title) for h in headlines
        ],
    )
    runs = {}
    for number, (row, own) in enumerate(zip(rows, columns, strict=True)):
        start = plugin_data_pb2.SessionStartInfo()
        for key in keys:
            if key in numeric:
                start.hparams[key].number_value = own[key]
            else:
                start.hparams[key].string_value = _as_text(own.get(key))
        # A series' name is the user's text, so it stays out of the path.
        parts = (row.get("job"), row.get("scenario"), row["scheme"], row.get("series") and f"row {number}")
        runs["/".join(filter(None, parts))] = [
            _record(metadata.EXPERIMENT_TAG, experiment=experiment),
            _record(metadata.SESSION_START_INFO_TAG, session_start_info=start),
            *(events.scalar(_tag(h), h.of(row).value) for h in headlines if math.isfinite(h.of(row).value)),
        ]
    return runs


def _tag(headline: Headline) -> str:
    return events.tag("Values for HParams", headline.title)


def _is_finite_number(value: Any) -> bool:
    """The tab drops a row whose number is infinite, so such a column is text."""
    return type(value) in (int, float) and math.isfinite(value)


def _as_text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return "-" if value is None else value
    return json.dumps(value, ensure_ascii=False).replace("Infinity", "inf")


def _record(tag: str, **content: Any) -> Summary.Value:
    described = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**content))
    return Summary.Value(tag=tag, metadata=described)
