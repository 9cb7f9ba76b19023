# SPDX-License-Identifier: GPL-2.0
"""Reading service files, through klease config."""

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
    child = subprocess.run([BUILD / "bin/klease", *args], text=True, capture_output=True)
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
    assert printed.splitlines() == [
        re.sub(r"= (\w+)$", lambda m: f"= {in_ms.get(m[1], m[1])}", line)
        for line in SAMPLE.splitlines()[1:] if line]
    assert read(printed) == printed
    assert "\n# unit = postgresql@15-main\n" in read(SAMPLE, path=ETC / "klease.conf")
    for path in (FILE, ETC / "klease.conf"):
        assert klease("serve", "db", "--units", "-c", path) == "postgresql@15-main.service\n"


def test_defaults():
    printed = read("[steps]\nip = 2001:db8::9")
    for line in ("interval = 1000ms", "failures = 3", "start-timeout = 90000ms",
                 "stop-timeout = 90000ms", "user = root", "on-loss = none"):
        assert f"{line}\n" in printed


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
        ("reserve=yes", "reserve=maybe", "auto, yes or no"),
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
        ("24 eth0", "24 " + "e" * 16, "interface"),
        ("unit = postgresql@15-main", "unit = db.target", "name each service"),
        ("unit = postgresql@15-main", "unit = a b", "systemd service"),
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
                 ["resume", "a", "b"], ["services", "a"], ["run", "a", "--no-reserve", "true"]):
        klease(*args, status=64)
    assert "No such file" in klease("serve", "absent", "-c", ETC / "klease.conf", status=78)


ktap.main(globals())
