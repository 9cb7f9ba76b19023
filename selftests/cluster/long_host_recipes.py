# SPDX-License-Identifier: GPL-2.0
"""The recipes for a virtual machine and a container, under systemd and on reserved iSCSI disks."""

import ktap
from replicas import complaints
from vm.drbd import create_resource
from vm.guest import wait_for
from vm.hosts import BRIDGE, PATIENCE, PREPARE_LIBVIRT, Wire, block, domain, write
from vm.ledger import Ledger
from vm.servers import CLIENT, DISKS, MODULES, SERVERS, Servers, blocks, other

PAGE = "vms-and-containers.md"
copies = {name: Ledger() for name in SERVERS}


class WithOwnDisks(Servers):
    def make_guest(self, name):
        if name in SERVERS:
            return self.make_server(name, [copies[name].path])
        return super().make_guest(name)


servers = WithOwnDisks("hosts", [*MODULES, "bridge", "tun", "overlay", "drbd"])
wire = Wire(servers.switch)
# The VM has a VLAN of its own.
NETWORK = f"ip link add link eth0 name vms up type vlan id 3; {BRIDGE.format(port='vms')}"
NGINX = ("tar -C / -c --dereference bin/busybox | {engine} import -c "
         """'CMD ["/bin/busybox", "httpd", "-f", "-h", "/usr/share/nginx/html"]' - nginx""")
# The servers' root is an overlay, which cannot carry another.
PODMAN_STORE = """[storage]
driver = "vfs"
runroot = "/run/containers/storage"
graphroot = "/var/lib/containers/storage"
"""


def serve(service, script):
    for name, state in zip(SERVERS, ("running", "waiting")):
        servers[name].run(f"set -e\n{script}\nsync", 600)
        servers.wait(name, service, state)


def has_page():
    wait_for("the page", limit=PATIENCE, probe=lambda: servers[CLIENT].attempt(
        "timeout 20 busybox wget -qO- http://198.51.100.101/")[1] == "shared\n")


def test_the_vm_moves_when_its_host_shuts_down():
    """libvirt-guests is off, so only klease keeps systemd from killing QEMU at once."""
    servers.on_both(f"""{NETWORK}; {PREPARE_LIBVIRT}; cp -r {servers.dir}/installed/etc /
        systemctl enable --now libvirtd""")
    point, enable = blocks(PAGE, "A virtual machine")
    servers["n1"].run(f"""set -e; {write("/run/guest.xml", domain("guest", block(DISKS[0])))}
        virsh define /run/guest.xml\n{point}""", 600)
    xml = servers["n1"].run("cat /etc/klease/guest.xml")
    servers["n2"].run(write("/etc/klease/guest.xml", xml))
    serve("guest", enable)
    wire.hear("n1")
    assert "0x6b6" in servers["n1"].run(f"sg_persist -r {DISKS[0]}")

    servers["n1"].run("virsh define /etc/klease/guest.xml && virsh autostart guest", 600)
    servers.reboot("n1")
    wire.hear("n2")
    assert wire.speakers() == ["n1", "n2"]
    assert [frame for frame in wire.frames if frame.host == "n1"][-1].last
    servers.wait("n1", "guest", "waiting")
    wait_for("the autostart to be refused", limit=PATIENCE, probe=lambda: "guest is a service"
             in servers["n1"].run("journalctl -b -u libvirtd", 600))
    servers["n1"].run("systemctl disable --now klease@guest", 600)
    servers["n2"].run("systemctl disable --now klease@guest", 600)
    assert wire.speakers() == ["n1", "n2"]


def test_a_vm_on_drbd_keeps_every_write_through_a_partition():
    old = create_resource(servers)
    wire.frames.clear()
    servers.on_both(f"""ip link show br0 || {{ {NETWORK}; }}
        {write("/etc/klease/db.xml", domain("db", block("/dev/mapper/klease-db")))}
        echo 'vm = /etc/klease/db.xml' >>/etc/klease/services/db.conf; klease reload db""")
    wire.hear(old, 20)
    servers.wait(other(old), "db", "waiting")
    servers.switch.isolate(old)
    wire.hear(other(old), 20)
    assert wire.speakers() == [old, other(old)]
    first, _ = copies[other(old)].runs()
    assert len(first) > max(frame.number for frame in wire.frames if frame.host == old)

    servers.switch.heal()
    servers.wait(old, "db", "waiting")
    servers[CLIENT].run("klease stop db", 600)
    assert copies["n1"].records() == copies["n2"].records() and not copies[old].violations()
    servers.on_both("systemctl disable --now klease@db; drbdadm down r0")


def test_docker_serves_the_page():
    register, enable, _ = blocks(PAGE, "A container")
    servers["n1"].run(f"""set -e; mkdir /run/www; echo shared >/run/www/index.html
        mkfs.ext4 -q -d /run/www {DISKS[1]} 32M""", 600)
    servers.on_both(f"""echo 'g docker' | systemd-sysusers - 2>&1; mkdir -p /etc/docker
        echo 'DOCKER_OPTS="--bridge=none --iptables=false -s vfs"' >/etc/default/docker
        systemctl enable --now docker; {NGINX.format(engine="docker")}\n{register}""")
    serve("www", enable)
    has_page()


def test_the_container_moves_after_a_power_cut():
    servers["n1"].run("docker update --restart always www; systemctl disable klease@www; sync", 600)
    servers["n1"].power_off()
    servers.wait("n2", "www", "running")
    has_page()


def test_podman_serves_the_page():
    servers["n2"].run(f"""set -e; systemctl stop klease@www
        {write("/etc/containers/storage.conf", PODMAN_STORE)}; {NGINX.format(engine="podman")}
        {blocks(PAGE, "A container")[2]}
        sed -i 's/^container.*/& engine=podman/' /etc/klease/services/www.conf
        systemctl start klease@www""", 600)
    servers.wait("n2", "www", "running")
    has_page()


def test_a_restart_policy_is_refused_at_boot():
    servers.boot("n1")
    assert not servers["n1"].run("docker ps -q", 600)
    assert "the container is a service" in servers["n1"].run("journalctl -b -u docker", 600)


def test_no_kernel_complained():
    assert not (found := "".join(map(complaints, servers.guests.values()))), found


with servers:
    servers.start()
    ktap.main(globals())
