# SPDX-License-Identifier: GPL-2.0
"""
klease beside Pacemaker with diskless SBD, on the same two servers: PostgreSQL after a power
cut, and fencing. The third guest has the disks, is the client, and gives both a quorum.
"""

import json
import re
import shlex
import statistics
import time
from collections.abc import Callable, Sequence

from vm.guest import Guest, wait_for
from vm.pacemaker import corosync_conf
from vm.servers import CLIENT, DISKS, MODULES, POSTGRESQL, PSQL, SERVERS, Servers, blocks, other

from .report import duration, heading, row, target, times

POSTGRES = "PostgreSQL: power cut, until the next commit"
STEPS = "LVM, XFS and an address: from the grant until PostgreSQL is being started"
MAY_ACT, STARTED = "the other server may act", "PostgreSQL is being started"
TRIALS = 3
# Corosync's token, and SBD's watchdog. A second less for each, and a healthy guest is reset.
TOKEN_MS, TIGHT_WATCHDOG = 2000, 3
# SBD's default, and the guard's.
WATCHDOG = 5
COMMIT = (f"{PSQL} 'host=198.51.100.100 user=client password=secret dbname=postgres "
          "sslmode=disable connect_timeout=2' -c 'insert into t values (1)'")
# The reservation outlasts the service.
UNRESERVE = f"""sg_persist --out --register-ignore --param-sark=1 {DISKS[0]}
    sg_persist --out --clear --param-rk=1 {DISKS[0]}"""
SCRIPT = """vgchange -qq -ay vgdb; mount /dev/vgdb/data /var/lib/postgresql
    ip address add 198.51.100.100/24 dev svc"""
STACK = {
    "volumes": ("ocf:heartbeat:LVM-activate", "vgname=vgdb vg_access_mode=tagging"),
    "files": ("ocf:heartbeat:Filesystem",
              "device=/dev/vgdb/data directory=/var/lib/postgresql fstype=xfs"),
    "address": ("ocf:heartbeat:IPaddr2", "ip=198.51.100.100 cidr_netmask=24 nic=svc"),
    "database": (f"systemd:{POSTGRESQL}", ""),
}


def primitive(name: str, agent: str, parameters: str) -> str:
    kind, *provider, program = agent.split(":")
    pairs = "".join('<nvpair id="{0}-{1}" name="{1}" value="{2}"/>'.format(name, *pair.split("="))
                    for pair in parameters.split())
    return (f'<primitive id="{name}" class="{kind}" type="{program}"'
            + "".join(f' provider="{word}"' for word in provider)
            + f'><instance_attributes id="{name}-a">{pairs}</instance_attributes></primitive>')


def logged_at(pattern: str, journal: str) -> float:
    return float(re.findall(rf"(?m)^(\S+) .*{pattern}", journal)[0])


