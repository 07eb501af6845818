"""The usual shapes of one observable."""

from collections.abc import Sequence
from typing import Any

from stc_hep.common import checked
from stc_hep.model import argument_from
from stc_hep.model.shapes import Argument, Coordinate, Density, Standard


def arguments_from(given: Sequence[Any], what: str) -> list[Argument]:
    """Return the arguments of a shape from a list of what users may give."""
    return [argument_from(item, f"Each of the {what}") for item in given]


def _x(text: str) -> Argument:
    argument = argument_from(text, "x")
    return Coordinate(argument) if isinstance(argument, str) else argument


def _with_range(name: str) -> tuple[Argument, ...]:
    return Coordinate(name), Coordinate(name, 0), Coordinate(name, -1)


def _standard(form: str, x: str, **parameters: Any) -> Density:
    arguments = (argument_from(value, f"In {form}(), {name}") for name, value in parameters.items())
    return Standard((_x(x), *arguments), form)


@checked
def gaussian(mean: Any, sigma: Any, *, x: str = "x") -> Density:
    """Return a Gaussian peak.

    Args:
        mean: The position of the peak.
        sigma: Its standard deviation.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.gaussian(3.0, 1.0)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [14.2, 35.8, 35.8, 14.2]
    """
    return _standard("gaussian", x, mean=mean, sigma=sigma)


@checked
def bifurcated_gaussian(mean: Any, left: Any, right: Any, *, x: str = "x") -> Density:
    """Return a Gaussian peak with a different width on each side.

    Args:
        mean: The position of the peak.
        left: The standard deviation below it.
        right: The standard deviation above it.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.bifurcated_gaussian(3.0, 1.0, 0.5)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [18.7, 46.9, 32.8, 1.6]
    """
    return _standard("bifurcated_gaussian", x, mean=mean, left=left, right=right)


@checked
def crystal_ball(mean: Any, sigma: Any, alpha: Any, n: Any, *, x: str = "x") -> Density:
    """Return a Crystal Ball function: a Gaussian peak with a power-law tail on one side.

    Args:
        mean: The position of the peak.
        sigma: The width of the Gaussian.
        alpha: How many widths below the peak the tail starts. If negative, the tail is above the
            peak.
        n: The power of the tail.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.crystal_ball(3.0, 0.5, 1.0, 2.0)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [11.4, 44.4, 42.2, 2.0]
    """
    return _standard("crystal_ball", x, mean=mean, sigma=sigma, alpha=alpha, n=n)


@checked
def double_crystal_ball(
    mean: Any,
    sigma: Any,
    alpha_left: Any,
    n_left: Any,
    alpha_right: Any,
    n_right: Any,
    *,
    x: str = "x",
) -> Density:
    """Return a Gaussian peak with a power-law tail on each side.

    Args:
        mean: The position of the peak.
        sigma: The width of the Gaussian.
        alpha_left: How many widths below the peak the left tail starts.
        n_left: The power of the left tail.
        alpha_right: How many widths above the peak the right tail starts.
        n_right: The power of the right tail.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.double_crystal_ball(3.0, 0.5, 1.0, 2.0, 2.0, 3.0)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [11.3, 44.0, 41.8, 2.9]
    """
    return _standard(
        "double_crystal_ball",
        x,
        mean=mean,
        sigma=sigma,
        alpha_left=alpha_left,
        n_left=n_left,
        sigma_right=sigma,
        alpha_right=alpha_right,
        n_right=n_right,
    )


@checked
def breit_wigner(mean: Any, width: Any, *, x: str = "x") -> Density:
    """Return a non-relativistic Breit-Wigner peak, ``1 / ((x - mean)^2 + width^2 / 4)``.

    Args:
        mean: The position of the peak.
        width: Its full width at half the height.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.breit_wigner(3.0, 1.0)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [8.2, 41.8, 41.8, 8.2]
    """
    return _standard("breit_wigner", x, mean=mean, width=width)


@checked
def voigtian(mean: Any, width: Any, sigma: Any, *, x: str = "x") -> Density:
    """Return a Breit-Wigner peak that is convolved with a Gaussian resolution.

    Args:
        mean: The position of the peak.
        width: The full width of the Breit-Wigner.
        sigma: The standard deviation of the Gaussian.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.voigtian(3.0, 1.0, 0.5)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [11.5, 38.5, 38.5, 11.5]
    """
    return _standard("voigtian", x, mean=mean, width=width, sigma=sigma)


@checked
def landau(location: Any, scale: Any, *, x: str = "x") -> Density:
    """Return the Landau distribution, in the convention of ROOT's ``TMath::Landau``.

    Args:
        location: Nearly the position of the peak, which is at ``location - 0.2228 * scale``.
        scale: About a quarter of the full width at half the height.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.landau(2.0, 0.5)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [34.4, 36.4, 19.1, 10.1]
    """
    return _standard("landau", x, location=location, scale=scale)


@checked
def exponential(slope: Any, *, x: str = "x") -> Density:
    """Return ``exp(slope * x)``.

    Args:
        slope: Negative for a falling spectrum.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.exponential(-0.5)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [45.5, 27.6, 16.7, 10.2]
    """
    shape = _standard("exponential", x, slope=slope)
    if not isinstance(shape.arguments[0], Coordinate):
        return shape
    return Standard((*shape.arguments, Coordinate(x, 0)), "shifted_exponential")


@checked
def power_law(exponent: Any, *, x: str = "x") -> Density:
    """Return ``x ** exponent``, for a positive observable.

    Args:
        exponent: Negative for a falling spectrum.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.power_law(-2.0)
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [62.5, 20.8, 10.4, 6.2]
    """
    return _standard("power_law", x, exponent=exponent)


@checked
def polynomial(coefficients: Sequence[Any], *, x: str = "x") -> Density:
    """Return ``1 + c1 * x + c2 * x^2 + ...``.

    In a fit, `chebychev` and `bernstein` behave better, since their coefficients are less
    correlated.

    Args:
        coefficients: c1, c2 and so on. Without any, the shape is flat.
        x: The name of the observable, or a formula of it such as ``"log(x)"``.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.polynomial([-0.1])
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [30.4, 26.8, 23.2, 19.6]
    """
    return Standard((_x(x), 1.0, *arguments_from(coefficients, "coefficients")), "polynomial")


@checked
def chebychev(coefficients: Sequence[Any], *, x: str = "x") -> Density:
    """Return ``1 + c1 * T1(t) + c2 * T2(t) + ...``, with Chebychev polynomials of the first kind.

    t runs from -1 to 1 over the range of the observable.

    Args:
        coefficients: c1, c2 and so on.
        x: The name of the observable.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.chebychev([-0.5, 0.1])
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [36.0, 26.9, 20.5, 16.6]
    """
    return Standard((*_with_range(x), *arguments_from(coefficients, "coefficients")), "chebychev")


@checked
def bernstein(coefficients: Sequence[Any], *, x: str = "x") -> Density:
    """Return a sum of Bernstein polynomials over the range of the observable.

    It is positive if its coefficients are. The first coefficient is fixed at 1, since the shape is
    normalised.

    Args:
        coefficients: The further coefficients. Their number is the order of the polynomial.
        x: The name of the observable.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.bernstein([0.3, 0.2])
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [41.9, 28.1, 18.1, 11.9]
    """
    return Standard(
        (*_with_range(x), 1.0, *arguments_from(coefficients, "coefficients")), "bernstein"
    )
