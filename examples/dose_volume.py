"""Radiotherapy planning with dose-volume limits, on a made-up slice with beams from 8 directions.

It chooses the beams' intensities for the least mean dose. At least 95% of the tumour must get
60 Gy, and at most 30% of the organ beside it may get more than 25 Gy. A share of a volume is a
`Probability` over its voxels. Prints the solver's report and both shares, counted from the doses.
"""

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import pyomo_adc as adc

across, up = np.mgrid[-1:1:40j, -1:1:40j].reshape(2, -1)  # the position of each voxel
in_tumour = np.hypot(across, up) < 0.3
in_organ = (np.hypot(across - 0.45, up) < 0.25) & ~in_tumour
beams = []
for angle in np.linspace(0, np.pi, 8, endpoint=False):
    sideways = across * np.cos(angle) + up * np.sin(angle)
    for offset in np.linspace(-0.3, 0.3, 5):
        # The dose falls linearly with the distance from the beam's axis.
        beams.append(np.maximum(1 - np.abs(sideways - offset) / 0.15, 0))
dose = sparse.csr_array(np.column_stack(beams))  # by voxel and beam, at an intensity of 1

m = pyo.ConcreteModel()
m.beam = pyo.Var(range(len(beams)), bounds=(0, 30))
# P(dose >= 60) over the tumour, and P(dose <= 25) over the organ.
m.covered = adc.Probability(gain=adc.Sampled(dose[in_tumour], m.beam), threshold=60)
m.spared = adc.Probability(loss=adc.Sampled(dose[in_organ], m.beam), threshold=25)
m.treats = pyo.Constraint(expr=m.covered.expr >= 0.95)
m.protects = pyo.Constraint(expr=m.spared.expr >= 0.7)
m.mean_dose = pyo.Objective(expr=pyo.sum_product(dose.mean(axis=0).tolist(), m.beam))

results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
received = dose @ [beam.value for beam in m.beam.values()]
print(f"tumour at 60 Gy or more: {(received[in_tumour] >= 60).mean():.0%}")
print(f"organ above 25 Gy: {(received[in_organ] > 25).mean():.0%}")
