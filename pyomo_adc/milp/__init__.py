"""Mixed-integer programs, with answers and bounds that are checked apart from their solver.

A MILP solver has absolute tolerances. It calls 1e-7 a whole number, so a big-M lets a constraint
*leak*, and beside a huge cost it overlooks the small ones. So `checked` never gives it the user's
numbers, but a `view` of them: tightened, and in units that suit the best point. No answer counts
until `completion` has solved the continuous variables again at the whole values.
"""
