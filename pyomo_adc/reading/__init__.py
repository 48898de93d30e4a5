"""From a Pyomo model to plain arrays, once per solve."""
