# SPDX-License-Identifier: GPL-2.0
"""The drbd step, without systemd. long_drbd_recipe.py has the same faults with PostgreSQL."""

import contextlib
import tempfile
import threading
from pathlib import Path

import ktap
from replicas import DRBD_PORT, FAULTS, Replicas, complaints
from vm.cluster import Cluster, address, mac
from vm.drbd import BACKING, data_image, map_backing
from vm.guest import Guest, wait_for
from vm.image import BUILD, TOP, Image, get_programs, make_disk
from vm.servers import SERVERS

TTL = 5
HANDLER = "/usr/libexec/klease/drbd-fence-peer"
FILE = "/etc/klease/services/db.conf"
SAFE = f"disk {{ fencing resource-and-stonith; }} handlers {{ fence-peer {HANDLER}; }}"
RESOURCE = f"""global {{ usage-count no; }}
resource r0 {{
    {SAFE}
    net {{ protocol C; timeout 50; ping-int 6; ping-timeout 40; connect-int 6; }}
    volume 0 {{ device /dev/drbd0; disk {BACKING}; meta-disk internal; }}
    volume 1 {{ device /dev/drbd1; disk /dev/vdc; meta-disk internal; }}
    on n1 {{ address {address("n1")}:{DRBD_PORT}; }}
    on n2 {{ address {address("n2")}:{DRBD_PORT}; }}
}}"""
BARE = f"[service]\nttl = {TTL}s\ncheck-timeout = 30s\n[steps]\ndrbd = r0"
WRITE = ("while echo $KLEASE_TOKEN-$((i += 1)) >>/mnt/log && sync /mnt/log; do "
         "echo $KLEASE_TOKEN-$i >/dev/port-probe; sleep 0.5; done")
SERVICE = f"{BARE}\nmount = /dev/drbd0 /mnt\ncommand = {WRITE}"


class Pair(Cluster):
    """Each guest has a disk for its state, and each server two more. It is the client too."""

    def __init__(self):
        super().__init__(Image("stock"), settings=f"max-ttl = {TTL}s", watched=False)
        self._directory = tempfile.TemporaryDirectory(dir=BUILD)
        self.dir, self._programs = Path(self._directory.name), get_programs("servers")
        self.service, self._acknowledged = BARE, set()
        for name in self.names:
            make_disk(self.dir / name, 64 << 20)

    def make_guest(self, name):
        volumes = [data_image(self.dir, name + suffix, 24 << 20) for suffix in ("", ".second")]
        return Guest(name, self.image, cable=self.switch.plug(name), mac=mac(name),
                     disks=[self.dir / name, *volumes])

    def _set_up(self, name):
        super()._set_up(name)
        guest = self[name]
        guest.run("set -e; modprobe -a crc32c_generic ext4; mkdir -p /var/lib/klease; "
                  "mount /dev/vda /var/lib/klease", 600)
        if name in SERVERS:
            guest.run(f"""set -e; {self._programs}; load-module dm-klease; modprobe drbd
                mkdir -p /run/lock /var/lib/drbd /etc/klease/services /run/top/libexec/klease
                sed s,@BINDIR@,/run/klease/bin, {TOP}/userspace/dist/drbd-fence-peer >/run/handler
                install /run/handler /run/top/libexec/klease/drbd-fence-peer
                mount --bind /run/top/libexec /usr/libexec
                echo '{RESOURCE}' >/etc/drbd.conf; echo '{self.service}' >{FILE}
                {map_backing()}
                [ -e /var/lib/klease/log ] || drbdadm create-md r0 </dev/null
                klease up""", 600)
            self.serve(name)
            threading.Thread(target=self._listen, args=[guest], daemon=True).start()
        else:
            guest.spawn("exec klease-witness --state-dir /var/lib/klease")
        guest.spawn(f"exec klease-log serve --data-dir /var/lib/klease/log --ttl {TTL}s")

    def serve(self, name):
        """As systemd would, it starts a supervisor again that was killed."""
        self[name].spawn("until klease serve db; do sleep 1; done")

    def _listen(self, guest):
        with contextlib.suppress(ConnectionResetError):
            for line in guest.ports["probe"].makefile("r"):
                self._acknowledged |= {line[:-1]} if line.endswith("\n") else set()

    def acknowledged(self):
        return set(self._acknowledged)

    def stored(self, name):
        return set(self[name].run("cat /mnt/log").split())

    def journals(self):
        return "\n".join(f"{name}:\n" + self[name].run(
            "tail -n 25 /run/spawned; cat /proc/drbd; dmesg | tail -n 30", 300)
            for name in SERVERS if self[name].alive)

    def install(self, service):
        self.service = service
        for name in SERVERS:
            self[name].run(f"echo '{service}' >{FILE} && klease reload", 300)


cluster = Pair()
db = Replicas(cluster, cluster, "/mnt")


def test_the_first_start_needs_both_copies():
    for name in SERVERS:
        db.until(name, "the connection", lambda now: "has not been resynced" in now.get("why", ""))
    cluster["n1"].run("drbdadm new-current-uuid --clear-bitmap r0/0 r0/1")
    db.holder = db.until("n1", "a start", lambda now: now["cluster_state"] == "running")["node"]
    cluster[db.holder].run("mkfs.ext4 -q -E nodiscard /dev/mapper/klease-db", 300)
    cluster.install(SERVICE)
    db.becomes_whole()
    assert "drbd r0: current on n1 and n2" in cluster["n1"].run("klease services")