class Rivals(Servers):
    def __init__(self) -> None:
        super().__init__("rivals", [*MODULES, "i6300esb", "drbd"], "max-ttl = 10s", watchdog=True)
        self._corosync = 0

    def commit(self) -> None:
        """The wait is in ping, which takes next to none of the CPU that the guests share."""
        self[CLIENT].run(f"""end=$((SECONDS + 180))
            again() {{ ((SECONDS < end)) || exit; sleep 0.2; }}
            until busybox ping -c1 -W1 198.51.100.100 >/dev/null; do again; done
            until (: </dev/tcp/198.51.100.100/5432) 2>/dev/null; do again; done
            until {COMMIT}; do again; done""", limit=300)

    def holder(self) -> str:
        self.commit()
        return next(name for name in SERVERS if "198.51.100.100/" in self[name].run("ip address"))

    def failover(self, old: str, may_act: Callable[[Guest, str], float]) -> dict[str, float]:
        """Seconds from the cut. `may_act` gets the other server, and that server's journal."""
        new = self[other(old)]
        cut = float(new.run("echo $EPOCHREALTIME"))
        self[old].power_off()
        since = time.monotonic()
        self.commit()
        took = time.monotonic() - since
        journal = new.run(f"journalctl -o short-unix --since @{cut:.0f}", 300)
        marks = {MAY_ACT: may_act(new, journal) - cut,
                 STARTED: logged_at(f"Starting .*{POSTGRESQL}", journal) - cut, POSTGRES: took}
        self.boot(old)
        return marks

    def klease_failover(self) -> dict[str, float]:
        def granted(guest: Guest, _: str) -> float:
            guest.end(watcher)
            return float(json.loads(guest.run("grep -m1 acquired /run/events"))["time_us"]) / 1e6

        self.settle_klease()
        old = self.holder()
        watcher = self[other(old)].spawn("exec klease watch --json db >/run/events")
        self[other(old)].run("until grep -qs sync /run/events; do sleep 0.2; done")
        return self.failover(old, granted)

    def pacemaker_failover(self) -> dict[str, float]:
        self.settle_pacemaker()
        return self.failover(self.holder(), lambda _, journal: logged_at(
            "Operation 'reboot' targeting .*: OK", journal))

    def script_failover(self) -> float:
        """As for klease, the standby has just booted, and has to replay the journal of XFS."""
        self.settle_klease()
        old = self.holder()
        new = self[other(old)]
        new.run("systemctl stop klease@db", 300)
        self[old].power_off()
        new.run(f"set -e; {UNRESERVE}; sleep 3", 300)
        began, ended = map(float, new.run(
            f"set -e; echo $EPOCHREALTIME; {SCRIPT}; echo $EPOCHREALTIME", 300).split())
        new.run("""set -e; ip address del 198.51.100.100/24 dev svc; umount /var/lib/postgresql
            vgchange -an vgdb; systemctl start klease@db""", 300)
        self.boot(old)
        return ended - began

    def settle_klease(self) -> None:
        self.wait(other(self.holder()), "db", "waiting")

    def start_pacemaker(self, watchdog: int | None) -> None:
        """With SBD if that has a `watchdog` timeout, else with the guard."""
        conf = (f"echo {shlex.quote(corosync_conf(self.names, TOKEN_MS))} "
                ">/etc/corosync/corosync.conf")
        self._corosync = self._corosync or self[CLIENT].spawn(
            f"mkdir -p /etc/corosync /var/lib/corosync /dev/shm; {conf}; exec corosync -f")
        self.on_both(f"""{conf}; echo PCMK_logfile=none >/etc/default/pacemaker
            sed -i '/^SBD_WATCHDOG_TIMEOUT=/s/=.*/={watchdog}/' /etc/default/sbd
            systemctl {"enable" if watchdog else "disable"} sbd
            systemctl enable --now {"" if watchdog else "klease-guard"} corosync pacemaker; sync""")
        self.await_online()
        # It would wait for ever to probe a node without Pacemaker, and would throttle itself.
        self["n1"].run(f"""set -e; crm_attribute -n load-threshold -v 1000%
            crm_attribute -n stonith-watchdog-timeout -v {2 * (watchdog or 0)}
            cibadmin --modify -c --scope constraints --xml-text '<rsc_location id="away"
                rsc-pattern=".*" node="{CLIENT}" score="-INFINITY" resource-discovery="never"/>'
            """, 300)

    def stop_pacemaker(self) -> None:
        self["n1"].run("crm_attribute -n stonith-watchdog-timeout -v 0", 300)
        self.on_both("systemctl stop pacemaker")
        self.on_both("systemctl stop corosync")

    def await_online(self) -> None:
        wait_for("Pacemaker", lambda: "Online: [ n1 n2 ]" in
                 self["n1"].attempt("sleep 3; crm_mon -1", 300)[1], limit=400)

    def settle_pacemaker(self) -> None:
        self.await_online()
        self["n1"].run("crm_resource --wait --timeout 400s", 500)
        self.on_both("sync")

    def give_database_to_pacemaker(self) -> None:
        for name in (other(self.holder()), self.holder()):
            self[name].run("systemctl disable --now klease@db", 300)
        self.on_both("""rm /etc/klease/services/db.conf; systemctl daemon-reload
            echo 'activation { volume_list = [] }' >/etc/lvm/lvmlocal.conf""")
        self["n1"].run(f"set -e; {UNRESERVE}", 300)
        self.start_pacemaker(TIGHT_WATCHDOG)
        group = "".join(primitive(name, *resource) for name, resource in STACK.items())
        self["n1"].run(f"""set -e; crm_attribute --type rsc_defaults -n resource-stickiness -v 100
            crm_attribute --type op_defaults -n timeout -v 120s
            cibadmin -C --scope resources --xml-text '<group id="db">{group}</group>'""", 300)

    def fence(self, dead: bool) -> float:
        """Until Pacemaker has the proof: from the power cut, or from the order."""
        self.settle_pacemaker()
        victim = other(self["n1"].run("crmadmin --dc_lookup --quiet", 300).split()[-1])
        fencer = self[other(victim)]
        since = float(fencer.run("echo $EPOCHREALTIME"))
        if dead:
            self[victim].power_off()
        else:
            fencer.run(f"stonith_admin --reboot {victim}", 300)
        done = fencer.run(f"""coproc journalctl -f -n all -o short-unix --since @{since:.0f} \
                -t pacemaker-fenced
            grep -m1 "Operation 'reboot' targeting {victim} by.*: OK" <&${{COPROC[0]}}
            kill $COPROC_PID""", 300)
        wait_for("the reset", lambda: not self[victim].alive)
        self.boot(victim)
        return float(done.split()[0]) - since


