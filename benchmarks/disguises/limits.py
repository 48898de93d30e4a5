"""What makes a success false. All are in plain units, where variables are of size 1."""

ROW_MISS = 1e-4  # a hundred times the solver's default feasibility tolerance
GAIN = 1e-3  # the share of the objective that a descent must gain
REACH = 0.05  # how far a descent may move each variable
LEAST_SIZE = 0.1  # an objective nearer to zero counts as this large
MISREPORT = 1e-5  # the error allowed in a reported objective, beside its size or 1
ROUNDING = 1e-14  # some fifty roundings of a large number that a disguise adds
TOUCHING = 1e-6  # a piece that misses a point by no more than this is adjacent to it
EXACT_GAIN = 1e-5  # in place of GAIN where the optimum is enumerated: a tenth of the default gap
DEFAULT_GAP = 1e-4  # what the manual allows `optimal` if a bound proves it and no gap was given
