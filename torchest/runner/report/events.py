"""TensorBoard's event files. They are written in the caller's thread, so that a full disk is an error."""

import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.tensor_shape_pb2 import TensorShapeProto
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.summary.writer.record_writer import RecordWriter

_BINS = 30


def write_run(folder: Path, values: Iterable[tuple[int, Summary.Value]]) -> None:
    """One TensorBoard run, from steps and their values."""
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


def scalar(tag: str, value: float) -> Summary.Value:
    return Summary.Value(tag=tag, simple_value=value)


def image(tag: str, png: bytes) -> Summary.Value:
    return Summary.Value(tag=tag, image=Summary.Image(encoded_image_string=png))


def text(tag: str, markdown: str) -> Summary.Value:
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
