import hist
import pytest

import stc_hep as stc

LUMINOSITY = {2016: 10, "2016APV": 20, "2018": 60}
ROLES = {"signal": "sig", "background": "top"}


def by_year():
    made = hist.Hist.new.StrCat(["sig", "top"], name="dataset")
    made = made.StrCat(["2016", "2016APV", "2018"], name="year").Reg(1, 0, 1, name="x").Weight()
    for year in made.axes["year"]:
        made.fill("sig", year, [0.5] * 2).fill("top", year, [0.5] * 8)
    return made


def test_years_as_channels_need_a_sum_of_weights_each():
    options = {**ROLES, "luminosity": LUMINOSITY, "cross_sections": {"sig": 1, "top": 5}}
    with pytest.raises(stc.InputError, match=r"'sig' has events in 2016.*one sum of weights"):
        stc.from_histograms(by_year(), **options, sum_of_weights={"sig": 4, "top": 10})
    sums = {"sig": {2016: 4, "2016APV": 8, 2018: 2}, "top": {2016: 10, "2016APV": 40, 2018: 20}}
    turned = {year: {name: sums[name][year] for name in sums} for year in sums["sig"]}
    for table in (sums, turned):
        found = stc.from_histograms(by_year(), **options, sum_of_weights=table).expected()
        totals = {year: float(values[0]) for year, values in found.items()}
        assert totals == pytest.approx({"2016": 5 + 40, "2016APV": 5 + 20, "2018": 60 + 120})


def test_years_in_the_names_of_datasets():
    histograms = {"sig_UL2016": [1], "top_UL2016APV": [2], "top_2018": [3], "top_M20180": [1]}
    options = {"signal": "sig*", "groups": {"top": "top_*"}, "background": "top"}
    with pytest.raises(stc.InputError, match=r"'top_M20180' in channel 'main' holds none"):
        stc.from_histograms(histograms, luminosity=LUMINOSITY, **options)
    model = stc.from_histograms(histograms, luminosity=LUMINOSITY | {"*_M*": 7}, **options)
    assert model.expected()["main"] == pytest.approx([10 + 40 + 180 + 7])
