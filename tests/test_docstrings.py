"""`help` is enough to use any public name: it lists the arguments and the result, and has an
example that runs."""

import doctest
import inspect
import re
import sys

import pytest

import jaxfuse as jf

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jf, jf.families, jf.models, jf.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("jaxfuse")


def methods_of(classes):
    """Each public method once, under the name of the class that defines it."""
    for cls in classes:
        for owner in filter(is_ours, cls.__mro__):
            for name in vars(owner):
                if not name.startswith("_") and inspect.isroutine(
                    method := getattr(owner, name, 0)
                ):
                    yield f"{owner.__name__}.{name}", method


METHODS = {
    name: method
    for name, method in methods_of(filter(inspect.isclass, PUBLIC.values()))
    if "Args:" in (method.__doc__ or "")
}


def entries(text, heading):
    """The names that a section of a Google-style docstring lists."""
    section = re.search(rf"^{heading}:\n((?: +.*\n|\n)*)", text + "\n", re.M)
    heads = re.findall(r"^    (?! )([*\w, ]+):", section[1], re.M) if section else []
    return {name.strip(" *") for head in heads for name in head.split(",")}


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def shortcomings(thing, needs_example=True):
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text:
        return ["no docstring"]
    found = ["no example"] if needs_example and ">>> " not in text else []
    listed = entries(text, "Args")
    if not inspect.isclass(thing):
        wanted = arguments(thing)
        returns = inspect.signature(thing).return_annotation not in (None, "None")
        if returns and "\nReturns:\n" not in text:
            found.append("no Returns")
    elif listed:
        wanted = arguments(thing.__init__)
    else:
        wanted = set()
        if not entries(text, "Attributes"):
            found.append("no Args or Attributes")
    found += [f"{name} is not listed" for name in sorted(wanted - listed)]
    return found + [f"{name} is no argument" for name in sorted(listed - wanted)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_arguments_and_an_example(name):
    assert not shortcomings(PUBLIC[name])


@pytest.mark.parametrize("name", METHODS)
def test_a_method_that_lists_arguments_lists_its_own(name):
    assert not shortcomings(METHODS[name], needs_example=False)


def test_a_faulty_docstring_is_caught():
    def function(kept, added):
        """Summary.

        Args:
            kept: here.
            dropped: gone.
        """

    expected = ["no example", "no Returns", "added is not listed", "dropped is no argument"]
    assert shortcomings(function) == expected


def missed_examples():
    """The examples that `--doctest-modules` does not find.

    It skips what another module claims, and a class that can be pickled claims `jaxfuse` or
    `jaxfuse.stored` while its methods claim the file that they are in.
    """
    modules = [m for name, m in sys.modules.items() if name.partition(".")[0] == "jaxfuse"]
    modules = [module for module in modules if "__file__" in vars(module)]
    finder = doctest.DocTestFinder()
    seen = {test.docstring for module in modules for test in finder.find(module)}
    things = [x for module in modules for x in vars(module).values() if callable(x) and is_ours(x)]
    named = {getattr(x, "__name__", ""): x for x in things}
    named |= methods_of(filter(inspect.isclass, things))
    for name, thing in sorted(named.items()):
        if ">>> " in (text := thing.__doc__ or "") and text not in seen:
            seen.add(text)
            yield doctest.DocTestParser().get_doctest(text, {}, name, None, None)


@pytest.mark.parametrize("example", list(missed_examples()), ids=lambda example: example.name)
def test_an_example_that_doctest_misses(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
