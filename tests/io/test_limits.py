import gzip

import numpy as np
import pytest
import scipy.sparse
from scipy.io import savemat

from tests.io.helpers import saved, workbook
from torchest.errors import InputError
from torchest.io import DataConfig, read_record

ZEROS = np.zeros(30_000)
PACKED = {
    "gzip": gzip.compress(b"0.0\n" * 30_000),
    "npz": saved(np.savez_compressed, y=ZEROS),
    "mat": saved(savemat, {"data": {"y": ZEROS}}, do_compression=True),
    "xlsx": workbook(Log=[["y", "note"], *([1, f"{k}" + "a" * 30_000] for k in range(4))]),
}


@pytest.mark.parametrize("kind", PACKED)
def test_size_after_unpacking_is_what_counts(read, kind):
    assert len(PACKED[kind]) < 50_000
    with pytest.raises(InputError, match=r"unpacked.*0\.05 MB.*data\.max_megabytes"):
        read(PACKED[kind], max_megabytes=0.05)


def test_files_of_a_glob_count_together_before_any_is_read(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text("no table\n" * 100)
    with pytest.raises(InputError, match=r"data\.max_megabytes"):
        read_record(DataConfig(path=str(tmp_path / "*"), max_megabytes=0.001), irregular=False)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("1.5\n" * 1001, {}),
        ("id,y\n" + "a,1\n" * 100 + "".join(f"b{k},1\n" for k in range(20)), {"id": "id"}),
        ("s,t,y\n" + "".join(f"s{k},{k},1\n" for k in range(40)), {"channel": "s", "time": "t"}),
        (saved(savemat, {"y": scipy.sparse.csc_array((10**9, 2))}), {}),
    ],
    ids=["rows", "padding", "channels", "sparse"],
)
def test_too_many_values(read, content, keys):
    with pytest.raises(InputError, match=r"data\.max_values"):
        read(content, max_values=1000, **keys)


def test_gzip_that_is_cut_short(read):
    with pytest.raises(InputError, match="cut short"):
        read(PACKED["gzip"][:-20])
