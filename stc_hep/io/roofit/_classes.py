"""The table from the names of RooFit's and Combine's classes to shapes and formulas.

A rule takes a `Node` and returns a shape, a formula or a number. Shapes keep the unnormalised value
that the class has in RooFit. To add a class that is one formula, see `_formulas.py`.
"""

import math
from functools import partial

from stc_hep.expressions import from_root
from stc_hep.model.shapes import Argument, Coordinate, Standard, Sum, axes_of

from . import _composites as composites
from . import _histograms as histograms
from ._formulas import FORMULAS, UserClasses, from_formula, from_function
from ._node import Node, Rule, as_input, as_shape, formula, joined, named_formula
from ._sampled import morphed_tables
from ._splines import keys_pdf, spline
from ._steps import smeared_step

_MAX_ORDER = 100
_Z_MASS, _Z_WIDTH = 91.2, 2.5


def _standard(form: str, members: str) -> Rule:
    return lambda node: Standard(tuple(node.each(members)), form)


def _gaussian(node: Node) -> Argument:
    x, mean, sigma = node.each("x mean sigma")
    if not any(map(axes_of, (x, mean, sigma))):  # Old workspaces use pdfs as plain functions.
        return formula("gaus(@0, @1, @2)", [x, mean, sigma])
    is_swapped = isinstance(mean, Coordinate) and not isinstance(x, Coordinate)
    return Standard((mean, x, sigma) if is_swapped else (x, mean, sigma), "gaussian")


def _gauss_model(node: Node) -> Argument:
    """Translate a RooGaussModel that serves as a plain pdf, as it does in a RooFFTConvPdf."""
    if node.source.get("_basisCode"):
        raise node.refusal("is convolved with a decay, which stc-hep cannot do")
    mean, sigma = (formula("@0 * @1", node.each(pair)) for pair in ("mean msf", "sigma ssf"))
    peak = Standard((node["x"], mean, sigma), "gaussian")
    return Sum((peak, formula("1 / (sqrt(twopi) * @0)", [sigma])), normalises=False)


def _crystal_ball(node: Node) -> Argument:
    if node.source.get("alphaR_") is None:
        return Standard(tuple(node.each("x_ x0_ sigmaL_ alphaL_ nL_")), "crystal_ball")
    members = "x_ x0_ sigmaL_ alphaL_ nL_ sigmaR_ alphaR_ nR_"
    return Standard(tuple(node.each(members)), "double_crystal_ball")


def _double_crystal_ball(node: Node) -> Argument:
    x = node["x"] if node.source.get("xp") is None else formula("@0 - @1", node.each("x xp"))
    return Standard((x, *node.each("mean width alpha1 n1 width alpha2 n2")), "double_crystal_ball")


def _rotated_crystal_ball(node: Node) -> Argument:
    given = node.each("theta alpha width")
    width = formula("sin(@0) * @1 + cos(@0) * @2", given)
    alpha = formula("cos(@0) * @1 - sin(@0) * @2", given)
    return Standard((node["x"], node["mean"], width, alpha, node["n"]), "crystal_ball")


def _exponential(node: Node) -> Argument:
    slope = formula("-@0", [node["c"]]) if node.source.get("_negateCoefficient") else node["c"]
    if not axes_of(node["x"]):
        return formula("exp(@0 * @1)", [node["x"], slope])
    return Standard((node["x"], slope), "exponential")


def _lognormal(node: Node) -> Argument:
    is_standard = node.source.get("_useStandardParametrization")
    mean, sigma = ("m0", "k") if is_standard else ("log(m0)", "log(k)")
    return from_formula(f"gaus(log(x), {mean}, {sigma}) / (x * abs({sigma}) * sqrt(twopi))", node)


def _coefficients(node: Node, member: str, least: int = 0) -> list[Argument]:
    found = node.all(member)
    if not least <= len(found) <= _MAX_ORDER:
        raise node.refusal(f"has {len(found)} coefficients, and not {least} to {_MAX_ORDER}")
    return found


def _powers(node: Node, constant: float) -> list[Argument]:
    """Return the coefficients from the power 0 up. If they start higher, ``constant`` is first."""
    lowest = node.source.integer("_lowestOrder")
    if not 0 <= lowest <= _MAX_ORDER:
        raise node.source.fault(f"starts at the power {lowest}")
    return [*[constant, *[0.0] * lowest][:lowest], *_coefficients(node, "_coefList")] or [0.0]


def _series(x: Argument, coefficients: list[Argument]) -> Argument:
    text = " + ".join(f"@{power + 1} * @0^{power}" for power in range(len(coefficients)))
    return formula(text, [x, *coefficients])


def _exp_poly(node: Node) -> Argument:
    if "coefs" in node.source:  # Combine and ROOT each have a class of this name.
        return formula("exp(@0)", [_series(node["x"], [0.0, *_coefficients(node, "coefs")])])
    return formula("exp(@0)", [_series(node["_x"], _powers(node, 0.0))])


