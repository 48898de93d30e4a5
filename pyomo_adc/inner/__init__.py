"""Many parametric LPs and QPs, solved together: the numerical engine behind optimal values."""
