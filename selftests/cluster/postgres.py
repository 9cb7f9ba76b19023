# SPDX-License-Identifier: GPL-2.0
"""The recipe for PostgreSQL, word for word, and its faults under a client that commits."""

import time

from vm.guest import wait_for
from vm.servers import CLIENT, DISKS, POSTGRESQL, PSQL, other

REMOTE = (f"{PSQL} 'host=198.51.100.100 user=client password=secret dbname=postgres "
          "sslmode=disable connect_timeout=5 tcp_user_timeout=5000 keepalives_idle=2 "
          "keepalives_interval=1'")
# psql prints a value only when its commit has been acknowledged.
COMMIT = f"""while :; do
    while echo "insert into t values ('$EPOCHREALTIME') returning v;"; do sleep 0.3; done |
        {REMOTE} >>/run/acked 2>/dev/null; sleep 1
    done"""
CUT_STORAGE = ("nft 'add table ip cut; "
               "add chain ip cut c {{ type filter hook input priority 0; }}; "
               "add rule ip cut c ip saddr 192.0.2.{} tcp dport 3260 drop'")
CUT_PEERS = ("nft 'add table ip cut; add chain ip cut c { type filter hook input priority 0; }; "
             "add rule ip cut c udp dport 7411 drop; "
             "add chain ip cut d { type filter hook output priority 0; }; "
             "add rule ip cut d udp dport 7411 drop'")
SYSFS = f"/sys/block/$(basename $(realpath {DISKS[0]}))"
POSTMASTER = f"$(systemctl show -P MainPID {POSTGRESQL})"


class Database:
    def __init__(self, servers):
        self.servers, self.holder, self.token = servers, "n1", 0

    def set_up(self):
        self.client = self.servers[CLIENT]
        self.servers.create_database()
        self.client.run("touch /run/acked")
        self.committer = self.client.spawn(COMMIT)
        self.serves_from("n1")

    def acknowledged(self):
        return set(self.client.run("cat /run/acked").split())

    def answers(self):
        count = len(self.acknowledged())
        try:
            wait_for("commits", lambda: time.sleep(0.5) or len(self.acknowledged()) > count + 2,
                     180)
        except Exception as error:
            raise AssertionError(self.servers.journals()) from error

    def missing(self):
        acknowledged = self.acknowledged()
        return acknowledged - set(self.client.run(f"{REMOTE} -c 'select v from t'").split())

    def serves_from(self, name):
        self.token = self.servers.wait(name, "db", "running", after=self.token)["token"]
        self.holder = name
        self.answers()
        assert not (missing := self.missing()), missing

    def survives(self, fault, mend=lambda old: None, cause=""):
        """It moves, and the former holder then takes it back with no help but a handover."""
        old = self.holder
        self.servers.wait(other(old), "db", "waiting")
        began = time.monotonic()
        fault(old)
        self.serves_from(other(old))
        print(f"# commits went on {time.monotonic() - began:.0f} s after the fault", flush=True)
        mend(old)
        state = self.servers.wait(old, "db", "waiting")
        assert cause in state.get("last_failure", ""), state
        self.client.run(f"klease handover db --to {old} -w 200s", limit=500)
        self.serves_from(old)

    def on_holder(self, command):
        return lambda name: self.servers[name].run(command)

    def cut_from_the_storage(self, name):
        self.client.run(CUT_STORAGE.format(name[1:]))
        wait_for("a write that hangs", lambda: int(self.servers[name].run(
            f"cat {SYSFS}/inflight").split()[1]))

    def cut_with_a_write_under_way(self, name):
        """The commit that hangs is in the initiator when the peers go too."""
        self.cut_from_the_storage(name)
        self.servers.switch.isolate(name)

    def let_the_write_through(self, name):
        """Returns when the disk has answered it, one way or the other."""
        self.servers.switch.heal()
        self.client.run("nft delete table ip cut")
        wait_for("the write to end", lambda: self.servers[name].run(
            f"cat {SYSFS}/inflight").split()[1] == "0", 240)

    def recovers_from_the_disk(self):
        """False if it cannot start from what is there, after a crash and with nothing cached."""
        status, _ = self.servers[self.holder].attempt(f"""klease pause db
            systemctl kill -s KILL {POSTGRESQL}; systemctl stop {POSTGRESQL}
            echo 3 >/proc/sys/vm/drop_caches
            systemctl start {POSTGRESQL} && until pg_isready -q; do sleep 1; done &&
                klease resume db""", 300)
        return not status

    def survives_a_late_write(self, cut):
        def mend(old):
            self.let_the_write_through(old)
            assert self.recovers_from_the_disk(), self.servers.journals()
            self.answers()
            assert not self.missing()
        self.survives(cut, mend)