def test_what_could_lose_writes_is_refused():
    guest = cluster[db.standby]

    def refusal(steps, edit=""):
        status, error = guest.attempt(f"""printf '[service]\\non-loss = none\\n[steps]\\n{steps}' \\
            >/run/x.conf; sed '{edit}' /etc/drbd.conf >/run/drbd.conf
            unshare -m sh -c 'mount --bind /run/drbd.conf /etc/drbd.conf
                klease config -c /run/x.conf'""", 300)
        assert status == 78 and "x.conf:4: " in error, error
        return error
    assert SAFE in refusal("drbd = r0", "/fencing/d")
    error = refusal("drbd = r0", "s/and-stonith/only/; s/protocol C/protocol B; after-sb-1pri "
                    "discard-secondary/")
    assert all(word in error for word in ("protocol C", "and-stonith", "1pri disconnect")), error
    assert "no such resource" in refusal("drbd = r1")
    for steps in ("disk = /dev/drbd0 reserve=no", "mount = /dev/drbd/by-res/r0 /mnt",
                  "command = drbdadm primary r0 && sleep 9", "ocf = linbit:drbd drbd_resource=r0"):
        assert "drbd = RESOURCE" in refusal(steps)
    status, error = guest.attempt("""echo 'version: 9.2.5 (api:2/proto:86-122)' >/run/nine
        unshare -m sh -c 'mount --bind /run/nine /proc/drbd; klease config'""", 300)
    assert status == 78 and "DRBD 9.2.5 is loaded" in error, error


def test_a_write_that_is_frozen_on_a_cut_off_holder_fails():
    """The writer is not bound to the lease, as the threads of an NFS server are not."""
    old = cluster[db.holder]
    cluster.switch.isolate(old.name)
    old.spawn("dd if=/dev/zero of=/dev/mapper/klease-db.2 bs=4k count=1 oflag=direct; "
              "echo $? >/run/written")
    db.serves_from(db.standby)
    assert wait_for("its end", lambda: old.run("cat /run/written 2>&-; true"), 200) == "1"
    cluster.switch.heal()
    db.becomes_whole()


def test_a_stale_copy_does_not_start():
    db.a_stale_copy_does_not_start()
    assert 'current_copies{service="db"} 2' in cluster[db.holder].run("klease metrics")


def long_writes_stay_frozen_while_the_record_cannot_be_written():
    log = cluster[db.holder].run("pgrep -x klease-log")
    cluster[db.holder].run(f"kill -STOP {log}")
    db.block(DRBD_PORT)
    wait_for("the freeze", lambda: " s---" in cluster[db.holder].run("cat /proc/drbd"))
    frozen = cluster.acknowledged()
    db.until(db.standby, "a look", lambda now: now["unknown_nodes"])
    assert cluster.acknowledged() == frozen
    cluster[db.holder].run(f"kill -CONT {log}")
    db.commits()
    cluster.switch.heal()
    db.becomes_whole()


def long_the_operator_gives_up_the_current_copy():
    old, new = db.holder, cluster[db.standby]
    assert "nothing need be given up" in new.attempt("klease promote db --accept-loss")[1]
    db.stays(lambda: db.block(DRBD_PORT))
    db.cut_power(old)
    db.until(new.name, "the lease to expire", lambda now: "lease_node" not in now)
    status, text = new.attempt("klease promote db")
    assert status == 1 and f"every write that only {old} has, which is all since" in text, text
    db.waits(new.name, "stale")
    new.run("klease promote db --accept-loss", 300)
    lost = cluster.acknowledged() - cluster.stored(new.name)
    assert lost
    cluster._acknowledged -= lost
    db.serves_from(new.name)
    cluster.switch.heal()
    cluster.boot(old)
    db.becomes_whole()


globals().update({f"long_{fault}": getattr(db, fault) for fault in FAULTS})


def long_a_volume_group_on_both_volumes():
    cluster.install(BARE)
    gates = "/dev/mapper/klease-db /dev/mapper/klease-db.2"
    lvm = f"--devices {gates.replace(' ', ',')}"
    cluster[db.holder].run(f"""set -e; vgcreate -y {lvm} vgdb {gates}
        lvcreate {lvm} -Zn -n data -l 100%VG vgdb; vgmknodes {lvm} vgdb
        mkfs.ext4 -q /dev/vgdb/data; vgchange {lvm} -an vgdb""", 300)
    cluster._acknowledged.clear()
    cluster.install(f"{BARE}\nvolume-group = vgdb\nmount = /dev/vgdb/data /mnt\ncommand = {WRITE}")
    db.becomes_whole()
    db.holder_is_cut_off()
    db.planned_move()


def long_control_without_the_record_a_synced_write_is_lost():
    cluster[db.holder].run("klease stop db", 300)
    n1, n2 = (cluster[name] for name in SERVERS)
    for guest in (n1, n2):
        guest.run(f"""kill -STOP $(pgrep -f '^klease serve')
            sed -i 's,{HANDLER},"exit 4",' /etc/drbd.conf""")
    n1.run("drbdadm primary r0")
    db.block(DRBD_PORT)
    n1.run("echo precious | dd of=/dev/drbd1 bs=4k conv=sync,fsync oflag=direct", 300)
    db.cut_power("n1")
    n2.run("drbdadm disconnect --force r0; drbdadm primary r0")
    assert "precious" not in n2.run("head -c 8 /dev/drbd1 | tr -d '\\0'")


def test_no_kernel_complained():
    assert not (found := "".join(map(complaints, cluster.guests.values()))), found


with cluster:
    cluster.boot(*cluster.names)
    ktap.main(globals())
