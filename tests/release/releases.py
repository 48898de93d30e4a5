"""The releases whose programs and pickles must still work. A new release is one more entry."""

from typing import NamedTuple


class Example(NamedTuple):
    """How to run one of a release's examples."""

    #: A pattern for its output. Where the optimum is only local, a better one may be found.
    prints: str
    #: Options for each of its solves. With these every line of a long example still runs, and
    #: tests/test_examples.py runs today's version of it in full.
    shortened: dict | None = None
    arguments: tuple = ()
    #: The picture that it must write into the working folder.
    draws: str | None = None


class Release(NamedTuple):
    commit: str
    #: The pages of its manual that have Python blocks.
    pages: tuple
    examples: dict
    #: The modules among its examples that only the others run.
    imported_only: tuple

    @property
    def name(self):
        return self.commit[:7]


def manual(names):
    return ("README.md", *(f"docs/{name}.md" for name in names.split()))


# Enough subproblems for a feasible point and a history to draw. In full these take thousands.
FEW_STEPS = {"iteration_limit": 40}
FEWER_STEPS = {"iteration_limit": 15}  # where each is dear
NO_SEARCH = {"effort": 0}
PICTURE = {"arguments": ("picture.png",), "draws": "picture.png"}
SUCCESS = r"status +(locallyO|o)ptimal"

FIRST = Release(
    commit="f6adb645cbc300068d60dff47bf4f05b6958adf9",
    pages=manual(
        "coming_from expressions optimal_value scale subsolvers transformation tutorial "
        "value_at_risk workflows"
    ),
    examples={
        "approachable": Example(r"nonzero: \{0: \S+, 3: -1\.[45]\d*, 6: \S+\}"),
        "bilevel": Example(r"x = 1.0000, y = 3.0000"),
        "chance_constraint": Example(r"objective +29.894[23]"),
        "constrained_inverse": Example(SUCCESS),
        "difference_of_convex": Example(r"objective +0.7071"),
        "inverse_optimal_value": Example(
            r"(?s)paper's method.*objective +\d.*The default.*objective +\d", FEW_STEPS
        ),
        "own_loop": Example(r"stock 80.0, true cost 80.0\n$"),
        "pictures": Example("", FEW_STEPS, draws="pictures.png"),
        "portfolio_var": Example(
            r"(?s)CVaR: +infeasible.*VaR: +mean return 0\.1[12].*  (50|4\d) days"
        ),
        "two_stage": Example(r"'wheat': 170, 'corn': 80, 'beets': 250"),
        "var_frontier": Example(
            r"(?s)limit on VaR 3.00%.*limit on CVaR 4.20%", FEW_STEPS, draws="var_frontier.png"
        ),
    },
    imported_only=("returns_csv",),
)
SECOND = Release(
    commit="2d24633ceb34e4b8811db72d8341b11c0a12c111",
    pages=manual(
        "audit bilevel coming_from difference_of_convex distributions expressions global install "
        "integers limits method nonlinear_inner optimal_value options plain_method plots "
        "probability results scale solving_again subsolvers transformation troubleshooting "
        "tutorial value_at_risk workflows"
    ),
    examples=FIRST.examples
    | {
        "backtest": Example(
            r"(?s)least VaR: .* [12]\.\d\d%.*equal weights: .* 2\.\d\d%", NO_SEARCH, **PICTURE
        ),
        "bidding": Example(r"profit (\d+)\n.*: \1\n"),
        "bilevel": FIRST.examples["bilevel"]._replace(shortened=NO_SEARCH),
        "cardinality": Example(r"\n[1-4] names", FEWER_STEPS),
        "difference_of_convex": FIRST.examples["difference_of_convex"]._replace(
            shortened=NO_SEARCH
        ),
        "dose_volume": Example(
            rf"(?s){SUCCESS}.*or more: (9[5-9]|100)%.*above 25 Gy: ([12]?\d|30)%"
        ),
        "facility_location": Example(r"(?s)status +optimal.*Open: \[\d"),
        "interdiction": Example(r"(?s)status +optimal.*length (\d+)\n.*: \1\n"),
        "lasso": Example(r"error (\d\.\d\d)\d*\n.*: \1", NO_SEARCH),
        "pictures": Example(r"Saved picture\.png", FEWER_STEPS, **PICTURE),
        "redraw": Example(
            r"Wrote", arguments=("two_stage", "--into", "."), draws="examples/two_stage.png"
        ),
        "robust_regression": Example(r"(?s)median: slope 3\.0.*squares: slope -?0\."),
        "tolls": Example(r"revenue (\d+)\n.*: \1\n"),
        "var_frontier": FIRST.examples["var_frontier"]._replace(**PICTURE),
    },
    imported_only=("csv_cells", "csv_dates", "returns_csv"),
)
#: From the oldest to the newest.
RELEASES = (FIRST, SECOND)
