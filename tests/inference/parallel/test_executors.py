import json
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import stc_hep as stc
from stc_hep.cli import main
from tests.models import card, lognormal
from tests.reference import CARDS


@pytest.fixture
def client(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


def test_local_workers_give_the_numbers_of_one_process():
    model = card("features/autoMCStats_10")
    one, two = (stc.hypotest(model, method=stc.Toys(9000, seed=1, workers=n)) for n in (1, 2))
    assert np.array_equal(one.toys.values, two.toys.values)
    assert str(stc.impacts(card("features/shape"), workers=2)) == str(
        stc.impacts(card("features/shape"))
    )
    models, toys = {1: lognormal(), 2: lognormal(20)}, stc.Toys(1000, seed=1)
    assert str(stc.mass_scan(models, method=toys, workers=2)) == str(
        stc.mass_scan(models, method=toys)
    )


def test_dask_survives_the_death_of_a_worker(client, tmp_path, capsys):
    victim, marker = next(iter(client.run(os.getpid).values())), tmp_path / "killed"
    calls = tmp_path / "calls"

    def statistic(data, mu):
        if os.getpid() == victim:
            if calls.exists():
                marker.touch()
                os.kill(victim, signal.SIGKILL)
            calls.touch()
        return data.profile_ratio(mu, 0, mu)

    toys = stc.Toys(400_000, seed=1, client=client)
    remote = stc.hypotest(
        lognormal(), method=toys, statistic=stc.Statistic(statistic, vectorized=True)
    )
    local = stc.hypotest(lognormal(), method=stc.Toys(400_000, seed=1))
    assert marker.exists()
    assert np.array_equal(remote.toys.values, local.toys.values)
    assert np.array_equal(remote.background_toys.values, local.background_toys.values)
    outputs = []
    for extra in ([], ["--scheduler", client.scheduler.address]):
        assert main(["impacts", str(CARDS / "features/shape.txt"), "--json", *extra]) == 0
        outputs.append(json.loads(capsys.readouterr().out))
    assert outputs[0] == outputs[1]


def test_a_script_without_a_main_guard_can_use_its_own_statistic(tmp_path):
    (tmp_path / "script.py").write_text(
        "import stc_hep as stc\n"
        "model = stc.ModelBuilder().add_signal('s', 3).add_background('b', 5).add_data(9).build()\n"
        "for n in (1, 2):\n"
        "    toys = stc.Toys(40_000, seed=1, workers=n)\n"
        "    result = stc.significance(model, method=toys, statistic=lambda d, mu: d.counts[0])\n"
        "    print(result.p_value)\n"
    )
    first, second = subprocess.check_output([sys.executable, tmp_path / "script.py"]).split()
    assert first == second
    assert float(first) == pytest.approx(0.0681, abs=0.004)


def test_a_statistic_that_cannot_travel_says_why():
    lock = threading.Lock()
    with pytest.raises(stc.InputError, match=r"cannot be sent to workers.*lock"):
        stc.significance(
            lognormal(), method=stc.Toys(10, workers=2), statistic=lambda d, mu: lock.locked()
        )
