"""A bump hunt: the order of the background, its bias, and limits against the mass."""

import numpy as np

import stc_hep as stc
from stc_hep import Parameter, shapes

rng = np.random.default_rng(1)
masses = np.append(100 + rng.exponential(30, 3000), rng.normal(125, 2, 70))


def hunt(background):
    builder = stc.ModelBuilder().add_events(masses, range=(100, 160), bins=40, label="Mass [GeV]")
    builder.add_signal("H", shapes.gaussian(Parameter("MH", 125, fixed=True), 2.0), rate=70)
    builder.add_background("continuum", background)
    return builder.add_lognormal("lumi", 1.025, processes="H").build()


def polynomial(order):
    return hunt(shapes.chebychev([Parameter(f"c{i}", 0, -2, 2) for i in range(order)]))


models = {f"order {order}": polynomial(order) for order in (1, 2, 3)}
orders = stc.f_test(models)
model = models[orders.chosen]
print(orders)

exponential = hunt(shapes.exponential(Parameter("slope", -0.03, -1, 1)))
print(stc.bias_study(exponential, model, mu=1, toys=128, seed=1))

scan = stc.mass_scan(model, masses=[115, 120, 125, 130])
print(scan)
stc.plot.save(stc.plot.curves(stc.yields(model, postfit=True)), "bump.png")
stc.plot.save(stc.plot.brazil(scan, xlabel="Mass [GeV]"), "limits.png")