def _power(node: Node) -> Argument:
    if "_expList" not in node.source:  # Combine and ROOT each have a class of this name.
        return Standard(tuple(node.each("x c")), "power_law")
    pairs = zip(node.all("_coefList"), node.all("_expList"), strict=False)
    return joined("+", [formula("@1 * @0^@2", [node["_x"], *pair]) for pair in pairs])


def _in_range(form: str, x: str, coefficients: str, *first: float) -> Rule:
    """Return the rule for a polynomial that is defined on the range of its variable."""

    def rule(node: Node) -> Argument:
        rest = _coefficients(node, coefficients, least=form == "bernstein" and not first)
        variable = node[x]
        ends = node.ends(node.source.one(x), node.range_name("_refRangeName"))
        return Standard((variable, *ends, *first, *rest), form)

    return rule


def _step_bernstein(node: Node) -> Argument:
    """Translate a RooStepBernstein, whose threshold is given as a share of the range."""
    x, (low, high) = node["_x"], node.ends(node.source.one("_x"))
    start = formula("@0 + @1 * (@2 - @0)", [low, node["_stepThresh"], high])
    curve = Standard((x, start, high, *_coefficients(node, "_coefList", 1)), "bernstein")
    return formula("(@0 >= @1) * @2", [x, start, curve])


def _modified_z(node: Node) -> Argument:
    """Translate a RooModZPdf: the tail of the Z peak, times an optional polynomial."""
    defaults = {"b": 0.0, "c": 2.0, "m": _Z_MASS, "w": _Z_WIDTH}
    given = {"x": node["x"], "a": node["a"]} | {k: node.optional(k, v) for k, v in defaults.items()}
    tail = named_formula("exp(a * x + b * x^2) / ((x^2 - m^2)^c + (w * m)^c)", given)
    if not (terms := _coefficients(node, "bernCoef")):
        return tail
    order, ends = len(terms), node.ends(node.source.one("x"))
    heights = [formula(f"1 + {order + 1} * @0", [term]) for term in reversed(terms)]
    first = formula("1 - @0", [joined("+", terms)])
    return formula("@0 * @1", [tail, Standard((node["x"], *ends, first, *heights), "bernstein")])


def _falling(form: str, *slopes: str) -> Rule:
    """Return the rule for one or two normalised exponentials or power laws.

    The first is a function of the distance to the Z mass, unless its offset is switched off.
    """
    exponential = "exp(s * (x - low)) / ((high - low) * exprel(s * (high - low)))"
    span = "log((high - m) / (low - m))"
    power = f"((x - m) / (low - m))^s / ((low - m) * {span} * exprel((s + 1) * {span}))"

    def rule(node: Node) -> Argument:
        x, (low, high) = node["x"], node.ends(node.source.one("x"))
        offset = node.optional("m", _Z_MASS) if node.source.get("offset") else 0.0
        terms = [
            named_formula(
                exponential if form == "exponential" else power,
                {"x": x, "s": node[slope], "m": m, "low": low, "high": high},
            )
            for slope, m in zip(slopes, (offset, 0.0), strict=False)
        ]
        return formula("@2 * @0 + (1 - @2) * @1", [*terms, node["f"]]) if terms[1:] else terms[0]

    return rule


def _interference(node: Node) -> Argument:
    """Translate a HZZ4L_RooSpinZeroPdf_1D: two amplitudes and their interference, with a fraction.

    The weights are formulas of their own, which all variations of the pdf then share.
    """
    texts = "1 - abs(@0)", "abs(@0)", "(@0 < 0 ? -1 : 1) * sqrt((1 - abs(@0)) * abs(@0))"
    weights = [formula(text, [node["fai"]]) for text in texts]
    terms = _coefficients(node, "_coefList", 3)[:3]
    return formula("max(1e-200, @0 * @3 + @1 * @4 + @2 * @5)", [*weights, *terms])


def _root_formula(node: Node) -> Argument:
    sources = node.source.many("_actualVars")
    names = tuple(each.name for each in sources)
    text, surprises = from_root(node.source.text("_formExpr"), names)
    for topic, message in surprises.items():
        node.note(topic, f"has a formula in which {message}")
    return formula(text, [as_input(node, each) for each in sources])


def _joined(sign: str, *members: str) -> Rule:
    return lambda node: joined(
        sign, [as_input(node, each) for member in members for each in node.source.many(member)]
    )


def _recursive_fraction(node: Node) -> Argument:
    fractions = node.all("_list") or [1.0]
    return formula("@0" + "".join(f" * (1 - @{i})" for i in range(1, len(fractions))), fractions)


