"""Where the tests find recorded answers."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
CARDS = ROOT / "validation" / "cards"
ANALYSIS = ROOT / "tests" / "data" / "analysis"
