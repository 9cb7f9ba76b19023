# SPDX-License-Identifier: GPL-2.0
"""Units under klease unit, and the node's own, on the servers of vm/servers.py."""

from postgres import CUT_PEERS
from vm.guest import wait_for
from vm.servers import DISKS, POSTGRESQL

UNIT = """[Service]
ExecStartPre=/bin/sh -c 'trap "" TERM; while [ -e /run/hold ]; do >/run/held; sleep 0.1; done'
ExecStart=/bin/sh -c 'echo $$$$ >>/run/started; exec sleep infinity'
ExecStop=/bin/sh -c 'sleep 3; touch /run/stop'
ExecStopPost=/bin/sh -c 'sleep 3; touch /run/post'
Restart=always
"""


def exists(guest, path):
    return not guest.attempt(f"test -e {path}")[0]


def alive(guest):
    """The processes that the unit has started and that still run."""
    return guest.run("for pid in $(cat /run/started); do cat /proc/$pid/cmdline; done 2>/dev/null |"
                     " tr -d '\\0'")


def a_wrapper_is_refused(servers):
    status, error = servers["n1"].attempt("klease unit postgresql")
    assert status == 78 and f"{POSTGRESQL}.service" in error, error


def cleanup_runs_after_a_loss(servers):
    guest = servers["n1"]
    guest.run(f"cat >/etc/systemd/system/job.service <<'END'\n{UNIT}END\n"
              "systemctl enable --now klease-unit@job")
    before = servers.wait("n1", "job", "running")
    wait_for("its process", lambda: alive(guest))
    servers["n2"].run(f"cat >/etc/systemd/system/job.service <<'END'\n{UNIT}END\n"
                      "systemctl enable klease-unit@job; systemctl start job; ! ls /run/started")

    # Restart= still works under the lease, and what it starts is bound too.
    guest.run("kill -9 $(cat /run/started)")
    wait_for("the restart", lambda: exists(guest, "/run/post") and alive(guest))
    guest.run(f"rm -f /run/post /run/stop; {CUT_PEERS}")
    servers["n3"].run("klease acquire job")
    assert not alive(guest)
    wait_for("its cleanup", lambda: exists(guest, "/run/post") and exists(guest, "/run/stop"))
    guest.run("nft delete table ip cut")
    servers["n3"].run("klease release job")
    servers.wait("n1", "job", "running", after=before["token"])


def nothing_starts_unbound(servers):
    """The supervisor is stopped in the middle of a start, and the tenure then ends."""
    guest = servers["n1"]
    guest.run("""set -e; systemctl stop klease-unit@job; : >/run/started; touch /run/hold
        sed -i 's/^ExecStartPre=/&-/' /etc/systemd/system/job.service; systemctl daemon-reload
        systemctl start klease-unit@job""", limit=300)
    wait_for("the start", lambda: exists(guest, "/run/held"), 120)
    guest.run(f"systemctl kill --kill-who=main -s STOP klease-unit@job; {CUT_PEERS}")
    servers["n3"].run("klease acquire job")
    wait_for("the kill", lambda: "started without its lease" in guest.run("dmesg"))
    assert not guest.run("cat /run/started")

    guest.run("rm /run/hold; nft delete table ip cut; "
              "systemctl kill --kill-who=main -s KILL klease-unit@job")
    servers["n3"].run("klease release job")
    wait_for("the next supervisor to start it", lambda: alive(guest), 240)
    servers.on_both("systemctl disable --now klease-unit@job")


def standbys_outlast_a_failed_first_start(servers):
    guest = servers["n2"]
    guest.run("""set -e; systemctl stop klease; mv /etc/klease/key /etc/klease/late
        printf '[steps]\\ncommand = sleep infinity\\n' >/etc/klease/services/late.conf
        systemctl start klease@late klease-unit@job""", limit=300)
    servers.wait("n2", "late", "unfit", "not running")
    assert "not running" in guest.run("systemctl show -P StatusText klease@late")
    guest.run("mv /etc/klease/late /etc/klease/key")
    for service in ("late", "job"):
        servers.wait("n2", service, "running")
    assert "late: running" in guest.run("journalctl -u klease@late")
    guest.run("systemctl stop klease@late klease-unit@job", limit=300)


def a_reboot_syncs_above_standing_gates(servers, name):
    """The writer is a unit with no order to klease, and has its last word as it stops."""
    gate = ("klease acquire standing --ttl 5s; mkdir -p /mnt/standing; "
            f"klease fence disk standing {DISKS[1]} --name standing")
    servers[name].run(f"""set -e; {gate}; mkfs.ext4 -qF /dev/mapper/standing
        mount /dev/mapper/standing /mnt/standing
        systemd-run sh -c 'exec >/mnt/standing/file; trap "sleep 3; echo last; exit" TERM
            echo first; while :; do sleep 1 & wait; done'
        until [ -s /mnt/standing/file ]; do sleep 0.2; done""", limit=300)
    servers.reboot(name)
    servers.wait_ready(*servers.names)
    assert servers[name].run(f"""set -e; {{ {gate}; }} >/dev/null
        mount /dev/mapper/standing /mnt/standing; cat /mnt/standing/file; umount /mnt/standing
        klease fence remove standing; klease release standing""") == "first\nlast"
