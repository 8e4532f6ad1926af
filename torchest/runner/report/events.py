"""TensorBoard's event files. They are written in the caller's thread, so that a full disk is an error."""

import re
import shutil
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.tensor_shape_pb2 import TensorShapeProto
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.summary.writer.record_writer import RecordWriter

from torchest.display.text import printable

_BINS = 30


def write_runs(folder: Path, runs: Mapping[str, Iterable[tuple[int, Summary.Value]]]) -> None:
    """Runs by their names, from steps and their values. The folder appears whole or not at all."""
    draft = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(draft, ignore_errors=True)
    for name, values in runs.items():
        _write_run(draft / name, values)
    # An earlier one is from this same study or sweep, which has been resumed.
    shutil.rmtree(folder, ignore_errors=True)
    draft.rename(folder)


def _write_run(folder: Path, values: Iterable[tuple[int, Summary.Value]]) -> None:
    by_step: dict[int, list[Summary.Value]] = {}
    for step, value in values:
        by_step.setdefault(int(step), []).append(value)
    folder.mkdir(parents=True, exist_ok=True)
    now = time.time()
    with (folder / f"events.out.tfevents.{int(now)}.torchest").open("ab") as file:
        records = RecordWriter(file)
        records.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
        for step, own in sorted(by_step.items()):
            records.write(Event(wall_time=now, step=step, summary=Summary(value=own)).SerializeToString())


def tag(section: str, name: str) -> str:
    """Both may hold users' text, in which a slash would start a section."""
    return "/".join(re.sub(r"[/\\]", "|", printable(part)) for part in (section, name))


def scalar(tag: str, value: float) -> Summary.Value:
    return Summary.Value(tag=tag, simple_value=value)


def image(tag: str, png: bytes) -> Summary.Value:
    return Summary.Value(tag=tag, image=Summary.Image(encoded_image_string=png))


def text(tag: str, content: str) -> Summary.Value:
    # Markdown shows indented lines as they are, whatever they hold.
    markdown = "\n".join(f"    {printable(line)}" for line in content.splitlines())
    shape = TensorShapeProto(dim=[TensorShapeProto.Dim(size=1)])
    return Summary.Value(
        tag=f"{tag}/text_summary",
        metadata=SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name="text")),
        tensor=TensorProto(
            dtype=DT_STRING, string_val=[markdown.encode(errors="replace")], tensor_shape=shape
        ),
    )


def histogram(tag: str, values: np.ndarray) -> Summary.Value:
    counts, edges = np.histogram(values, _BINS)
    moments = {"num": len(values), "sum": values.sum(), "sum_squares": values @ values}
    found = HistogramProto(min=edges[0], max=edges[-1], bucket_limit=edges[1:], bucket=counts, **moments)
    return Summary.Value(tag=tag, histo=found)