def failovers(label: str, trials: Sequence[dict[str, float]]) -> dict[str, float]:
    medians = {key: statistics.median(trial[key] for trial in trials) for key in trials[0]}
    times(POSTGRES, label, [trial[POSTGRES] for trial in trials])
    for mark in (MAY_ACT, STARTED):
        row(f"  {mark}", duration(medians[mark]))
    return medians


def postgres(rivals: Rivals) -> None:
    rivals.create_database()
    trials, scripts = zip(*((rivals.klease_failover(), rivals.script_failover())
                            for _ in range(TRIALS)))
    heading(STEPS)
    steps = times(STEPS, "klease", [trial[STARTED] - trial[MAY_ACT] for trial in trials])
    target("klease / the script", steps / times(STEPS, "a plain script", scripts), most=1.2)

    heading(POSTGRES)
    ours = failovers("klease, TTL 3 s", trials)
    rivals.give_database_to_pacemaker()
    theirs = failovers(f"Pacemaker, SBD {TIGHT_WATCHDOG} s",
                       [rivals.pacemaker_failover() for _ in range(TRIALS)])
    row("until then, Pacemaker / klease", f"{theirs[STARTED] / ours[STARTED]:.2f}")
    target("p50, Pacemaker / klease", theirs[POSTGRES] / ours[POSTGRES], least=3)
    rivals.settle_pacemaker()
    rivals["n1"].run("crm_resource --meta -r db -p target-role -v Stopped", 300)
    rivals.settle_pacemaker()
    rivals["n1"].run("cibadmin --delete --xml-text '<group id=\"db\"/>'", 300)
    rivals.stop_pacemaker()


def fencing(rivals: Rivals) -> None:
    heading(f"Fencing with a watchdog timeout of {WATCHDOG} s, until Pacemaker has the proof")
    rivals.start_pacemaker(WATCHDOG)
    # With no resource, Pacemaker fences nobody.
    rivals["n1"].run("cibadmin -C --scope resources --xml-text "
                     f"'{primitive('idle', 'ocf:pacemaker:Dummy', '')}'", 300)
    theirs = [rivals.fence(dead) for dead in (True, False)]
    rivals.settle_pacemaker()
    rivals.stop_pacemaker()
    rivals.start_pacemaker(None)
    rivals["n1"].run(blocks("recipes.md", "Fencing for Pacemaker")[1], 300)
    ours = [rivals.fence(dead) for dead in (True, False)]
    for case, klease, sbd in zip(("from a power cut", "from an order"), ours, theirs):
        row(f"{case}: fence_klease; SBD", f"{duration(klease)}; {duration(sbd)}")
        target("fence_klease / SBD", klease / sbd, most=1)
