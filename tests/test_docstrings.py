import doctest
import inspect
import re

import pytest

import torchest as te

# They read or convert, and implement no published method.
UNCITED = {"compiled", "simulate"}


@pytest.mark.parametrize("name", te.__all__)
def test_a_public_name_has_an_example_that_runs(name):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(te, name)), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted > 1
    assert not failed


@pytest.mark.parametrize("name", [name for name in te.__all__ if name.islower()])
def test_a_public_function_explains_its_arguments_and_cites_its_source(name):
    function = getattr(te, name)
    text = inspect.getdoc(function)
    described = text.partition("Parameters\n")[2].partition("Returns\n")
    assert [
        key for key in inspect.signature(function).parameters if not re.search(rf"\b{key}\b", described[0])
    ] == []
    assert described[2] or name == "compiled"
    assert name in UNCITED or re.search(r"References\n.*\b(19|20)\d\d\b", text, re.DOTALL)
