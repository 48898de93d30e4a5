"""Terms on scenarios: value at risk, conditional value at risk, and probabilities.

`family` and `chance` hold the families, `window` and `writer` their models, and `ties` their kinks.
`search` looks for better scenarios to give up, with `bulk`, `continuation`, `exchange` and
`polishers`.
"""
