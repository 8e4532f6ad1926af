import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("TORCHEST_TEST_DATA")
    if not folder:
        pytest.skip("set TORCHEST_TEST_DATA to the folder of public data sets (see docs/architecture.md)")
    return Path(folder)
