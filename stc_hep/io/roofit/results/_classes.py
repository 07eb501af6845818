"""The streamer infos of the RooFit classes that we write.

The versions are those of ROOT 6.12. Later releases of ROOT convert them when they read.
Each class has ROOT's checksum of its members, by which ROOT recognises a layout that it knows.
"""

import functools
import struct

from stc_hep.io.root import Element, Streamer, streamer, string

_CLASSES: dict[str, tuple[int, int, str]] = {
    "RooPrintable": (1, 24156101, ""),
    "RooDirItem": (1, 2672782, ""),
    "RooAbsLValue": (1, 24019409, ""),
    "RooLinkedList": (3, 779043355, "TObject; int _hashThresh _size; TString _name"),
    "RooRefCountList": (1, 1442945114, "RooLinkedList"),
    "RooAbsCollection": (
        2,
        2076522912,
        "TObject; RooPrintable; RooLinkedList _list; bool _ownCont; TString _name; bool _allRRV",
    ),
    "RooArgSet": (1, 3596855940, "RooAbsCollection"),
    "RooArgList": (1, 2683316160, "RooAbsCollection"),
    "RooAbsArg": (
        6,
        3846078141,
        "TNamed; RooPrintable; RooRefCountList _serverList _clientList _clientListShape"
        " _clientListValue; RooRefArray _proxyList; deque<RooAbsCache*> _cacheList; set<string>"
        " _boolAttrib; map<string,string> _stringAttrib; bool _valueDirty _shapeDirty;"
        " RooAbsArg::OperMode _operMode; bool _fast; RooExpensiveObjectCache* _eocache",
    ),
    "RooAbsReal": (
        2,
        3825164854,
        "RooAbsArg; double _plotMin _plotMax; int _plotBins; double _value; TString _unit _label;"
        " bool _forceNumInt; RooNumIntConfig* _specIntegratorConfig",
    ),
    "RooAbsRealLValue": (1, 3953128967, "RooAbsReal; RooAbsLValue"),
    "RooAbsBinning": (2, 1961555016, "TNamed; RooPrintable"),
    "RooUniformBinning": (
        1,
        3813012802,
        "RooAbsBinning; double _xlo _xhi; int _nbins; double _binw",
    ),
    "RooRangeBinning": (1, 2262497822, "RooAbsBinning; double _range[2]"),
    "TUUID": (
        1,
        3528368475,
        "unsigned_int fTimeLow; unsigned_short fTimeMid fTimeHiAndVersion;"
        " unsigned_char fClockSeqHiAndReserved fClockSeqLow fNode[6]",
    ),
    "RooSharedProperties": (1, 3210734585, "TObject; TUUID _uuid"),
    "RooRealVarSharedProperties": (1, 3184254454, "RooSharedProperties; RooLinkedList _altBinning"),
    "TMatrixTBase<double>": (
        5,
        2333786657,
        "TObject; int fNrows fNcols fRowLwb fColLwb fNelems fNrowIndex; double fTol",
    ),
    "TVectorT<double>": (4, 1779256495, "TObject; counter fNrows; int fRowLwb; double* fElements"),
    "RooFitResult": (
        5,
        1386201551,
        "TNamed; RooPrintable; RooDirItem; int _status _covQual _numBadNLL; double _minNLL _edm;"
        " RooArgList* _constPars _initPars _finalPars; TMatrixTSym<double>* _CM _VM;"
        " TVectorT<double>* _GC; vector<pair<string,int>_> _statusHistory",
    ),
}
"""The version, checksum, bases and members of each class. In a type, ``_`` stands for a space."""

_FROM_UPROOT = {"TObject": (1, 2417737773, 66), "TNamed": (1, 3753331260, 67)}
"""The version, checksum and code of the bases whose streamer infos uproot has."""

_NUMBERS = {
    "int": (3, 4),
    "RooAbsArg::OperMode": (3, 4),
    "counter": (6, 4),
    "double": (8, 8),
    "unsigned char": (11, 1),
    "unsigned short": (12, 2),
    "unsigned int": (13, 4),
    "bool": (18, 1),
}
"""ROOT's code for each type of number, and its size."""

_CONTAINERS = {"vector": (1, 61), "deque": (3, 63), "map": (4, 61), "set": (6, 61)}
"""ROOT's codes for each kind of container, and for the items that ours hold."""


def version_of(kind: str) -> int:
    """Return the version in which we write a class."""
    return _CLASSES[kind][0]


@functools.cache
def streamers() -> tuple[Streamer, ...]:
    """Return the streamer infos of all the classes."""
    import uproot

    found = [s for s in uproot.models.TH.Model_TH1D_v3.class_rawstreamers if s[2] in _FROM_UPROOT]
    for kind, (version, checksum, text) in _CLASSES.items():
        elements = []
        for first, *names in map(str.split, filter(None, text.split(";"))):
            elements += [_member(first.replace("_", " "), n, kind) for n in names] or [_base(first)]
        found.append(streamer(kind, version, checksum, elements))
    return tuple(found)


def _base(name: str) -> Element:
    version, checksum, code = _FROM_UPROOT.get(name) or (*_CLASSES[name][:2], 0)
    return Element("Base", name, code, 0, "BASE", struct.pack(">i", version), (0, checksum))


def _member(kind: str, name: str, owner: str) -> Element:
    if kind in _NUMBERS:
        (code, size), (name, _, rest) = _NUMBERS[kind], name.partition("[")
        length, kind = int(rest[:-1] or 0), kind.replace("counter", "int")
        code, size = (code + 20, size * length) if length else (code, size)
        return Element("BasicType", name, code, size, kind, b"", (length, 0))
    if kind == "double*":
        counter = struct.pack(">i", version_of(owner)) + string("fNrows") + string(owner)
        return Element("BasicPointer", name, 48, 8, kind, counter)
    if codes := _CONTAINERS.get(kind.partition("<")[0]):
        return Element("STL", name, 500, 0, kind, struct.pack(">2i", *codes))
    if kind.endswith("*"):
        return Element("ObjectPointer", name, 64, 8, kind)
    element, code = {"TString": ("String", 65), "TUUID": ("ObjectAny", 62)}.get(
        kind, ("Object", 61)
    )
    return Element(element, name, code, 0, kind)
