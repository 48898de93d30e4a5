"""Run with the release first on the path: pickle its objects into a folder.

python -m tests.release.write_pickles RELEASE FOLDER
"""

import pickle
import sys
from pathlib import Path

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory

import pyomo_adc as adc
from tests.release import models


def with_duals():
    m = models.listed_losses()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def objects():
    """Pairs of a name and an object, which must be pickled before the next is drawn."""
    solve = pyo.SolverFactory("prox_adc").solve
    for name, case in models.MODELS.items():
        m = case.build()
        yield f"new {name}", m
        solve(m)
        yield f"solved {name}", m
    yield "abstract", models.abstract()

    m = with_duals()
    results = solve(m)
    yield "duals", m
    yield "legacy", results
    yield "record", (results.adc, dict(vars(results.adc), certificate=None))
    yield "certificate", (results.adc.certificate, vars(results.adc.certificate))
    m = with_duals()
    yield "legacy unloaded", (m, solve(m, load_solutions=False))
    m = models.listed_losses()
    m.x.setub(50)
    yield "legacy failure", solve(m)

    modern = ModernFactory("prox_adc")
    for name, loads in (("modern", True), ("modern unloaded", False)):
        m = with_duals()
        results = modern.solve(m, load_solutions=loads)
        results.value()  # Pyomo cannot pickle a configuration until every entry has been read
        yield name, (m, results)

    majorize = pyo.TransformationFactory("adc.majorize")
    yield "majorized", majorize.create_using(models.listed_losses(), gamma=0.3, proximal_weight=0)
    yield "majorized linked", majorize.create_using(models.linked(), gamma=0, proximal_weight=0)

    schedule = adc.PowerSchedule(rho=2, offset=3)
    yield "schedule", schedule
    yield "legacy solver", pyo.SolverFactory("prox_adc", starts=2, seed=7, schedule=schedule)
    modern = ModernFactory("prox_adc", starts=2, seed=7)
    modern.config.value()
    yield "modern solver", modern


def main(release, folder):
    for name, thing in objects():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    # An editable install can supply today's package, or single modules of it.
    for name, module in list(sys.modules.items()):
        if name.split(".")[0] == "pyomo_adc":
            assert Path(module.__file__).resolve().is_relative_to(release), module


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
