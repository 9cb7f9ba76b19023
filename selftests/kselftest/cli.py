# SPDX-License-Identifier: GPL-2.0
"""The klease command, on a cluster of three namespaces."""

import json
import os
import signal
import time
from pathlib import Path

import ktap
from lab import (NOBODY, TTL, Cluster, Lease, Namespace, can_act, defer, group_member,
                 new_key_file, running, scope, scratch, wait_for)

cluster = n1, n2, n3 = Cluster()
FORMATS = Path(__file__).parent.parent / "formats"
LONG = ["--ttl", f"{TTL}s"]


def test_acquire_check_release():
    token = int(n1.klease("acquire", "db", *LONG, "--value", "10.0.0.1"))
    n1.klease("check", "db")
    n2.klease("check", "db", status=1)
    assert "n1" in n2.klease("acquire", "db", "-n", status=1)
    n2.klease("acquire", "db", "-w", "200ms", status=1)
    n1.klease("acquire", "db", "-n", status=1)
    n2.klease("release", "db", status=1)

    mine = n1.leases()["db"]
    assert (mine["state"], mine["token"], mine["detached"]) == ("held", token, True)
    theirs = n2.leases()["db"]
    assert theirs["hint"] == {"node": "n1", "token": token, "value": "10.0.0.1"}
    assert "token" not in theirs and "(hint)" in n2.klease("list")

    n1.klease("release", "db")
    n1.klease("check", "db", status=1)
    assert int(n2.klease("acquire", "db", "-w", "20s", *LONG)) > token
    n2.klease("release", "db")


def test_limits_are_stated():
    assert "max-ttl" in n1.klease("acquire", "x", "--ttl", "3s", status=64)
    n1.klease("run", "x" * 255, *LONG, "--value", "v" * 128, "--", "true")
    assert "255" in n1.klease("check", "x" * 256, status=64)


def test_acquire_leaves_nothing_if_it_cannot_print():
    n1.run("sh", "-c", "klease acquire unseen >/dev/full", status=71)
    n1.klease("check", "unseen", status=1)


def test_run_gives_token_and_status():
    out = n1.klease("run", *LONG, "job", "sh", "-c", "klease check job && echo $KLEASE_TOKEN")
    assert 0 < int(out) < 2**53
    n1.klease("run", "job", *LONG, "--", "sh", "-c", "exit 7", status=7)
    n1.klease("run", "job", *LONG, "--", "sh", "-c", "kill -USR1 $$", status=128 + signal.SIGUSR1)
    assert "nowhere" in n1.klease("run", "job", *LONG, "--", "nowhere", status=127)
    n1.klease("check", "job", status=1)


def start_tree(node, name, on_term):
    """A command with a daemon that has left its parent and session."""
    script = f"""trap '{on_term}' TERM; echo $$; while :; do sleep 1 & wait; done"""
    run = node.spawn("klease", "run", name, *LONG, "--", "sh", "-c",
                     '(setsid sh -c "$0" &); exec sh -c "$0"', script)
    return run, [int(run.stdout.readline()), int(run.stdout.readline())]


def test_run_passes_signals_on_and_waits_for_the_tree():
    run, pids = start_tree(n1, "tree", "echo term; exit 5")
    assert "running process" in n1.klease("release", "tree", status=1)
    run.terminate()
    assert run.wait(30) == 5
    assert run.stdout.read() == "term\n" * 2 and not any(map(running, pids))
    n1.klease("check", "tree", status=1)


def test_lease_outlives_a_killed_klease_while_the_tree_runs():
    run, pids = start_tree(n1, "orphan", ":")
    run.kill()
    os.kill(pids[0], signal.SIGKILL)
    rival = Lease(n2, "orphan")
    time.sleep(TTL * 1.3)
    assert running(pids[1]) and not rival.token()
    os.kill(pids[1], signal.SIGKILL)
    rival.wait()


