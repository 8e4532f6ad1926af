import pytest

from torchest.io import DataConfig, read_record


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it with the given `data.*` keys."""

    def read(content, *, irregular=False, prefer_grid=False, name="log.csv", **keys):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_record(DataConfig(path=str(path), **keys), irregular=irregular, prefer_grid=prefer_grid)

    return read
