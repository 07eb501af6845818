from ._findings import Finding as Finding
from ._hepdata import write_hepdata as write_hepdata
from ._report import Report as Report
from ._report import write_report as write_report
