# SPDX-License-Identifier: GPL-2.0
"""The step `unit`, on the servers of vm/servers.py."""

from vm.guest import wait_for
from vm.image import TOP

FILE = "/etc/klease/services/{}.conf"


def write(guest, files):
    guest.run("".join(f"cat >{path} <<'END'\n{text}\nEND\n" for path, text in files.items()))


def unit(name):
    return f"/etc/systemd/system/{name}.service"


def no_mistake_lets_a_standby_start_the_unit(servers):
    n1, n2 = servers["n1"], servers["n2"]
    file, good = FILE.format("app"), "[steps]\nunit = app"
    app = {unit("app"): "[Service]\nExecStartPre=touch /run/app.pre\nExecStart=sleep infinity\n"
                        "ExecStopPost=touch /run/app.post"}

    def is_skipped_after(mistake):
        ran = n2.run(f"{mistake}; systemctl daemon-reload; systemctl start app; "
                     "ls /run | grep '^app' || true", 300)
        assert "app.p" not in ran, f"{mistake}: {ran}"

    write(n1, {**app, file: good})
    n1.run("systemctl enable --now klease@app", 300)
    servers.wait("n1", "app", "running")
    write(n2, {**app, file: f"[service]\ntll = 2s\n{good}"})
    is_skipped_after(": no supervisor has ever run here")

    write(n2, {file: good})
    n2.run("systemctl enable --now klease@app", 300)
    servers.wait("n2", "app", "waiting")
    n2.run(f"cmp /etc/klease/units/klease@app.service {TOP}/selftests/formats/v1/units-record")
    is_skipped_after(f"echo 'chek = true' >>{file}")
    is_skipped_after(f"sed -i s/unit/unti/ {file}; systemctl restart klease@app")
    is_skipped_after(f"mv {file} {file}.old")
    is_skipped_after(f": >{file}; systemctl disable --no-reload --now klease@app")

    # Without its service, the unit is an ordinary one again.
    n1.run(f"set -e; rm {file}; systemctl disable --now klease@app; rm /run/app.*; "
           "systemctl start app; test -e /run/app.pre; systemctl stop app", 300)


def units_with_no_fence_are_refused(servers):
    n1, file = servers["n1"], FILE.format("loose")
    cases = {
        "boxed": ("ExecStart=/usr/bin/docker run --rm --name web nginx", "'docker run'"),
        "scripted": ("ExecStart=/run/start-vm", "'virsh start'"),
        "once": ("Type=oneshot\nRemainAfterExit=yes\nExecStart=touch /run/once", "RemainAfterExit"),
    }
    write(n1, {"/run/start-vm": "#!/bin/sh\nvirsh -q \\\n start vm && sleep infinity",
               **{unit(name): f"[Service]\n{lines}"
                  for name, (lines, _) in cases.items()}})
    for name, (_, cause) in cases.items():
        write(n1, {file: f"[steps]\nunit = {name}"})
        for command, where in (("config", f"{file}:2: "), ("serve loose", f"{file}:2: "),
                               (f"unit {name}", "--on-loss")):
            status, error = n1.attempt(f"timeout 60 klease {command}")
            assert status == 78 and where in error and cause in error, (command, error)
    write(n1, {file: "[service]\non-loss = reboot\n[steps]\nunit = once"})
    assert "unit = once\n#     # fence: reboot" in n1.run(f"klease config && rm {file}")


def a_failed_stop_is_tried_again(servers):
    """systemd would never run that command a second time."""
    n1 = servers["n1"]
    write(n1, {"/run/sticky.env": "FLAG=/run/stubborn",
               unit("sticky"): "[Service]\nType=oneshot\nRemainAfterExit=yes\nUser=nobody\n"
                               "Environment=WHO=nobody\nEnvironmentFile=/run/sticky.env\n"
                               "ExecStart=sleep 0\n"
                               "ExecStop=sh -c 'test ! -e $$FLAG -a $$(id -un) = $$WHO'",
               FILE.format("sticky"): "[service]\non-loss = none\n[steps]\nunit = sticky"})
    n1.run("touch /run/stubborn; systemctl start klease@sticky", 300)
    before = servers.wait("n1", "sticky", "running")
    servers["n3"].spawn("exec klease run sticky true")
    wait_for("a waiter", lambda: servers["n3"].run("klease list | grep ^sticky.*waiting; true"))
    n1.run("klease handover sticky --to n3", 300)
    servers.wait("n1", "sticky", "unfit", "stop command")
    n1.run("rm /run/stubborn")
    servers.wait("n1", "sticky", "running", after=before["token"])
    n1.run(f"systemctl stop klease@sticky; rm {FILE.format('sticky')}", 300)


