"""What all results share: they are immutable, print themselves and can be saved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

from stc_hep._version import __version__
from stc_hep.common import Printable, Table, checked

from . import _export

_T = TypeVar("_T")

RECORDS: dict[str, type[Any]] = {}
"""The classes that a saved result may hold, by name."""


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def record(cls: type[_T]) -> type[_T]:
    """Turn a class into a frozen, keyword-only dataclass, and register it so it can be saved."""
    made = dataclass(frozen=True, kw_only=True, eq=False, repr=not issubclass(cls, Printable))(cls)
    RECORDS[cls.__name__] = made
    return made


@record
class Result(Printable):
    """The base class of all results, which records how a number was obtained.

    A result is immutable, prints as a table, and can be saved with `save_result`. `to_latex`,
    `to_markdown` and `to_csv` give its table with numbers rounded by the Particle Data Group's
    rule: an error keeps one or two digits, and its value ends at the same place.

    Attributes:
        method: The method, such as ``"asymptotic"``, ``"frequentist toys"`` or ``"hybrid toys"``.
        data: ``"observed"``, or a description of the pseudo-data that stood in for the data.
        model_hash: The ``digest`` of the model, which identifies it together with its data.
        settings: The options of the calculation, such as the statistic and the number of toys.
        seed: The seed of the toys, whether it was given or drawn. It is None if none were drawn.
        version: The version of stc-hep that made the result.
        warnings: Anything that you should know before you use the numbers.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(130).build()
        >>> result = stc.significance(model)
        >>> result.method, result.data, result.settings["statistic"], result.warnings
        ('asymptotic', 'observed', 'q0', ())
        >>> result.model_hash == model.digest
        True
    """

    method: str
    data: str
    model_hash: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int | None = None
    version: str = __version__
    warnings: tuple[str, ...] = ()

    def _describe(self) -> list[Table]:
        """Return the tables that show the numbers of this kind of result."""
        raise NotImplementedError

    def _published(self) -> list[Table]:
        """Return the tables for a paper, in which a value and its errors share one cell."""
        return self._describe()

    @checked
    def to_latex(self, names: Mapping[str, str] | None = None) -> str:
        r"""Return the result's tables as LaTeX ``tabular`` environments, which need no package.

        Titles and warnings become comments. A table that would not fit on a page is split.

        Args:
            names: The text to show for some processes, channels or parameters, in which ``$...$``
                is math. All other text is escaped.

        Returns:
            The text, which ``\input`` can take.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("t_tbar", 100)
            >>> result = stc.yields(builder.add_normal("lumi", 0.02).build())
            >>> print(result.to_latex({"sig": "$Z'$"}))
            % Yields (prefit, mu = 1)
            \begin{tabular}{lr}
              \hline
              process & main \\
              \hline
              $Z'$ & $30.0 \pm 0.6$ \\
              t\_tbar & $100.0 \pm 2.0$ \\
              total & $130.0 \pm 2.6$ \\
              \hline
            \end{tabular}
            ...
        """
        return _export.to_latex([*self._published(), *self._notes()], names)

    @checked
    def to_markdown(self, names: Mapping[str, str] | None = None) -> str:
        """Return the result's tables as Markdown, followed by its warnings.

        Args:
            names: The text to show for some processes, channels or parameters, as in `to_latex`.

        Returns:
            The text.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
            >>> print(stc.significance(builder.add_data(130).build()).to_markdown())
            **Significance**
            <BLANKLINE>
            |  | value |
            |---|--:|
            | Z | 2.87 |
            | p-value | 0.00208 |
            ...
        """
        return _export.to_markdown([*self._published(), *self._notes()], names)

    @checked
    def to_csv(self, names: Mapping[str, str] | None = None) -> str:
        """Return the result's tables as comma-separated values, with errors in their own columns.

        A name that a spreadsheet would take for a formula gets an apostrophe before it. If there
        are several tables, each follows a row with its title.

        Args:
            names: The text to show for some processes, channels or parameters.

        Returns:
            The text.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("=bkg", 100)
            >>> print(stc.yields(builder.add_normal("lumi", 0.02).build()).to_csv())
            process,main,main error
            sig,30.0,0.6
            '=bkg,100.0,2.0
            total,130.0,2.6
        """
        return _export.to_csv(self._published(), names)

    def _tables(self) -> list[Table]:
        return [*self._describe(), *self._notes()]

    def _notes(self) -> list[Table]:
        details = [self.method, f"data: {self.data}"]
        details += [f"{key}: {self.settings[key]}" for key in _SHOWN if key in self.settings]
        if self.seed is not None:
            details.append(f"seed: {self.seed}")
        notes = [Table(f"Warning: {text.rstrip()}") for text in self.warnings]
        return [Table(f"({'; '.join(details)})"), *notes]


_SHOWN = ("statistic", "prior", "toys")
"""The settings that are printed below a result."""


def tables_of(result: Result) -> list[Table]:
    """Return the tables of a result that are meant for publication, without its notes."""
    return result._published()  # noqa: SLF001


def interval_text(interval: tuple[float, float], digits: int = 5) -> str:
    """Format an interval in brackets, which are round at an infinite end: ``[0.2, inf)``."""
    low, high = interval
    left, right = "(" if math.isinf(low) else "[", ")" if math.isinf(high) else "]"
    return f"{left}{low:.{digits}g}, {high:.{digits}g}{right}"
