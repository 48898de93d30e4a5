"""Experiments that need a process in which the package is not yet imported.

`in_fresh_process(name)` runs the function of that name there, and returns its result.
"""

import functools
import importlib
import inspect
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from types import FunctionType

import pyomo.environ as pyo

from tests.plugins.interop import plain_models


def in_fresh_process(name, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "exchange.pickle"
        path.write_bytes(pickle.dumps(arguments))
        command = [sys.executable, "-m", __name__, name, str(path)]
        subprocess.run(command, cwd=Path(__file__).parents[3], check=True)
        return pickle.loads(path.read_bytes())


def pyomos_namespaces():
    """Pairs of a name and one of Pyomo's imported modules, or a class that it defines."""
    for name, module in list(sys.modules.items()):
        if name.split(".")[0] == "pyomo" and inspect.ismodule(module):
            yield name, module
            for each in list(vars(module).values()):
                if issubclass(type(each), type) and each.__module__ == name:
                    yield each.__name__, each


def wrapped_methods():
    """By `Class.method`, the class of each of Pyomo's methods that the package has replaced."""
    return {
        f"{name}.{method}": owner
        for name, owner in pyomos_namespaces()
        for method, function in vars(owner).items()
        if type(function) is FunctionType
        and function.__globals__.get("__name__", "").startswith("pyomo_adc")
    }


def _attributes():
    """Each attribute in Pyomo, followed by its entries if it is a table."""
    found = {}
    for name, owner in pyomos_namespaces():
        for attribute, value in vars(owner).items():
            held = [value]
            if issubclass(type(value), dict) and attribute != "__builtins__":
                held += [*dict.keys(value), *dict.values(value)]
            elif issubclass(type(value), list | set):
                held += value
            found[id(owner), f"{name}.{attribute}"] = held
    return found


def _changed_since(before):
    now = _attributes()
    return sorted(
        key[1]
        for key in before.keys() | now.keys()
        if list(map(id, before.get(key, ()))) != list(map(id, now.get(key, ())))
    )


def _make_a_node():
    return importlib.import_module("pyomo_adc").maximum(plain_models.algebraic().x)


def modules_that_the_package_imports():
    importlib.import_module("pyomo_adc")
    return [
        name
        for name, module in sys.modules.items()
        if name.split(".")[0] != "pyomo_adc"
        and getattr(vars(module).get("__spec__"), "name", None) == name
    ]


def changes_to_pyomo(modules):
    """What differs after the import, what is wrapped after a solve, and what differs after a node.

    The `modules` come first, since Pyomo changes itself when libraries such as NumPy are imported.
    """
    for name in modules:
        importlib.import_module(name)
    before = _attributes()
    adc = importlib.import_module("pyomo_adc")
    by_import = _changed_since(before)
    m = plain_models.algebraic()
    m.curved = pyo.Constraint(expr=abs(m.x[1] - 1) + m.x[3] ** 2 <= 4)
    assert pyo.check_optimal_termination(pyo.SolverFactory("prox_adc").solve(m))
    pyo.TransformationFactory("adc.exact").create_using(m)
    assert adc.maximum(1, 2) == 2
    by_solving = list(wrapped_methods())
    before = _attributes()
    _make_a_node()
    return by_import, by_solving, _changed_since(before)


def outcomes_without_and_with_the_wrappers():
    without = plain_models.outcomes()
    assert "pyomo_adc" not in sys.modules
    _make_a_node()
    return without, plain_models.outcomes()


def calls_that_arrive_changed(methods):
    """Put a recorder in the place of each method, let the package wrap that, and call it on a plain
    model in several ways. Return the methods whose recorder got anything else."""
    importlib.import_module("pyomo_adc")
    owners = dict(pyomos_namespaces())
    m = plain_models.disjunctive()
    selves = {"ModelSolutions": m.solutions, "BlockData": m}
    received = []

    def record(*args, **keywords):
        received.append((args, keywords))

    pairs = [name.split(".") for name in methods if name.split(".")[0] in owners]
    for owner, method in pairs:
        recorder = functools.partial(record)
        setattr(owners[owner], method, functools.wraps(vars(owners[owner])[method])(recorder))
    _make_a_node()
    changed = set()
    for owner, method in pairs:
        wrapped = vars(owners[owner])[method]
        self = selves.get(owner, object())
        first = {"_instance": m} if method == "__setstate__" else m
        name = list(inspect.signature(wrapped).parameters)[1]
        targets = (each for each in m.either.values())
        for args, keywords in (
            ((self, first, None), {}),
            ((self,), {name: first, "original": None, "call": None}),
            ((self, first), {"targets": targets, "options": None}),
            ((self, first), {"options": {"targets": targets}}),
        ):
            received.clear()
            wrapped(*args, **keywords)
            is_unread = inspect.getgeneratorstate(targets) == inspect.GEN_CREATED
            if [_identities(*call) for call in received] != [_identities(args, keywords)]:
                changed.add(f"{owner}.{method}")
            assert is_unread, (owner, method)
    return sorted(changed)


def _identities(args, keywords):
    return list(map(id, args)), [(name, id(value)) for name, value in keywords.items()]


def wrapped_after_opening(pickled):
    """How many methods are wrapped once a pickle is open. Pickle itself imports the package."""
    pickle.loads(pickled)
    return len(wrapped_methods())


if __name__ == "__main__":
    exchange = Path(sys.argv[2])
    result = globals()[sys.argv[1]](*pickle.loads(exchange.read_bytes()))
    exchange.write_bytes(pickle.dumps(result))