def test_partitioned_tree_is_warned_and_killed_first():
    """With klease itself running, stopped and killed."""
    fates = {"running": 0, "stopped": signal.SIGSTOP, "killed": signal.SIGKILL}
    trees = {name: start_tree(n1, name, "echo term") for name in fates}
    for name, sig in fates.items():
        trees[name][0].send_signal(sig)
    rivals = {name: Lease(n2, name) for name in fates}

    defer(cluster.wait_ready)
    defer(n1.heal)
    n1.isolate()
    waiting = set(fates)

    def all_taken():
        for name in [name for name in waiting if rivals[name].token()]:
            assert not any(map(can_act, trees[name][1])), f"{name} outlived its lease"
            waiting.remove(name)
        return not waiting

    wait_for("the takeover", all_taken)
    for name, (run, _) in trees.items():
        run.send_signal(signal.SIGCONT)
        out, err = run.communicate(timeout=30)
        assert out == "term\n" * 2, (name, out)
        assert name == "killed" or (run.returncode == 75 and "lost" in err)

    wait_for("n1 to miss its peers", lambda: not n1.status()["quorum"])
    assert "no quorum" in n1.klease("acquire", "x", "-n", status=69)
    assert "no quorum" in n1.klease("run", "x", "-w", "100ms", "--", "true", status=69)
    assert "down, last heard" in n1.klease("status")


def test_waiter_survives_being_stopped():
    held = Lease(n1, "patient").wait()
    run = n2.spawn("klease", "run", "patient", "-w", "60s", *LONG, "--", "true")
    wait_for("the waiter", lambda: n2.leases().get("patient", {}).get("waiters"))
    run.send_signal(signal.SIGSTOP)
    wait_for("it to stop", lambda: not n2.leases()["patient"]["waiters"])
    run.send_signal(signal.SIGCONT)
    held.close()
    assert run.wait(30) == 0


def test_names_and_values_stay_inert():
    name = os.fsdecode(b'a\x1b[2J\n"\\\x7f\xff\xe2\x80\xae\xc2\x9b')
    value = "\x1b]0;owned\x07 \u00e9"
    n1.klease("acquire", name, "--value", value, *LONG)
    texts = [n1.klease("list"), n2.klease("list"), n2.klease("acquire", "-n", name, status=1),
             n2.klease("list", "--json")]
    for text in texts:
        assert text.replace("\n", "").isprintable(), text
    assert "a\\x1b[2J\\x0a" in texts[0] and "\u00e9" in texts[0]
    entry = next(lease for lease in json.loads(texts[3]) if "name_hex" in lease)
    assert bytes.fromhex(entry["name_hex"]) == os.fsencode(name)
    assert entry["hint"]["value"] == value
    n1.klease("release", name)


def test_watch():
    watch = n1.spawn("klease", "watch", "seen", "--json")
    text = n2.spawn("klease", "watch")
    assert json.loads(watch.stdout.readline()) == {"event": "sync", "gap": False}
    n1.klease("run", "other", *LONG, "--", "true")
    token = int(n1.klease("acquire", "seen", *LONG))
    while "seen: owned by n1 (hint)" not in text.stdout.readline():
        assert text.poll() is None
    n1.klease("release", "seen")
    events = [json.loads(watch.stdout.readline()) for _ in range(4)]
    assert [event["event"] for event in events] == ["acquired", "owner-hint", "released",
                                                    "owner-hint"]
    assert events[0]["token"] == events[1]["hint"]["token"] == events[2]["token"] == token


def test_permissions():
    assert "/dev/klease" in n1.run(*NOBODY, "klease", "acquire", "x", status=77)
    n1.run(*NOBODY, "klease", "down", status=77)
    n1.run(*NOBODY, "klease", "up", "-c", n1.dir / "klease.conf", "--node", "n1", status=77)
    assert "ready" in n1.run(*NOBODY, "klease", "status")

    n1.klease("acquire", "roots", *LONG)
    assert "another user" in n1.run(*group_member(), "klease", "release", "roots", status=77)
    n1.klease("release", "roots")
    n1.run(*group_member(), "klease", "run", "theirs", *LONG, "--", "true")


