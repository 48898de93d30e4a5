"""Many parametric LPs and QPs, solved together: the numerical engine behind optimal values.

A *block* is one inner problem, with variables `y`. Its *inputs* `u` are the outer values that it
depends on. A *side* is a lower or an upper limit of a variable or a row, and is *held* when it is
taken as an equality. The *parts* of a sum are the total of its terms' absolute values, to which
its rounding error is proportional. `mu` are the multipliers of the rows and `nu` of the bounds.

A `Stack` holds blocks of one shape, and is cut into `Shard`s for the workers. A shard first solves
its blocks together as a `Batch`. Each whose answer fails the test in `problems` goes to `Single`.
"""
