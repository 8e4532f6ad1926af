from tests.runner.conftest import command  # noqa: F401
