"""The streamer infos of the RooFit classes that we write.

The versions are those of ROOT 6.12. Later releases of ROOT convert them when they read.
Each class has ROOT's checksum of its members, by which ROOT recognises a layout that it knows.
"""

import functools

from stc_hep.io.root import Streamer, described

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
    "TVectorT<double>": (
        4,
        1779256495,
        "TObject; counter fNrows; int fRowLwb; double* fElements[fNrows]",
    ),
    "RooFitResult": (
        5,
        1386201551,
        "TNamed; RooPrintable; RooDirItem; int _status _covQual _numBadNLL; double _minNLL _edm;"
        " RooArgList* _constPars _initPars _finalPars; TMatrixTSym<double>* _CM _VM;"
        " TVectorT<double>* _GC; vector<pair<string,int>_> _statusHistory",
    ),
}
"""The classes, as `described` takes them."""


def version_of(kind: str) -> int:
    """Return the version in which we write a class."""
    return _CLASSES[kind][0]


@functools.cache
def streamers() -> tuple[Streamer, ...]:
    """Return the streamer infos of all the classes."""
    return described(_CLASSES)