def restart_is_an_option_and_a_hung_bus_hides_no_state(servers):
    n1, file = servers["n1"], FILE.format("again")
    write(n1, {unit("again"): "[Service]\nExecStart=sleep infinity\nRestart=always",
               file: "[steps]\nunit = again restart=yes"})
    n1.run("systemctl start klease@again", 300)
    before = servers.wait("n1", "again", "running")
    first = n1.run("systemctl show -P MainPID again")
    n1.run(f"kill -9 {first}")
    wait_for("the restart", lambda: n1.run("systemctl show -P MainPID again") not in ("0", first))
    now = servers.wait("n1", "again", "running")
    assert (now["token"], now["failures"]) == (before["token"], 0), now

    bus = n1.run("systemctl show -P MainPID dbus")
    try:
        n1.run(f"rm {file}; kill -STOP {bus}; kill {now['pid']}")
        # It asks systemd to stop the unit, and waits 25 s for the answer.
        n1.run("""grep -qm 1 '"state":"stopping"' < <(timeout 20 klease watch again --json)""")
    finally:
        n1.run(f"kill -CONT {bus}")
    n1.run("systemctl stop klease@again", 300)


def a_shutdown_stops_the_steps_from_the_bottom(servers):
    """Each step is slower to stop than the one above, and two have orders of their own."""
    n2, log = servers["n2"], "/var/stopped"

    def service(name, seconds, order=""):
        return {unit(name): f"[Unit]\n{order}\n[Service]\nExecStart=sleep infinity\n"
                            f"ExecStop=sh -c 'sleep {seconds}; echo {name} >>{log}'"}
    write(n2, {**service("top", 0), **service("router", 2, "Before=network.target"),
               **service("late", 4, "After=multi-user.target klease@ordered.service"),
               unit("pacemaker"): "[Service]\nExecStart=sleep infinity\n"
               "ExecStop=sh -c 'sleep 15; klease status >/var/seen-by-pacemaker'",
               FILE.format("ordered"): "[steps]\nunit = top\n"
               f"command = trap 'echo command >>{log}; exit' TERM; while :; do sleep 9 & wait; "
               "done\nunit = router\nunit = late"})
    n2.run("systemctl enable --now klease@ordered && systemctl start pacemaker", 300)
    verdict = n2.attempt("systemd-analyze verify --generators=yes --man=no router.service "
                         "late.service multi-user.target", 300)[1]
    assert "cycle" not in verdict, verdict
    servers.wait("n2", "ordered", "running")
    wait_for("its trap", lambda: not n2.attempt("pgrep -f '^sleep 9$'")[0])
    servers.reboot("n2")
    assert servers["n2"].run(f"cat {log}").split() == ["late", "router", "command", "top"]
    assert "n2" in servers["n2"].run("cat /var/seen-by-pacemaker")
    servers.wait("n2", "ordered", "running")
    servers["n2"].run(f"rm {FILE.format('ordered')}; systemctl disable --now klease@ordered", 300)


def what_a_timer_a_socket_or_a_target_starts_is_bound(servers):
    n1, n2 = servers["n1"], servers["n2"]
    file, members = FILE.format("kinds"), "tick ear seen member"
    files = {unit(name): "[Service]\nExecStart=sleep infinity" for name in members.split()}
    files[unit("member")] += "\n[Unit]\nPartOf=group.target"
    files |= {f"/etc/systemd/system/{name}": text for name, text in (
        ("tick.timer", "[Timer]\nOnActiveSec=1\nAccuracySec=1ms"),
        ("ear.socket", "[Socket]\nListenStream=4000"),
        ("seen.path", "[Path]\nPathExists=/run"),
        ("group.target", "[Unit]\nWants=member.service"))}
    files[file] = "[service]\nttl = 3s\n[steps]\nunit = tick.timer\nunit = ear.socket\n" \
                  "unit = seen.path"

    def processes(guest):
        return set(guest.run(f"systemctl show -P MainPID {members}").split()) - {"0"}

    for name, state in (("n1", "running"), ("n2", "waiting")):
        write(servers[name], files)
        servers[name].run("systemctl start klease@kinds", 300)
        servers.wait(name, "kinds", state)
    n1.run(": </dev/tcp/127.0.0.1/4000")
    first = wait_for("three processes", lambda: len(now := processes(n1)) == 3 and now)
    servers.on_both(f"echo 'unit = group.target' >>{file}; systemctl reload klease@kinds")
    assert len(pids := processes(n1)) == 4 and first < pids
    n2.run(f"systemctl start {members}", 300)
    assert not processes(n2)

    supervisor = n1.run("systemctl show -P MainPID klease@kinds")
    n1.run(f"kill -STOP {supervisor}")
    servers.switch.isolate("n1")
    servers.wait("n2", "kinds", "running")
    assert not n1.run(f"cat /proc/{{{','.join(pids)}}}/cmdline 2>&-; true")
    n1.run(f"kill -CONT {supervisor}")
    servers.switch.heal()
    servers.on_both(f"rm {file}; systemctl stop klease@kinds")
