import pytest
import uproot

from stc_hep.cli.combine import main
from tests.cards import write_card
from tests.reference import CARDS

CARD = CARDS / "features" / "param.txt"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs in an empty folder. Returns the printed text, and the tree of the newest file."""
    monkeypatch.chdir(tmp_path)

    def run(flags, card=CARD):
        if isinstance(card, str):
            card = write_card(tmp_path, card)
        for old in tmp_path.glob("higgsCombineTest*.root"):
            old.unlink()
        status = main([str(card), *flags.split()])
        out, run.errors = capsys.readouterr()
        assert status == 0, run.errors
        run.files = [path.name for path in tmp_path.glob("higgsCombineTest*.root")]
        if not run.files:
            return out, None
        with uproot.open(run.files[0]) as file:
            assert file.classname_of("limit") == "TTree"
            return out, file["limit"].arrays(library="np")

    return run
