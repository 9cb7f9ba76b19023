# SPDX-License-Identifier: GPL-2.0
"""Reading service files, through klease config."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import ktap
from vm.image import BUILD, TOP

directory = tempfile.TemporaryDirectory()
ETC = Path(directory.name, "etc")
shutil.copytree(TOP / "selftests/formats/v1", ETC)
(ETC / "key").chmod(0o600)
FILE = ETC / "services/db.conf"
SAMPLE = FILE.read_text()


def klease(*args, status=0):
    child = subprocess.run([BUILD / "bin/klease", *args], text=True, capture_output=True,
                           timeout=300)
    assert child.returncode == status, child
    assert not status or re.fullmatch(r"klease: [ -~]+\n", child.stderr), child.stderr
    return child.stderr if status else child.stdout


def read(text, status=0, path=FILE):
    FILE.write_bytes(text.encode() if isinstance(text, str) else text)
    return klease("config", "-c", path, status=status)


def test_the_first_format_is_read_whole():
    printed = read(SAMPLE)
    in_ms = {"2s": "2000ms", "5min": "300000ms", "8s": "8000ms", "10min": "600000ms",
             "45s": "45000ms"}
    assert [line for line in printed.splitlines()
            if "# fence: " not in line and line != "successes = 1"] == [
        re.sub(r"= (\w+)$", lambda m: f"= {in_ms.get(m[1], m[1])}", line)
        for line in SAMPLE.splitlines()[1:] if line]
    assert read(printed) == printed
    assert "\n# unit = postgresql@15-main\n" in read(SAMPLE, path=ETC / "klease.conf")
    for path in (FILE, ETC / "klease.conf"):
        assert klease("serve", "db", "--units", "-c", path) == "postgresql@15-main.service\n"


def test_defaults():
    printed = read("[steps]\nip = 2001:db8::9")
    for line in ("interval = 1000ms", "failures = 3", "start-timeout = 90000ms",
                 "stop-timeout = 90000ms", "user = root"):
        assert f"{line}\n" in printed
    assert "on-loss" not in printed
    assert "start-timeout =" not in read("[service]\non-loss = none\n[steps]\nocf = a:b")


def test_each_step_shows_its_fence():
    fences = dict(re.findall(r"(?m)^([a-z-]+) = .*\n +# fence: (.*)", read(SAMPLE)))
    # That of a unit depends on what this machine's systemd knows.
    assert fences.pop("unit") and fences == {
        "disk": "disk gate and reservation", "volume-group": "disk gate", "mount": "disk gate",
        "ip": "packet gate", "ocf": "reboot", "command": "kill", "check": "not needed"}


def test_a_step_with_no_fence_needs_on_loss():
    script = ETC / "start"
    script.write_text('#!/bin/bash\n# docker start\nset -e\n"${VIRSH}" \\\n  create vm.xml\n')
    for step, cause in (("ocf = heartbeat:VirtualDomain", "an agent"),
                        ("command = docker run --rm nginx", "'docker run'"),
                        ("command = cd /srv && exec /usr/bin/docker compose up", "'docker up'"),
                        ("command = sh -c 'virsh start vm; sleep infinity'", "'virsh start'"),
                        ("command = podman --remote run nginx", "'podman-remote run'"),
                        ("command = systemctl start a && sleep infinity", "'systemctl start'"),
                        ("command = systemd-run --wait sleep 9", "'systemd-run'"),
                        (f"command = {script} now", "'VIRSH create'")):
        for setting in ("", "on-loss = kill"):
            text = f"[service]\n{setting}\n[steps]\n{step}"
            error = read(text, 78, ETC / "klease.conf")
            assert f"{FILE}:4: " in error and cause in error and "'on-loss = none'" in error, error
            assert klease("serve", "db", "-c", FILE, status=78) == error
        for policy in ("none", "reboot", "panic", "watchdog"):
            assert f"# fence: {policy}\n" in read(f"[service]\non-loss = {policy}\n[steps]\n{step}")
    for line in ("podman run nginx", "docker ps; app start", "app # docker run", "/bin/sh app"):
        assert "# fence: kill\n" in read(f"[steps]\ncommand = {line}")


def test_two_services_cannot_share_a_resource():
    other = FILE.with_name("other.conf")
    try:
        for ours, theirs in (("ip = 192.0.2.100/24 eth0", "ip = 192.0.2.100/32 eth1"),
                             ("ip = 2001:db8::a", "ip = 2001:DB8:0::A/64"),
                             ("ip = fe80::1/64 eth0", "ip = fe80::1/64 dev eth0"),
                             ("disk = /dev/shared", "mount = /dev/shared /srv"),
                             ("unit = app", "unit = app.service")):
            other.write_text(f"[steps]\n{theirs}\n")
            error = read(f"[steps]\ncheck = true\n{ours}", 78, ETC / "klease.conf")
            assert f"{FILE}:3: " in error and "other.conf:2 has it too" in error, error
            assert klease("serve", "db", "-c", FILE, status=78) == error
            assert klease("config", "-c", FILE, status=78) == error
        other.write_text("[steps]\nip = fe80::1/64 eth1\n")
        read("[steps]\nip = fe80::1/64 eth0\nip = fe80::1/64 eth2", path=ETC / "klease.conf")
    finally:
        other.unlink()


def test_lines_as_other_programs_have_them():
    for line in ("ip = 192.0.2.100/24 dev eth0", "mount = /dev/sdb /srv ext4",
                 "mount = UUID=1234-abcd /srv", 'mount = LABEL="my data" /srv xfs noatime 0 2',
                 "mount = /dev/sdb /srv auto defaults 0 0", "disk = PARTUUID=1234-01",
                 "disk = /dev/shared reserve=auto", "unit = app restart=yes"):
        assert f"\n{line}\n" in read(f"[steps]\n{line}\n")


def test_the_units_of_a_file_with_mistakes_are_still_listed():
    FILE.write_text("unit = a\n[service]\ntll = 1\nunit: 'b' # c\n[step\n[steps]\nUnit = d, e\n")
    child = subprocess.run([BUILD / "bin/klease", "serve", "db", "--units", "-c", FILE], text=True,
                           capture_output=True)
    assert child.stdout.split() == [f"{name}.service" for name in "abde"] and child.returncode == 78


def test_untidy_files_read_as_the_clean_one():
    clean, (head, steps) = read(SAMPLE), SAMPLE.split("[steps]")
    for text in ("\ufeff" + SAMPLE, SAMPLE.replace("\n", "\r\n"), SAMPLE.replace("\n", "\r"),
                 SAMPLE.rstrip(), SAMPLE.replace("\n", " \t\n \t"), SAMPLE.replace(" = ", "="),
                 SAMPLE.replace(" = ", ": "), SAMPLE.replace(" ", "\u00a0"),
                 SAMPLE.replace("[", "[ ").replace("]", " ]"), f"[steps]{steps}{head}",
                 re.sub(r"(?m)^[^=\n]*", lambda key: key[0].upper(), SAMPLE),
                 re.sub(r"(?m)= (.*)", r'= "\1"  # quoted', SAMPLE),
                 SAMPLE.replace("n2 n1", "n2, n1"),
                 re.sub(r"(?m)^(?!require|command|check =).*", r"\g<0> ; it's a note", SAMPLE)):
        assert read(text) == clean, text


def test_the_limit_on_steps():
    def steps(count):
        return "[steps]\n" + "".join(f"ip = 10.0.{i // 250}.{i % 250 + 1}\n" for i in range(count))
    assert read(steps(500)).count("\nip = ") == 500
    assert f"{FILE}:502: a service has 500 steps at most" in read(steps(10000), 78)


def test_a_fifo_is_an_error_and_no_hang():
    for file in (FILE, ETC / "key", ETC / "klease.conf"):
        read(SAMPLE)
        file.rename(ETC / "aside")
        os.mkfifo(file, 0o600)
        try:
            error = klease("config", "-c", ETC / "klease.conf", status=78)
            assert f"{file}: not a regular file" in error, error
        finally:
            (ETC / "aside").rename(file)


def test_a_notice_is_kept():
    assert "\nnotice = 200ms\n" in read("[service]\nnotice = 0.2s\nttl = 2s\n[steps]\ncheck = true")


def test_the_shell_gets_its_line_whole():
    for line in ("command = a ; b # c", 'check = "$X" = "y"', "command = [ -f x ]; y"):
        assert f"\n{line}\n" in read(f"[steps]\n{line}\n")


def test_a_mistake_has_its_file_line_and_remedy():
    for old, new, cause in [
        ("version = 1", "version = 2", "upgrade"),
        ("ttl = 2s", "ttl = 2", "a number and a unit"),
        ("ttl = 2s", "ttl = 3s", "max-ttl"),
        ("ttl = 2s", "tll = 2s", "[service] takes"),
        ("ttl = 2s", "ip = 192.0.2.9", "move it under [steps]"),
        ("interval = 2s", "ttl = 1s", "twice"),
        ("interval = 2s", "interval = 0s", "10ms"),
        ("on-loss = reboot", "on-loss = halt", "none, kill"),
        ("prefer = n2 n1", "prefer = n2 n9", "no node 'n9'"),
        ("prefer = n2 n1", "prefer = n2 N2", "twice"),
        ("failback = 5min", "failback = soon", "yes, no or a time"),
        ("failures = 4", "failures = 0", "from 1"),
        ("[steps]", "[step]", "unknown section"),
        ("reserve=yes", "reserve=maybe", "yes or no"),
        ("reserve=yes", "fast", "a disk takes"),
        ("guard=500ms", "guard=1500ms", "half the TTL"),
        ("disk = /dev/", "disk = dev/", "whole path"),
        ("volume-group = vgdb", "volume-group = vg db", "vgs"),
        ("volume-group = vgdb", "ttl = 1s", "move it under [service]"),
        ("volume-group = vgdb", "volume = vgdb", "[steps] takes"),
        ("/var/lib/postgresql noatime", "data noatime", "[DEVICE] DIR"),
        ("/var/lib/postgresql noatime", "/srv noatime more", "[DEVICE] DIR"),
        ("/var/lib/postgresql noatime", "/", "choose a directory"),
        ("/var/lib/postgresql noatime", '/srv/"a', "not closed"),
        ("100/24 eth0", "100/33", "ADDRESS[/LENGTH]"),
        ("192.0.2.100/24", "224.0.0.1", "floating"),
        ("/24 eth0", " 192.0.2.101", "one 'ip =' line for each"),
        ("/24 eth0", "/24, 192.0.2.101/24", "one 'ip =' line for each"),
        ("/24 eth0", "/24 eth0 2001:db8::1", "one 'ip =' line for each"),
        ("/24 eth0", " netmask 255.255.255.0", "a length"),
        ("24 eth0", "24 dev eth0 label eth0:1", "'label' is not understood"),
        ("24 eth0", "24 dev", "'dev' is not understood"),
        ("reserve=yes", "/dev/sdc", "one 'disk =' line for each"),
        ("/var/lib/postgresql noatime", "/srv nfs4", "no gate"),
        ("24 eth0", "24 " + "e" * 16, "interface"),
        ("unit = postgresql@15-main", "unit = db.mount", "use a 'mount' step"),
        ("unit = postgresql@15-main", "unit = a b", "systemd service"),
        ("unit = postgresql@15-main", "unit = a restart=always", "restart=yes or"),
        ("heartbeat:Dummy", "Dummy", "PROVIDER:AGENT"),
        ("heartbeat:Dummy", "../x:y", "PROVIDER:AGENT"),
        ("state=/run/dummy", "state", "KEY=VALUE"),
        ("check = pg_isready -q", "check = # later", "no value"),
    ]:
        line = SAMPLE[:SAMPLE.index(old)].count("\n") + 1
        error = read(SAMPLE.replace(old, new), 78, ETC / "klease.conf")
        assert f"{FILE}:{line}: " in error and cause in error, (new, error)

    for text, line, cause in [
        ("", 1, "no step"), ("[service]\nrequire = true\n[steps]\n", 3, "no step"),
        ("ip = 192.0.2.9", 1, "comes before"), ("[steps]\nmount = /srv", 2, "add 'disk"),
        ("[steps]\nvolume-group = vg", 2, "add 'disk"),
        ("[steps]\nip = 192.0.2.9\nip = 192.0.2.9/24", 3, "already"),
        ("[service]\nfailback = yes\n[steps]\ncheck = true", 2, "set 'prefer'"),
        ("[service]\nnotice = 200ms\n[steps]\ncheck = true", 2, "set 'ttl'"),
        ("[service]\nnotice = 199ms\nttl = 2s\n[steps]\ncheck = true", 2, "200ms to 1s"),
        ("[service]\nttl = 2s\nnotice = 1001ms\n[steps]\ncheck = true", 3, "200ms to 1s"),
        (SAMPLE.encode("utf-16"), 1, "UTF-16"), (b"[steps]\ncheck = ls caf\xe9", 2, "not UTF-8"),
    ]:
        error = read(text, 78, ETC / "klease.conf")
        assert f"{FILE}:{line}: " in error and cause in error, (text, error)
        assert klease("serve", "db", "-c", FILE, status=78) == error


def test_usage_errors():
    for args in (["serve"], ["serve", "a/b"], ["serve", "a", "b"], ["standby", "maybe"], ["pause"],
                 ["resume", "a", "b"], ["services", "a", "b"], ["stop"],
                 ["start", "a", "b"], ["standby", "--node="], ["reload", "a", "--wait"],
                 ["answer", "down"], ["run", "a", "--no-reserve", "true"]):
        klease(*args, status=64)
    assert "No such file" in klease("serve", "absent", "-c", ETC / "klease.conf", status=78)


ktap.main(globals())
