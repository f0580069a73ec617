"""Every public function and class has an example in its docstring, and each example runs."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxisrs as ji

PUBLIC = {name: getattr(ji, name) for name in ji.__all__}
PUBLIC |= {f"plot.{name}": getattr(ji.plot, name) for name in ji.plot.__all__}


def docstrings(thing):
    """Its own, and those of its public methods."""
    members = inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else []
    return [thing.__doc__, *(member.__doc__ or "" for name, member in members if not name.startswith("_"))]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example(name):
    assert doctest.DocTestParser().get_examples(PUBLIC[name].__doc__)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_its_examples_run(name, tmp_path, monkeypatch):
    if name == "import_gnpy":
        pytest.importorskip("gnpy")
    monkeypatch.chdir(tmp_path)
    report = []
    for text in docstrings(PUBLIC[name]):
        example = doctest.DocTestParser().get_doctest(text, {"ji": ji, "jax": jax, "jnp": jnp, "np": np}, name, None, 0)
        doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert not report, "".join(report)
