import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.inference.toys import _job
from tests.models import card, lognormal
from tests.reference import CARDS, ROOT


def run(path, n=1000, seed=1, model=None, **options):
    return stc.hypotest(model or lognormal(), method=stc.Toys(n, seed=seed, output=path, **options))


def test_a_run_is_extended_without_redrawing_its_full_chunks(tmp_path, monkeypatch):
    path, drawn, original = tmp_path / "a.toys", [], _job._draw
    run(path, 40_000)
    monkeypatch.setattr(_job, "_draw", lambda *a: drawn.append(a[2]) or original(*a))
    extended = run(path, 80_000, seed=None)
    assert drawn == [1, 2, 1, 2]
    assert extended.seed == 1
    assert np.array_equal(extended.toys.values, run(None, 80_000).toys.values)


def test_chunks_that_are_fitted_together_depend_on_neither_workers_nor_history(tmp_path):
    builder = stc.ModelBuilder().add_signal("s", [1, 2] * 24).add_background("b", [9, 0.4] * 24)
    builder.add_shape("n", process="b", up=[9, 0.9] * 24, down=[9, 0.1] * 24)
    model, path = builder.add_data([10, 1] * 24).build(), tmp_path / "a.toys"

    def values(n, **options):
        return stc.significance(model, method=stc.Toys(n, seed=1, **options)).toys.values

    job = _job.ToyJob(model, None, "frequentist", 1, _job.chunk_size(model._likelihood))
    assert [len(group) for group in job.groups(17_000)] == [1, 1, 1, 1, 4, 1]
    whole, part = values(17_000), values(12_000, output=path)
    assert part == pytest.approx(whole[:12_000], abs=1e-4)
    assert np.array_equal(values(17_000, output=path, workers=2), whole)


def test_separate_jobs_merge_into_one_p_value(tmp_path):
    jobs = [run(tmp_path / f"{seed}.toys", seed=seed) for seed in (1, 2)]
    assert stc.merge_toys([tmp_path / "1.toys", tmp_path / "2.toys"], tmp_path / "all.toys") == 4000
    merged = stc.hypotest(lognormal(), method=stc.Toys.from_files(tmp_path / "all.toys"))
    assert merged.clsb == pytest.approx((jobs[0].clsb + jobs[1].clsb) / 2)
    assert merged.settings["seeds"] == (1, 2)


def test_separate_searches_merge_into_one_limit(tmp_path):
    model, paths = card("hard/few_events"), [tmp_path / f"{seed}.toys" for seed in range(4)]
    jobs = [
        stc.upper_limit(model, method=stc.Toys(5000, seed=s, output=p)) for s, p in enumerate(paths)
    ]
    merged = stc.upper_limit(model, method=stc.Toys.from_files(paths))
    assert merged.observed == pytest.approx(0.9861554, abs=3 * merged.observed_error)
    assert merged.observed_error < min(job.observed_error for job in jobs)


def test_toys_that_do_not_belong_together_are_refused(tmp_path):
    a, b, c, out = (tmp_path / name for name in "abcd")
    run(a), run(b), run(c, seed=2, model=lognormal(n=111))
    before = a.read_bytes()
    for call, message in [
        (lambda: stc.merge_toys([a, b], out), "seed 1"),
        (lambda: stc.merge_toys([a, c], out), "another model"),
        (lambda: stc.merge_toys([b], a), "exists"),
        (lambda: stc.hypotest(lognormal(), method=stc.Toys.from_files([a, a])), "seed 1"),
        (lambda: stc.hypotest(lognormal(), 2, method=stc.Toys.from_files(a)), "they test 1"),
        (lambda: stc.significance(lognormal(), method=stc.Toys.from_files(a)), "statistic"),
        (lambda: run(a, seed=2), "seed 1"),
        (lambda: run(a, kind="hybrid"), "kind"),
    ]:
        with pytest.raises(stc.InputError, match=message):
            call()
    assert not out.exists()
    assert a.read_bytes() == before


def test_a_changed_statistic_is_noticed(tmp_path):
    toys = stc.Toys(50, seed=1, output=tmp_path / "a")
    stc.significance(lognormal(), method=toys, statistic=lambda data, mu: data.counts[0])
    with pytest.raises(stc.InputError, match="has changed"):
        stc.significance(lognormal(), method=toys, statistic=lambda data, mu: -data.counts[0])


def test_another_file_is_never_overwritten(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(stc.InputError, match="not a file of stc-hep toys"):
        run(tmp_path / "thesis.tex")
    assert (tmp_path / "thesis.tex").read_text() == "precious"


@pytest.fixture(scope="module")
def small_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("toys") / "small.toys"
    return run(path, 20).toys.values, path.read_bytes()


@given(st.floats(0, 1), st.none() | st.integers(0, 255))
def test_a_cut_or_damaged_file_gives_the_same_toys_or_an_error(tmp_path, small_file, where, byte):
    values, content = small_file
    at = int(where * (len(content) - 1))
    (tmp_path / "x").write_bytes(
        content[:at] + (b"" if byte is None else bytes([byte]) + content[at + 1 :])
    )
    try:
        resumed = run(tmp_path / "x", 20)
    except stc.InputError:
        assert byte is not None or at < content.index(b"\n")
    else:
        assert np.array_equal(resumed.toys.values, values)


def test_version_1_opens():
    toys = stc.Toys.from_files(ROOT / "tests/data/version_1.toys")
    result = stc.hypotest(card("hard/few_events"), method=toys)
    assert len(result.toys.values) == len(result.background_toys.values) == 200
    assert result.cls == pytest.approx(0.04744026, abs=3 * result.cls_error)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_command_resumes_to_the_numbers_of_an_unbroken_one(tmp_path, how):
    command = [sys.executable, "-m", "stc_hep", "hypotest", CARDS / "features/shape.txt"]
    command += ["--toys", "100000", "--seed", "5", "--json"]
    path = tmp_path / "run.toys"
    with subprocess.Popen(
        [*command, "--save-toys", path], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 50_000):
            time.sleep(0.005)
        process.send_signal(how)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode != 0
    kept = path.read_bytes()
    assert 50_000 < len(kept) < 1_600_000
    resumed = subprocess.check_output([*command, "--save-toys", path, "--workers", "2"])
    assert resumed == subprocess.check_output(command)
    assert path.read_bytes()[:50_000] == kept[:50_000]
