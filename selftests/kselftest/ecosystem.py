# SPDX-License-Identifier: GPL-2.0
"""Prometheus, hooks, Pacemaker's agent, CTDB, completion and the examples."""

import os
import shutil
from pathlib import Path

import ktap
from lab import TTL, Cluster, Lease, Namespace, defer, running, scope, scratch, wait_for

DIST = Path(__file__).resolve().parents[2] / "userspace/dist"
TOOLS = Path(os.environ["TOOLS"])
cluster = n1, n2, n3 = Cluster()


def test_metrics_pass_promtool():
    Lease(n1, 'a"b\\c\n%é\x9b').wait()
    n1.klease("fence", "mark", "gated", "1")
    text = n1.klease("metrics")
    n1.klease("fence", "remove", "gated")
    for line in ("klease_up 1", "klease_voters_up 3", 'klease_peer_up{peer="n2"} 1',
                 r'klease_lease_held{lease="a\"b\\c%0A%25' 'é%C2%9B"} 1',
                 'klease_dropped_datagrams_total{cause="auth"} 0'):
        assert f"\n{line}\n" in text, text
    assert "\nklease_gate_open{" in text
    n1.run(TOOLS / "usr/bin/promtool", "check", "metrics", stdin=text)
    assert Namespace().klease("metrics").endswith("\nklease_up 0\n")


def test_hooks_get_the_event_only_in_the_environment():
    trap = scratch() / "sprung"
    name = f"$(touch {trap}); `touch {trap}`"
    hook = 'echo "$KLEASE_EVENT|$KLEASE_NAME|$KLEASE_HINT_NODE|$KLEASE_HINT_VALUE|$KLEASE_TOKEN"'
    child = n2.spawn("env", "KLEASE_TOKEN=stale", "klease", "watch", name, "--exec", hook)
    assert child.stdout.readline() == "sync||||\n"
    n1.klease("run", name, "--value", name, "sleep", "1")
    assert child.stdout.readline() == f"owner-hint|{name}|n1|{name}|\n"
    assert child.stdout.readline() == f"owner-hint|{name}|||\n"
    assert not trap.exists()


def test_a_hook_leaves_no_process():
    child = n2.spawn("klease", "watch", "none", "--exec", "setsid sleep 600 & echo $!")
    pid = int(child.stdout.readline())
    wait_for("its end", lambda: not running(pid))


def for_any_user(agent):
    """ocf-tester also runs it as nobody, who may be unable to enter the checkout."""
    return shutil.copy(DIST / agent, scratch())


def test_resource_agent():
    agent = ["env", "OCF_RESKEY_name=ocf", "OCF_RESKEY_ttl=2s", f"HA_RSCTMP={scratch()}",
             "OCF_RESKEY_CRM_meta_timeout=3000", DIST / "ocf-lease"]
    tester = (TOOLS / "usr/sbin/ocf-tester").read_text().replace("/usr/share", f"{TOOLS}/usr/share")
    assert "passed all tests" in n1.run(
        "env", f"OCF_ROOT={TOOLS}/usr/lib/ocf", "sh", "-c", tester, "ocf-tester", "-n", "lease",
        "-o", "name=ocf", "-o", "ttl=2s", for_any_user("ocf-lease"), limit=600)
    n1.run(*agent, "start")
    assert "taken" in n2.run(*agent, "start", status=1)
    n1.klease("release", "ocf")
    assert "lost" in n1.run(*agent, "monitor", status=1)
    n1.run(*agent, "stop")
    n1.run(*agent, "monitor", status=7)


