import pytest

import jaxisrs as ji
from jaxisrs.numerics.compiling import optimization_level


@pytest.fixture(autouse=True, scope="module")
def one_set_of_programs():
    """Compile as the command does, so that a call from Python and a command on the same shape share their programs."""
    ji.enable_cache()
    with optimization_level(0):
        yield