def _process_normalisation(node: Node) -> Argument:
    source = node.source
    pairs = zip(node.all("thetaList_"), source.array("logKappa_").tolist(), strict=False)
    factors = [formula("exp(@0 * @1)", pair) for pair in pairs]
    for theta, logs in zip(node.all("asymmThetaList_"), source["logAsymmKappa_"], strict=False):
        if not isinstance(logs, tuple) or not all(type(x) is float and x < 700 for x in logs):
            raise source.fault("has no valid factors")
        given = {"theta": theta, "kappaLow": math.exp(logs[0]), "kappaHigh": math.exp(logs[-1])}
        factors.append(named_formula(FORMULAS["AsymPow"], given))
    return joined("*", [source.number("nominalValue_"), *factors, *node.all("otherFactorList_")])


RULES: dict[str, Rule] = {
    # Peaks
    "RooGaussian": _gaussian,
    "RooGaussModel": _gauss_model,
    "RooBifurGauss": _standard("bifurcated_gaussian", "x mean sigmaL sigmaR"),
    "RooCBShape": _standard("crystal_ball", "m m0 sigma alpha n"),
    "RooCB": _rotated_crystal_ball,
    "RooCrystalBall": _crystal_ball,
    "RooDoubleCB": _double_crystal_ball,
    "RooDoubleCBFast": _double_crystal_ball,
    "RooDoubleCrystalBall": _double_crystal_ball,
    "RooBreitWigner": _standard("breit_wigner", "x mean width"),
    "RooVoigtian": _standard("voigtian", "x mean width sigma"),
    "RooLandau": _standard("landau", "x mean sigma"),
    "RooLognormal": _lognormal,
    # Smooth backgrounds
    "RooUniform": lambda node: formula("1 + 0 * @0", [joined("+", node.all("x"))]),
    "RooExponential": _exponential,
    "RooPower": _power,
    "RooPowerSum": _power,
    "RooPowerLaw": _standard("power_law", "x power"),
    "RooPolynomial": lambda node: Standard((node["_x"], *_powers(node, 1.0)), "polynomial"),
    "RooExpPoly": _exp_poly,
    "RooLegacyExpPoly": _exp_poly,
    "RooChebychev": _in_range("chebychev", "_x", "_coefList"),
    "RooChebyshevPDF": _in_range("chebychev", "x", "coefs"),
    "RooBernstein": _in_range("bernstein", "_x", "_coefList"),
    "RooBernsteinFast": _in_range("bernstein", "_x", "_coefList", 1.0),
    "RooStepBernstein": _step_bernstein,
    "RooGaussStepBernstein": smeared_step,
    "RooModZPdf": _modified_z,
    "RooExpPdf": _falling("exponential", "a1"),
    "RooSumTwoExpPdf": _falling("exponential", "a1", "a2"),
    "RooPowerLawPdf": _falling("power_law", "a1"),
    "RooSumTwoPowerLawPdf": _falling("power_law", "a1", "a2"),
    "RooGenericPdf": _root_formula,
    # Histograms
    "RooHistPdf": histograms.hist_pdf,
    "RooHistFunc": histograms.hist_pdf,
    "HZZ4L_RooSpinZeroPdf_1D": _interference,
    "RooKeysPdf": keys_pdf,
    "RooParametricHist": histograms.parametric_hist,
    "RooParametricHist2D": histograms.parametric_hist_2d,
    "RooParametricStepFunction": histograms.step_function,
    "RooParametricShapeBinPdf": histograms.shape_bin_pdf,
    # Pdfs of pdfs
    "RooAddPdf": composites.add_pdf,
    "RooRealSumPdf": composites.real_sum,
    "RooProdPdf": composites.prod_pdf,
    "RooExtendPdf": lambda node: as_shape(node["_pdf"]),
    "RooFFTConvPdf": composites.convolution,
    "RooMultiPdf": composites.multi_pdf,
    "VerticalInterpPdf": composites.vertical_interpolation,
    "FastVerticalInterpHistPdf": morphed_tables,
    "FastVerticalInterpHistPdf2D": morphed_tables,
    # Functions
    "RooFormulaVar": _root_formula,
    "RooAddition": _joined("+", "_set"),
    "RooProduct": _joined("*", "_compRSet", "_compCSet"),
    "RooRecursiveFraction": _recursive_fraction,
    "RooPolyVar": lambda node: _series(node["_x"], _powers(node, 0.0)),
    "RooSpline1D": spline,
    "ProcessNormalization": _process_normalisation,
    **{kind: partial(from_formula, text) for kind, text in FORMULAS.items()},
}


def rule_for(kind: str, classes: UserClasses) -> Rule | None:
    """Return the rule for a class, the user's before ours. ``Roo<3>`` is also found as ``Roo``."""
    names = kind, kind.partition("<")[0]
    for given in (classes[name] for name in names if name in classes):
        return (
            partial(from_formula, given)
            if isinstance(given, str)
            else partial(from_function, given)
        )
    return RULES.get(names[1])
