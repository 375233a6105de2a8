"""Whatever is exported documents each of its parameters, and its result."""

import importlib
import inspect
import re

from matplotlib.figure import Figure

from tests.helpers import ROOT

MODULES = re.findall(r"^::: ([\w.]+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)


def exported():
    """Each function, class and method in the API reference, by name."""
    for path in MODULES:
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError:  # it is one function of a module
            parent, _, name = path.rpartition(".")
            yield path, getattr(importlib.import_module(parent), name)
            continue
        own = [key for key, one in vars(module).items() if getattr(one, "__module__", "") == path]
        for name in getattr(module, "__all__", [key for key in own if key[0] != "_"]):
            thing = getattr(module, name)
            yield f"{path}.{name}", getattr(thing, "py_func", thing)
            for key in vars(thing) if inspect.isclass(thing) else ():
                if key[0] != "_":
                    yield f"{path}.{name}.{key}", getattr(thing, key)


def lacks(thing):
    text, kind = inspect.getdoc(thing) or "", inspect.isclass(thing)
    if kind and issubclass(thing, dict | Exception | Figure):  # they have their base's parameters
        return [] if text else ["a docstring"]
    signature = inspect.signature(thing)
    names = [
        name for name in signature.parameters if name not in ("self", "cls") and name[0] != "_"
    ]
    missing = [
        name for name in names if not re.search(rf"^\s+[\w*, ]*\b{name}\b[\w, ]*:", text, re.M)
    ]
    gives = not kind and signature.return_annotation not in ("None", None)
    return missing + ["its result"] * (gives and not re.search("^(Returns|Yields):", text, re.M))


def test_every_parameter_and_result_is_documented():
    ours = {
        name: thing
        for name, thing in exported()
        if callable(thing) and getattr(thing, "__module__", "").startswith(("mec_env", "baselines"))
    }
    assert len(ours) > 150
    assert {name: missing for name, thing in ours.items() if (missing := lacks(thing))} == {}
