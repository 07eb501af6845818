from ._main import main as main
from ._stand_ins import STAND_INS as STAND_INS
from ._stand_ins import run_stand_in as run_stand_in
from ._stand_ins import write_stand_ins as write_stand_ins
