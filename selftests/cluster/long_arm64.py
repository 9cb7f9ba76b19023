# SPDX-License-Identifier: GPL-2.0
"""An emulated arm64 machine, in a cluster with two of x86-64."""

import ktap
from vm.cluster import Cluster, mac
from vm.guest import Guest
from vm.image import LOAD_ALL, Image
from vm.observer import Observer

ARM = "n1"


class MixedCluster(Cluster):
    def make_guest(self, name):
        return Guest(name, arm64 if name == ARM else self.image, cable=self.switch.plug(name),
                     mac=mac(name), cpus=2 if name == ARM else 1)


arm64 = Image("arm64")
cluster = MixedCluster(Image("stock"), settings="max-ttl = 2s", watched=False)
observer, NAMES = Observer(), cluster.names


def test_they_form_one_cluster():
    cluster.boot(*NAMES)
    assert [cluster[name].run("uname -m") for name in NAMES] == ["aarch64", "x86_64", "x86_64"]
    cluster.up(*NAMES)
    for name in NAMES:
        observer.attach(cluster[name])


def test_each_takes_over_from_each():
    observer.each_takes_over_from_each(cluster)


def test_the_device_on_arm64():
    output = cluster[ARM].run("test-device", limit=300)
    assert "# Totals: pass:" in output and "fail:0 xfail:0 xpass:0 skip:0" in output, output


def test_the_gates_on_arm64():
    guest, write = cluster[ARM], "dd if=/dev/zero of=/dev/mapper/gate oflag=direct count=1"
    send = "echo >/dev/udp/192.0.2.2/9"
    guest.run(f"""set -e; {LOAD_ALL}; modprobe brd rd_nr=1
        klease acquire gated --ttl 2s
        klease fence disk gated /dev/ram0 --name gate --no-reserve
        klease fence ip gated 192.0.2.100/24 --dev eth0
        ip route add 192.0.2.2 dev eth0 src 192.0.2.100
        {write}; {send}
        klease release gated""", limit=300)
    assert "Input/output error" in guest.attempt(write)[1]
    assert "not permitted" in guest.attempt(send)[1]


def test_no_kernel_complained():
    for name in NAMES:
        assert not cluster[name].splats()


with cluster:
    ktap.main(globals())
