# SPDX-License-Identifier: GPL-2.0
"""Seeing and steering the services of a cluster from any node. n4 does not vote."""

import json
import shutil
import signal
import subprocess
from pathlib import Path

import ktap
from lab import NOBODY, Cluster, Lease, defer, scope, scratch, wait_for
from serving import Service

TTL = 4
IDLE = "command = exec sleep 3000"
cluster = n1, n2, n3, n4 = Cluster(4, start=False, max_ttl=f"{TTL}s")
logs = {}


def up(node):
    node.up(non_voters=["n4"])


def start_logs(*nodes):
    """They outlast the test that starts them."""
    for node in nodes:
        if node not in logs:
            with node.entered(), (node.dir / "said").open("a") as said:
                logs[node] = subprocess.Popen(
                    ["klease-log", "serve", "--data-dir", node.dir / "log", "--ttl", f"{TTL}s"],
                    stdin=subprocess.DEVNULL, stdout=said, stderr=said)


def stop_logs(*nodes):
    for node in nodes:
        logs[node].kill()
        logs.pop(node).wait()


def all_logs_work():
    start_logs(*cluster)

    def works(node):
        status = json.loads(node.spawn("klease-log", "status", "--json").communicate()[0] or "{}")
        return "leader" in status and all(peer["state"] == "up" for peer in status["peers"])
    for node in cluster:
        wait_for(f"the log of {node.name}", lambda: works(node), 300)


def serve(node, name, *steps, settings=()):
    return Service(node, name, *steps or [IDLE], ttl=TTL,
                   settings=["interval = 500ms", "check-timeout = 60s", *settings])


def pair(name, *steps, settings=()):
    (first := serve(n1, name, *steps, settings=settings)).wait("running")
    (second := serve(n2, name, *steps, settings=settings)).wait("waiting")
    return first, second


def view(node, name, *prefix):
    return json.loads(node.run(*prefix, "klease", "services", name, "--json"))[0]


def states(service):
    return {node["node"]: node["state"] for node in service["nodes"]}


def events(name, count, *prefix):
    return wait_for("the history", lambda: len(found := json.loads(
        n3.run(*prefix, "klease", "history", name, "--json"))) >= count and found, 120)


def test_every_node_sees_every_node():
    all_logs_work()
    flag = scratch() / "fit"
    flag.touch()
    needs = [f"require = test -e {flag} || ! echo SECRET", "failures = 1"]
    (first := serve(n1, "seen")).wait("running")
    second = serve(n4, "seen", settings=needs)
    second.wait("waiting")
    for node in (n3, n4):
        seen = view(node, "seen")
        assert (seen["cluster_state"], seen["node"]) == ("running", "n1"), seen
        assert states(seen) == {"n1": "running", "n4": "waiting"} and seen["files_differ"]
    assert 'fit_standbys{service="seen"} 1' in n1.klease("metrics")

    watcher = n2.spawn("klease", "services", "--watch")
    next(line for line in watcher.stdout if "n4 ready" in line)
    flag.unlink()
    next(line for line in watcher.stdout if "n4 unfit (require" in line and "SECRET" in line)
    watcher.kill()
    text = n3.run(*NOBODY, "klease", "services", "seen")
    assert "n4 unfit (require (hidden)" in text and "SECRET" not in text and "sleep" not in text
    assert "n1 and n4 use different files" in text
    metrics = n1.klease("metrics")
    assert 'standbys{service="seen"} 0' in metrics and 'differ{service="seen"} 1' in metrics

    second.file.write_text(first.file.read_text() + "\n# A comment is no difference.")
    assert "the file on n4 has been edited" in n1.klease("services")
    n4.klease("reload", "seen")
    second.wait("waiting")
    seen = view(n2, "seen")
    assert not seen["files_differ"] and not seen["edit_pending"]

    second.process.send_signal(signal.SIGSTOP)
    defer(second.process.send_signal, signal.SIGCONT)
    assert states(view(n1, "seen"))["n4"] == "unknown"
    assert "no such service" in n3.klease("services", "absent", status=1)


def test_orders_reach_other_nodes_and_need_root():
    first, second = pair("steered")
    n4.klease("pause", "steered")
    assert first.state()["state"] == "paused"
    n2.klease("resume", "steered")
    token = first.wait("running")["token"]

    defer(n2.klease, "standby", "off")
    n3.klease("standby", "--node", "n2")
    assert second.state()["state"] == "standby"
    assert "its state is standby" in n3.klease("handover", "steered", "--to", "n2", status=1)
    assert "no supervisor" in n1.klease("handover", "steered", "--to", "n3", status=1)
    for order in ("pause steered", "stop steered", "start steered", "standby --node n1"):
        n3.run(*NOBODY, "klease", *order.split(), status=77)
    n3.run(*NOBODY, "klease-log", "put", "klease/order/steered", "{}", status=77)
    assert "no such service" in n3.klease("stop", "steerde", status=1)
    assert first.wait("running")["token"] == token

    n4.klease("standby", "off", "--node", "n2")
    n3.klease("handover", "steered", "--to", "n2")
    second.wait("running")
    moved = events("steered", 3)[-1]
    assert (moved["from"], moved["node"]) == ("n1", "n2") and "handed over" in moved["why"]