def long_resource_agent_for_gates():
    tester = (TOOLS / "usr/sbin/ocf-tester").read_text().replace("/usr/share", f"{TOOLS}/usr/share")
    agent = ["env", "OCF_RESKEY_lease=gates", "OCF_RESKEY_address=192.0.2.100/24",
             "OCF_RESKEY_nic=eth0", DIST / "ocf-gate"]
    assert "does not hold" in n1.run(*agent, "start", status=1)
    lease = Lease(n1, "gates").wait()
    assert "passed all tests" in n1.run(
        "env", f"OCF_ROOT={TOOLS}/usr/lib/ocf", "sh", "-c", tester, "ocf-tester", "-n", "gate",
        "-o", "lease=gates", "-o", "address=192.0.2.100/24", "-o", "nic=eth0",
        for_any_user("ocf-gate"), limit=600)
    n1.run(*agent, "start")
    lease.release()
    assert "shut" in n1.run(*agent, "monitor", status=1)
    n1.run(*agent, "stop")
    n1.run(*agent, "monitor", status=7)


def test_mutex_helper_answers():
    holder = n1.spawn("ctdb-mutex-helper", "mutex", f"{TTL}s")
    assert holder.stdout.read(1) == "0"
    assert n2.spawn("ctdb-mutex-helper", "mutex").communicate()[0] == "1"
    assert Namespace().spawn("ctdb-mutex-helper", "mutex").communicate()[0] == "3"
    holder.terminate()
    Lease(n2, "mutex").wait()


def start_ctdb(node, nodes):
    """In its test mode, all its files are under one directory."""
    base = scratch()
    for name in ("events/legacy", "run", "var", "db/volatile", "db/persistent", "db/state"):
        (base / name).mkdir(parents=True)
    (base / "nodes").write_text("".join(f"{other.address}\n" for other in nodes))
    (base / "ctdb.conf").write_text(f"""[logging]
        location = file:{base}/log
        [cluster]
        cluster lock = !{shutil.which("ctdb-mutex-helper")} ctdb {TTL}s
        node address = {node.address}
        [legacy]
        realtime scheduling = false
        [database]\n""" + "".join(f"{kind} database directory = {base}/db/{kind}\n"
                                  for kind in ("volatile", "persistent", "state")))
    inside = ["unshare", "--mount", "sh", "-c", f'{os.environ["WITH_TOOLS"]} && exec "$@"', "-",
              "env", "CTDB_TEST_MODE=yes", f"CTDB_BASE={base}"]
    daemon = node.spawn(*inside, "ctdbd", "--interactive", start_new_session=True)
    defer(daemon.wait)
    defer(daemon.terminate)
    return daemon, lambda: node.spawn(*inside, "ctdb", "leader").communicate()[0].strip()


def test_under_ctdb():
    """Its leader is the node with the lease, before and after that one stops."""
    nodes = [n1, n2]
    daemons = [start_ctdb(node, nodes) for node in nodes]

    def owner():
        return next((str(i) for i, node in enumerate(nodes)
                     if "token" in node.leases().get("ctdb", {})), None)

    def agreed():
        found = owner()
        return found == daemons[0][1]() == daemons[1][1]() and found

    first = int(wait_for("a leader", agreed, 120))
    daemons[first][0].terminate()
    wait_for("the next leader", lambda: owner() == daemons[1 - first][1]() == str(1 - first), 120)


def test_completion():
    def complete(*words):
        return n1.run("bash", "-c", f'. {DIST}/klease.bash; COMP_WORDS=(klease "$@") COMP_CWORD=$#;'
                      '_klease klease "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}";'
                      'echo "${COMPREPLY[*]}"', "-", *words).split()
    Lease(n1, "db-one").wait()
    assert complete("rel") == ["release", "reload"]
    assert complete("run", "x", "--t") == ["--ttl"]
    assert complete("check", "db") == ["db-one"]
    assert complete("handover", "x", "--to", "") == ["n2", "n3"]


def test_examples():
    holder = n1.spawn("example-hold", "example")
    assert holder.stdout.readline().startswith("held with token")
    follower = n3.spawn("example-follow", "example")
    assert follower.stdout.readline() == "owner: n1\n"
    heir = Lease(n2, "example")
    n1.klease("handover", "example", "--to", "n2")
    assert holder.communicate()[0] == "handing over\n" and heir.token()
    assert "owner: n2\n" in follower.stdout


ktap.main(globals(), scope)
