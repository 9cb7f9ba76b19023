# SPDX-License-Identifier: GPL-2.0
"""
The recipes for PostgreSQL and NFS, and units, under real systemd, udev, iSCSI and LVM.
CI runs the first few; `make test-all`, or KLEASE_ONLY, runs the others too.
"""

import time

import coming_from
import ktap
import unit_steps
import units
from postgres import CUT_PEERS, POSTMASTER, SYSFS, Database
from vm.guest import wait_for
from vm.servers import CLIENT, DISKS, POSTGRESQL, SERVERS, Servers, blocks, other

servers = Servers()
db = Database(servers)


def test_no_mistake_lets_a_standby_start_the_unit():
    unit_steps.no_mistake_lets_a_standby_start_the_unit(servers)


def test_units_with_no_fence_are_refused():
    unit_steps.units_with_no_fence_are_refused(servers)


def test_a_failed_stop_of_a_unit_is_tried_again():
    unit_steps.a_failed_stop_is_tried_again(servers)


def long_restart_is_an_option_and_a_hung_bus_hides_no_state():
    unit_steps.restart_is_an_option_and_a_hung_bus_hides_no_state(servers)


def long_a_shutdown_stops_the_steps_from_the_bottom():
    unit_steps.a_shutdown_stops_the_steps_from_the_bottom(servers)


def test_postgresql_is_set_up():
    db.set_up()
    assert "0x6b6" in servers["n1"].run(f"sg_persist -r {DISKS[0]}")


def test_partition_with_the_storage():
    db.survives_a_late_write(db.cut_with_a_write_under_way)


def long_service_link_down_with_a_shell_in_the_mount_point():
    servers[db.holder].spawn("cd /var/lib/postgresql && exec sleep 3000")
    db.survives(db.on_holder("ip link set svc down"), db.on_holder("ip link set svc up"),
                "svc is down")
    assert "klease+aside" in servers[db.holder].run("dmsetup ls")


def test_a_wrapper_unit_is_refused():
    units.a_wrapper_is_refused(servers)


def long_power_cut():
    db.survives(lambda name: servers[name].power_off(), servers.boot)


def long_partition_without_the_storage():
    db.survives(db.on_holder(CUT_PEERS), db.on_holder("nft delete table ip cut"), "lease")


def long_disk_hangs():
    """The holder could renew for ever, and its write stays in flight."""
    db.survives_a_late_write(db.cut_from_the_storage)


def long_disk_gone():
    db.survives(db.on_holder(f"echo 1 >{SYSFS}/device/delete"),
                db.on_holder("iscsiadm -m session --rescan"))


def long_postmaster_killed():
    db.survives(db.on_holder(f"kill -KILL {POSTMASTER}"), cause="no longer active")


def long_postmaster_stopped():
    db.survives(db.on_holder(f"kill -STOP {POSTMASTER}"), cause="check")


def long_a_stop_that_hangs():
    drop_in = f"/run/systemd/system/{POSTGRESQL}.service.d"

    def hang(name):
        servers[name].run(f"mkdir -p {drop_in}; "
                          "printf '[Service]\\nExecStop=\\nExecStop=sleep 9999' "
                          f">{drop_in}/hang.conf; systemctl daemon-reload; "
                          "systemctl stop --no-block klease@db")
    db.survives(hang, db.on_holder(f"rm {drop_in}/hang.conf; systemctl daemon-reload; "
                                   "systemctl start klease@db; "
                                   "journalctl -u klease@db | grep 'and was killed'"))


def long_supervisor_killed():
    db.survives(db.on_holder("systemctl kill --kill-who=main -s KILL klease@db"))


def long_standby_and_reboot():
    def reboot_in_standby(name):
        servers.reboot(name)
        servers.wait(name, "db", "standby")
        assert "vgdb" not in servers[name].run("udevadm settle; dmsetup ls")
        servers[name].run("klease standby off")
    db.survives(db.on_holder("klease standby on"), reboot_in_standby)


def long_reboot():
    """With it, a file system above a standing gate."""
    db.survives(lambda name: units.a_reboot_syncs_above_standing_gates(servers, name))


UNGATED = f"""[service]
ttl = 3s
[steps]
command = vgchange -ay vgdb && mount /dev/vgdb/data /var/lib/postgresql && exec sleep infinity
check = mountpoint /var/lib/postgresql
ip = 198.51.100.100/24 svc
unit = {POSTGRESQL}
"""


def long_control_without_gates_and_reservations():
    old, new = db.holder, other(db.holder)
    servers[new].run("systemctl stop klease@db")
    servers[old].run(f"""set -e; systemctl stop klease@db
        sg_persist --out --register-ignore --param-sark=1 {DISKS[0]}
        sg_persist --out --clear --param-rk=1 {DISKS[0]}""", limit=300)
    for name, state in ((old, "running"), (new, "waiting")):
        servers[name].run(f"echo '{UNGATED}' >/etc/klease/services/db.conf; "
                          "systemctl start klease@db")
        servers.wait(name, "db", state)
    db.serves_from(old)
    db.cut_with_a_write_under_way(old)
    db.serves_from(new)
    db.let_the_write_through(old)
    assert not db.recovers_from_the_disk() or db.missing()


def long_postgresql_is_stopped():
    servers[CLIENT].run(f"kill {db.committer}")
    servers.on_both("systemctl disable --now klease@db")


def long_unit_cleanup_runs_after_a_loss():
    units.cleanup_runs_after_a_loss(servers)


def long_unit_never_starts_unbound():
    units.nothing_starts_unbound(servers)


def long_unit_standbys_outlast_a_failed_first_start():
    units.standbys_outlast_a_failed_first_start(servers)


def long_what_a_timer_a_socket_or_a_target_starts_is_bound():
    unit_steps.what_a_timer_a_socket_or_a_target_starts_is_bound(servers)


def long_coming_from_keepalived():
    coming_from.keepalived(servers)


def long_coming_from_pacemaker():
    coming_from.pacemaker(servers)


def long_nfs_client_goes_on_writing():
    create, serve, mount = blocks("recipes.md", "NFS")
    client = servers[CLIENT]
    servers["n1"].run(f"set -e\n{create}", limit=300)
    for name, state in zip(SERVERS, ("running", "waiting")):
        servers[name].run(f"set -e\n{serve}\nsync", limit=300)
        servers.wait(name, "nfs", state)
    client.run(f"set -e; modprobe nfsv4\n{mount}", limit=300)
    writer = client.spawn("exec 3>/mnt/file; i=0; while echo $((++i)) >&3 && sync /mnt/file; do "
                          "echo $i >>/run/written; sleep 0.3; done")

    def written():
        return int(client.run("tail -n 1 /run/written 2>/dev/null; true") or 0)

    def goes_on(name):
        servers.wait(name, "nfs", "running")
        count = written()
        wait_for("writes", lambda: time.sleep(0.5) or written() > count + 3, 300)
    goes_on("n1")
    client.run("klease handover nfs --to n2 -w 200s", limit=500)
    goes_on("n2")
    assert not servers.wait("n1", "nfs", "waiting")["failures"]
    servers["n2"].power_off()
    goes_on("n1")
    count = written()
    client.run(f"kill {writer}")
    lines = servers["n1"].run("cat /srv/nfs/export/file").split()
    assert lines[:count] == [str(i + 1) for i in range(count)]


def test_no_kernel_complained():
    assert not any(guest.splats() for guest in servers.guests.values())


with servers:
    servers.start()
    ktap.main(globals())
