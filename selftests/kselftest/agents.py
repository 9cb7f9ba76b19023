# SPDX-License-Identifier: GPL-2.0
"""Resource agents, which have no fence. cluster/guard has the policies that end the machine."""

import os
from pathlib import Path

import ktap
from lab import Cluster, Lease, can_act, defer, scope, scratch, wait_for
from serving import Service, install_agent, read_pid

cluster = n1, n2, n3 = Cluster()
COVERED = ["on-loss = none", "interval = 300ms", "failures = 2"]
AGENT = """#!/bin/sh
cd "$OCF_RESKEY_place"
echo "$1 $OCF_RESOURCE_INSTANCE $OCF_RESKEY_words $OCF_RESKEY_CRM_meta_timeout" >>calls
case $1 in
meta-data) cat <<END
<resource-agent name="thing"><actions>
<action name="start" timeout="20s"/> <action timeout='3min' name='stop' />
<action name="monitor" depth="0" interval="10s"
        timeout = "60"/>
</actions></resource-agent>
END
;;
start) setsid sleep 600 & echo $! >pid ;;
stop) [ ! -e stubborn ] && rm -f pid ;;
monitor) [ -e pid ] && [ ! -e sick ] || exit 7; [ ! -e slow ] || sleep 7; echo passed >>calls ;;
esac
"""


def serve(name, settings=COVERED, node=n1):
    place = scratch()
    step = f"ocf = {install_agent(AGENT)} place={place} words='a #b'"
    return Service(node, name, step, settings=settings), place


def calls(place, start):
    return [line for line in (place / "calls").read_text().splitlines() if line.startswith(start)]


def test_an_agent_is_refused_without_on_loss():
    for settings in ([], ["on-loss = kill"]):
        place = scratch()
        (place / "refused.conf").write_text("\n".join(
            ["[service]", *settings, "[steps]", f"ocf = {install_agent(AGENT)} place={place}"]))
        error = n1.run("timeout", "30", "klease", "serve", "refused", "-c", place / "refused.conf",
                       status=78)
        assert "no fence" in error and not (place / "calls").exists()


def test_klease_services_tells_why_a_service_is_refused():
    (n1.dir / "services").mkdir()
    (file := n1.dir / "services/shown.conf").write_text("[steps]\nocf = heartbeat:Dummy\n")
    defer(file.unlink)
    text = n1.klease("services", "shown")
    assert "shown.conf:2: " in text and "heartbeat:Dummy  [fence: none]" in text, text


def test_an_agent_is_bound_and_cleans_up_after_a_loss():
    place, agent = scratch(), install_agent(AGENT)
    path = Path(os.environ["OCF_ROOT"], "resource.d", *agent.split(":"))
    path.rename(place / "aside")
    service = Service(n1, "agent", f"ocf = {agent} place={place} words='a #b'", settings=COVERED)
    service.wait("unfit", "No such file")
    (place / "aside").rename(path)
    before = service.wait("running")
    assert calls(place, "start agent-1 a #b") and service.shown()["steps"][0]["fence"] == "none"

    daemon, rival = read_pid(place / "pid"), Lease(n2, "agent")
    n1.isolate()
    rival.wait()
    assert not can_act(daemon)
    wait_for("its stop", lambda: not (place / "pid").exists())
    n1.heal()
    rival.close()
    before = service.runs_again(before)

    (place / "sick").touch()
    service.fails("status 7", after=before["failures"])
    (place / "sick").unlink()
    service.runs_again(before)


def test_a_node_is_unfit_until_a_failed_stop_has_succeeded():
    service, place = serve("stubborn")
    before = service.wait("running")
    (place / "stubborn").touch()
    heir = Lease(n2, "stubborn")
    n1.klease("handover", "stubborn", "--to", "n2")
    assert heir.token()
    service.wait("unfit", "its stop fails")
    heir.close()
    wait_for("more tries", lambda: len(calls(place, "stop")) >= 4)

    service.kill()
    service.start()
    service.wait("unfit", "its stop fails")
    assert len(calls(place, "start")) == 1
    (place / "stubborn").unlink()
    service.runs_again(before)


def test_timeouts_come_from_the_metadata_unless_the_file_sets_them():
    service, place = serve("slow", ["on-loss = none", "failures = 1"])
    service.wait("running")
    (place / "slow").touch()
    passed = len(calls(place, "passed"))
    wait_for("a slow monitor", lambda: len(calls(place, "passed")) > passed + 1
             or service.state()["failures"])
    assert not service.state()["failures"]
    service.stop()
    assert [calls(place, action)[-1].split()[-1] for action in ("start", "monitor", "stop")] == [
        "90000", "60000", "180000"]

    service, place = serve("hasty", ["on-loss = none", "failures = 1", "check-timeout = 4s"])
    before = service.wait("running")
    (place / "slow").touch()
    service.fails("more than 4s", after=before["failures"])


ktap.main(globals(), scope)
