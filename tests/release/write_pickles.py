"""Run with a release first on the path: pickle its objects into a folder.

python -m tests.release.write_pickles COMMIT UNPACKED FOLDER
"""

import gc
import pickle
import sys
from pathlib import Path

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory

import pyomo_adc as adc
from tests.release import later_models, models
from tests.release.releases import FIRST, RELEASES


def with_duals():
    m = models.listed_losses()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def objects(release):
    """Pairs of a name and an object, which must be pickled before the next is drawn."""
    solve = pyo.SolverFactory("prox_adc").solve
    for name, case in models.MODELS.items():
        if release in case.releases:
            m = case.build()
            yield f"new {name}", m
            solve(m)
            yield f"solved {name}", m
    m = models.linked_by_a_variable()
    gc.collect()  # the model that its term copied is now gone
    yield "collected", m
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
    if release is not FIRST:
        yield from later_objects(solve, modern)


def later_objects(solve, modern):
    """The same for what the second release added."""
    exact = pyo.TransformationFactory("adc.exact")
    m = models.listed_losses()
    yield "exact", (m, exact.apply_to(m))
    m = models.exposed()
    yield "noted", solve(m, starts=2)
    yield "proved", solve(later_models.whole_pallets(), gap=1e-4)

    m = models.linked()
    m.x.setlb(25)
    for name in ("dual", "rc", "slack"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    yield "legacy suffixes", (m, solve(m, load_solutions=False))
    results = modern.solve(m, load_solutions=False)
    results.value()
    yield "modern suffixes", (m, results)
    for _ in range(3):  # from the third solve on, a term keeps what it has read
        results = solve(m)
    m.solutions.store_to(results)
    yield "solved often", m
    yield "stored", results

    m = models.linked()
    m.impossible = pyo.Constraint(expr=m.x <= -1)
    results = modern.solve(m, load_solutions=False, raise_exception_on_nonoptimal_result=False)
    results.value()
    yield "modern failure", results
    yield "searching solver", pyo.SolverFactory("prox_adc", gap=1e-4, effort=0)


def main(commit, unpacked, folder):
    (release,) = (each for each in RELEASES if each.commit == commit)
    for name, thing in objects(release):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    # An editable install can supply today's package, or single modules of it.
    for name, module in list(sys.modules.items()):
        if name.split(".")[0] == "pyomo_adc":
            assert Path(module.__file__).resolve().is_relative_to(unpacked), module


if __name__ == "__main__":
    main(sys.argv[1], *(Path(argument).resolve() for argument in sys.argv[2:]))