def test_the_history_has_the_causes():
    sick = scratch() / "sick"
    first, second = pair("told", IDLE, f"check = test ! -e {sick} || ! echo SECRET",
                         settings=["failures = 1", "start-timeout = 5s"])
    n1.isolate()
    second.wait("running")
    moved = next(event for event in events("told", 2) if event["node"] == "n2")
    assert "n1 went down" in moved["why"] and "moved from n1" in n3.klease("history", "told")
    n1.heal()
    lost, moved = events("told", 3)[1:]
    assert (lost["node"], lost["event"]) == ("n1", "failed") and "lease" in lost["why"]
    assert moved["why"] == lost["why"] and moved["down_us"] > 0

    all_logs_work()
    sick.touch()
    seen = wait_for("the verdict", lambda: (now := view(n3, "told"))["cluster_state"] == "failing"
                    and now, 120)
    assert "failed on every node: check" in seen["cluster_why"]
    assert "SECRET" in events("told", 4)[3]["why"]
    assert "SECRET" not in json.dumps(events("told", 4, *NOBODY))
    assert "SECRET" not in n3.run(*NOBODY, "sh", "-c", "klease-log get klease/history/told/n2/2")


def test_a_stop_binds_a_node_that_was_down_even_without_the_log():
    first, second = pair("halted", f"command = echo ran >>{(ran := scratch() / 'ran')}; sleep 3000")
    second.stop()
    stop_logs(n2)
    n2.klease("down")
    n4.klease("stop", "halted")
    n1.klease("check", "halted", status=1)
    assert view(n3, "halted")["cluster_state"] == "stopped"
    assert 'stopped{service="halted"} 1' in n1.klease("metrics")

    # No program that has seen the order is left, and of the voters that know of it only n3.
    first.stop()
    stop_logs(n1, n3, n4)
    for node in (n1, n3):
        node.klease("down")
    for node in (n2, n3):
        up(node)
    second.start()
    second.wait("unfit", "may have missed")
    up(n1)
    first.start()
    first.wait("stopped", "in force")
    assert ran.read_text() == "ran\n"
    saved = (n1.dir / "n1.halted.order").read_text()
    assert saved.startswith("klease-order 1\n") and saved.endswith("stopped 1\n")

    all_logs_work()
    second.wait("stopped", "in force")
    second.stop()
    n3.klease("start", "halted")
    first.wait("running")


def test_a_stop_ends_a_holder_that_has_no_log():
    all_logs_work()
    first, second = pair("deaf")
    stop_logs(n1)
    n3.klease("stop", "deaf")
    assert "token" not in first.wait("unfit", "may have missed")
    assert second.state()["state"] == "stopped"
    n1.klease("start", "deaf", "--local")
    first.wait("running")
    start_logs(n1)
    first.wait("stopped", "in force")


def test_after_a_stop_the_preferred_node_goes_first():
    all_logs_work()
    first, second = pair("picky", settings=["prefer = n2 n3 n4"])
    n3.klease("stop", "picky")
    for service in (first, second):
        service.wait("stopped", "in force")
    changes = first.states()
    assert next(changes)["state"] == "stopped"
    n3.klease("start", "picky")
    assert "first chance" in next(state for state in changes
                                  if state["state"] != "stopped").get("why", "")
    second.wait("running")


def test_a_service_fails_over_without_the_log():
    """There have been stops before, so the epoch is not 0."""
    all_logs_work()
    first, second = pair("alone")
    wait_for("its file", (n2.dir / "n2.alone.order").exists)
    stop_logs(*cluster)
    second.stop()
    second.start()
    second.wait("waiting")
    seen = view(n2, "alone")
    assert seen["cluster_state"] == "unknown" and states(seen)["n1"] == "unknown", seen
    assert "klease-log is not running" in n2.klease("services")
    assert "fit_standbys" not in n1.klease("metrics")
    assert "not running" in n2.klease("stop", "alone", status=69)

    # It goes from waiting to starting with no state in between, so it has waited for nothing.
    changes = (state["state"] for state in second.states())
    assert next(changes) == "waiting"
    defer(n1.heal)
    n1.isolate()
    assert [next(changes), next(changes)] == ["starting", "running"]


def test_the_sample_of_an_order_is_obeyed():
    shutil.copy(Path(__file__).parent.parent / "formats/v1/n1.db.order", n1.dir)
    serve(n1, "db").wait("stopped", "in force")
    Lease(n2, "db", ttl=TTL).wait()


for node in cluster:
    up(node)
cluster.wait_ready(cluster[:3])
try:
    ktap.main(globals(), scope)
finally:
    stop_logs(*list(logs))
