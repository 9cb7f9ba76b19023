# SPDX-License-Identifier: GPL-2.0
"""
A rolling upgrade from the modules and tools of an earlier commit. That is
KLEASE_FORMER, or else that of release 0.2.1.
"""

import os
import shlex
import tempfile
from pathlib import Path

import ktap
from vm.cluster import Cluster
from vm.image import BUILD, TOP, Image, output
from vm.observer import Observer

REVISION = os.environ.get("KLEASE_FORMER", "7a556dc")
directory = tempfile.TemporaryDirectory(dir=BUILD)
FORMER = Path(directory.name)

cluster = Cluster(Image("6.1"), settings="max-ttl = 3s", watched=False)
observer, NAMES = Observer(), cluster.names


def upgrade(name):
    """A lease of another node outlasts it."""
    keeper = cluster[next(other for other in NAMES if other != name)]
    keeper.run("klease acquire kept --ttl 3s")
    observer.detach(cluster[name])
    cluster[name].run(f"""set -e
        {FORMER}/build/bin/klease down; rmmod klease; load-module klease; klease up""")
    observer.attach(cluster[name])
    cluster.wait_ready(*NAMES)
    keeper.run("klease check kept && klease release kept")


def write_config(name, voters):
    cluster[name].run(f"echo {shlex.quote(cluster.config(voters))} >/etc/klease/klease.conf")


def reload(name, voters):
    write_config(name, voters)
    cluster[name].run("klease reload")


def test_the_former_release_starts():
    output("sh", "-c", 'git -C "$0" archive "$1" | tar -xC "$2"', TOP, REVISION, FORMER)
    output("make", "-s", "-j2", "-C", FORMER, f"KDIR={cluster.image.dir}/build")
    module, = FORMER.glob("build/modules/*/kmod/klease.ko")
    cluster.boot(*NAMES)
    for name in NAMES:
        cluster[name].run(f"rmmod klease && insmod {module} && {FORMER}/build/bin/klease up")
        observer.attach(cluster[name])
    cluster.wait_ready(*NAMES)


def test_one_node_is_upgraded():
    upgrade("n3")
    observer.each_takes_over_from_each(cluster)


def test_a_revocation_says_that_the_voters_are_too_old():
    cluster["n1"].run("klease acquire doomed --ttl 3s")
    status, text = cluster["n3"].attempt("klease revoke doomed")
    assert status == 69 and "too old" in text, text
    assert "too old" in cluster["n2"].attempt("klease revoke doomed")[1]
    cluster["n1"].run("sleep 4; klease check doomed && klease release doomed")


def test_a_change_of_voters_waits_for_the_upgrade():
    cluster["n3"].run("klease acquire kept --ttl 3s")
    reload("n3", ["n2", "n3"])
    assert "not yet on the new voters" in cluster["n3"].run("sleep 4; klease status")
    assert (cluster.status("n3")["membership"], cluster.status("n3")["voters"]) == (1, 3)
    reload("n3", NAMES)
    cluster["n3"].run("klease check kept && klease release kept")


def test_new_tools_keep_the_former_module_to_its_voters():
    cluster["n2"].run("klease reload && klease down && klease up")
    cluster.wait_ready(*NAMES)
    write_config("n2", ["n2", "n3"])
    assert "too old" in cluster["n2"].attempt("klease reload")[1]
    write_config("n2", NAMES)


def test_two_are():
    upgrade("n2")
    observer.each_takes_over_from_each(cluster)


def test_two_can_revoke_the_lease_of_the_third():
    cluster["n1"].run("klease acquire doomed --ttl 3s")
    cluster["n3"].run("klease revoke doomed")
    assert cluster["n1"].attempt("klease check doomed")[0] == 1


def test_all_are_and_the_former_tools_still_work():
    upgrade("n1")
    for command in ("run y true", "status", "list"):
        cluster["n1"].run(f"{FORMER}/build/bin/klease {command}")
    assert not any(cluster[name].splats() for name in NAMES)


def test_the_voters_then_change():
    cluster["n3"].run("klease acquire kept --ttl 3s")
    for name in ("n2", "n3"):
        assert "voters" not in cluster[name].run("ls /var/lib/klease")
        reload(name, ["n2", "n3"])
    cluster["n3"].run("klease reload --wait=60s && klease check kept")
    assert cluster.status("n3")["membership"] == 2


with cluster:
    ktap.main(globals())