def test_without_a_node():
    empty = Namespace()
    for command in (["status"], ["list"], ["down"], ["check", "x"], ["acquire", "x"],
                    ["release", "x"]):
        assert "klease up" in empty.klease(*command, status=69)


def test_up_refuses_with_the_cause():
    node, = Cluster(1, start=False, max_ttl="1h")
    assert "192.0.2.9" in node.up(nodes={"n1": "192.0.2.9"}, status=78)
    assert "keygen" in node.up(key_file="/run/no-key", status=78)
    key = new_key_file()
    key.chmod(0o644)
    assert "other users can read it" in node.up(key_file=key, status=78)
    key.chmod(0o600)
    key.write_text("[cluster]")
    assert "not a key file" in node.up(key_file=key, status=78)
    assert "--node" in node.klease("up", "-c", node.dir / "klease.conf", status=78)
    node.up()
    state = (node.dir / "n1.state").read_bytes()
    assert "already" in node.up(status=78)
    assert (node.dir / "n1.state").read_bytes() == state
    assert "quarantine" in node.klease("status")


def test_down_ends_everything():
    node, = Cluster(1, start=False)
    node.up("--wait")
    run, pids = start_tree(node, "doomed", ":")
    waiter = node.spawn("klease", "acquire", "doomed")
    wait_for("the waiter", lambda: node.leases()["doomed"]["waiters"])
    node.klease("down")
    assert (run.wait(30), waiter.wait(30)) == (75, 69)
    assert not any(map(running, pids))


def restart(node, **changes):
    node.klease("down")
    node.up(**changes)
    return node.status()


def test_lowered_max_ttl_is_owed_until_served():
    node, = Cluster(1, start=False)
    node.up(max_ttl="1h")
    for count in (2, 3):
        status = restart(node, max_ttl="10ms")
        assert status["restart"] == count and status["quarantine_ns"] > 4400e9
    assert "quarantine" in node.klease("acquire", "x", "-n", status=69)

    node, = Cluster(1, start=False)
    node.up(max_ttl="1s")
    restart(node, max_ttl="10ms")
    node.cluster.wait_ready()
    restart(node, max_ttl="10ms")
    assert "former 0\n" in (node.dir / "n1.state").read_text()


def test_state_file_missing_or_corrupt():
    node, = Cluster(1, start=False, max_ttl="10ms")
    state, good = node.dir / "n1.state", (FORMATS / "v1/n1.state").read_bytes()
    for bad in (b"", good[:-9], good.replace(b"41", b"40"), b"\0" * 4096):
        state.write_bytes(bad)
        error = node.up(status=78)
        assert str(state) in error and "corrupt" in error and "--former-max-ttl" in error
        assert state.read_bytes() == bad
    node.up("--former-max-ttl", "1h")
    assert node.status()["quarantine_ns"] > 4400e9
    assert (node.dir / "n1.state.bad").read_bytes() == bad

    state.unlink()
    status = restart(node)
    assert status["restart"] == 1 and status["quarantine_ns"] < 1e9


def test_files_of_the_first_release_open():
    node, = Cluster(1, start=False)
    state = scratch()
    for name in ("n1.state", "klease.conf", "key"):
        (state / name).touch(0o600)
        (state / name).write_bytes((FORMATS / "v1" / name).read_bytes())
    node.klease("up", "-c", state / "klease.conf", "--node", "n1", "--state-dir", state)
    status = node.status()
    assert (status["cluster"], status["restart"], status["voters"]) == ("demo", 42, 3)
    assert status["quarantine_ns"] > 4400e9


ktap.main(globals(), scope)
