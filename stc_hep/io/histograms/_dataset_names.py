"""Guessing from a dataset's name whether it is data, a signal, a total or another version."""

import re

_ERA = r"(Run|UL)[_-]?(20)?\d\d"
_CERTAIN_DATA = re.compile(r"(^|[/_])data(_?obs)?($|[/_0-9])|Run20\d\d[A-Z]", re.IGNORECASE)
_CMS_STREAMS = re.compile(
    r"(^|[^a-z])(hist|h)?((Single|Double)_?(Muon|Mu|Electron|Ele|EG|Photon)|MuonEG|MuEG|EGamma|"
    r"JetHT|JetMET|HTMHT|ZeroBias|BTagCSV|BTagMu|MuOnia|Charmonium|NoBPTX|DisplacedJet|"
    r"Parking[a-z]+|ScoutingPF[a-z]*|ScoutingCalo[a-z]*)(?![a-z])",
    re.IGNORECASE,
)
"""Matches the names of CMS's primary datasets, which hold recorded data."""

_DATA_WORDS = re.compile(
    r"(^| )(h|hist|all|real|pseudo|toy|obs)?data(obs|all|hist|run|[a-m])?( |$)"
    r"|(^| )(obs|observed|observation|asimov|physics main|all ?year|period ?[a-z])( |$)"
)
# These words can name a stream of recorded data, but also a background, such as fake taus.
_PERHAPS_DATA = re.compile(
    rf"(^|/)(MET|Muons?|Mu|Electrons?|Ele|Tau|Photon|Jets?|HT)([0-9_-]|Run|$)|{_ERA}"
    r"|(^|[/_-])(Run|Era)[_-]?[A-J23]($|[/_-])|20[12]\d_?[A-J]($|[/_-]|v\d)",
    re.IGNORECASE,
)
_ESTIMATES = re.compile(r"driven|fake|non_?prompt|mis_?id|qcd|flip|embed|estimate", re.IGNORECASE)
_SIMULATIONS = re.compile(r"pythia|herwig|powheg|madgraph|amcatnlo|sherpa|SIM$", re.IGNORECASE)
_TOTALS = re.compile(
    r"(^| )(total|tot|sum|stack|all|allmc|allbkg|totalbkg|totalmc|totbkg|summc|sumbkg)( |$)"
)
_VERSIONS = re.compile(
    r"[_.-]+(nominal|nom|central|pdf|scale|mu_?[rf]|alt|syst|var|herwig|pythia|sherpa|hdamp|isr|"
    r"fsr|rebin(ned)?|copy|clone|norm(ali[sz]ed)?|scaled|raw|unweighted)(?![a-z])",
    re.IGNORECASE,
)


def words(name: str) -> str:
    """Split a name into lower-case words: ``"h_obsData2018"`` gives ``"h obs data 2018"``."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)).lower()


def _leaf(name: str) -> str:
    """Return a name without its folders. A CMS dataset path starts with a slash, and is kept."""
    return name if name.startswith("/") else name.rpartition("/")[2]


def is_called_data(name: str) -> bool:
    """Return whether a name leaves no doubt that it stands for recorded data."""
    return _CERTAIN_DATA.search(name) is not None and not _is_prediction(_leaf(name))


def looks_like_data(name: str) -> bool:
    """Return whether a name is typical of recorded data, such as ``SingleMuon`` or ``obs``."""
    leaf = _leaf(name)
    usual = _CMS_STREAMS.search(leaf) or _DATA_WORDS.search(words(leaf))
    return is_called_data(name) or (usual is not None and not _is_prediction(leaf))


def may_be_data(name: str) -> bool:
    """Return whether a name could stand for either data or a background, as ``Tau`` can."""
    return _PERHAPS_DATA.search(_leaf(name)) is not None and not _is_prediction(_leaf(name))


def _is_prediction(name: str) -> bool:
    """Return whether a name mentions a background estimate or an event generator."""
    return bool(_ESTIMATES.search(name) or _SIMULATIONS.search(name))


def looks_like_total(name: str) -> bool:
    """Return whether a name is typical of a sum of processes, such as ``total_background``."""
    leaf = words(_leaf(name))
    about = re.sub(r"\b(h|hist|of|backgrounds?|bkgs?|bg|mc|sm|procs|sig|signal|pred)\b", "", leaf)
    return _TOTALS.fullmatch(about.strip()) is not None


def looks_like_signal(name: str, signal: str) -> bool:
    """Return whether a name starts with "sig(nal)", or differs from ``signal`` only in numbers."""
    if re.search(r"^(h |hist )?(sig|signal)( |$)", words(_leaf(name))):
        return True
    own, other = (re.sub(r"\d+([p.]\d+)?", "#", _leaf(text)) for text in (name, signal))
    return own == other and own != "#" and _leaf(name) != _leaf(signal)


def is_version_of(name: str, other: str) -> bool:
    """Return whether ``name`` is ``other`` with an ending such as ``_herwig`` or ``_pdf12``."""
    return name.startswith(other) and _VERSIONS.match(name, len(other)) is not None
