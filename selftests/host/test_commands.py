# SPDX-License-Identifier: GPL-2.0
"""What the klease command does before it needs the module: usage, keys, configuration."""

import contextlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import ktap
from vm.image import BUILD, TOP, output

directory = tempfile.TemporaryDirectory()
FILE = Path(directory.name, "klease.conf")
KEY = FILE.with_name("key")
CLEAN = """[cluster]
name = demo
key-file = key
max-ttl = 2s

[nodes]
n1 = 192.0.2.1
n2 = 192.0.2.2:7412
n3 = 192.0.2.3
"""


def klease(*args, status=0, **options):
    child = subprocess.run([BUILD / "bin/klease", *args], text=True, stderr=subprocess.PIPE,
                           **{"stdout": subprocess.PIPE, **options})
    assert child.returncode == status, (args, child)
    assert not status or re.fullmatch(r"klease: [ -~]+\n", child.stderr), child.stderr
    return child.stderr if status else child.stdout


def warnings(*args, **options):
    child = subprocess.run([BUILD / "bin/klease", *args], text=True, stderr=subprocess.PIPE,
                           **{"stdout": subprocess.DEVNULL, **options})
    assert not child.returncode, child
    return child.stderr


@contextlib.contextmanager
def with_a_key():
    with KEY.open("w") as file:
        klease("keygen", stdout=file)
    yield


def read(text, status=0):
    FILE.write_bytes(text.encode() if isinstance(text, str) else text)
    return klease("config", "-c", FILE, status=status)


def test_help_and_manual_cover_every_command():
    commands = re.findall(r"(?m)^  ([a-z]+) ", klease("--help"))
    manual = (TOP / "Documentation/man/klease.8").read_text().replace("\\-", "-")
    assert {"keygen", "up", "down", "run", "acquire", "release", "check", "status", "list",
            "watch"} <= set(commands)
    for command in commands:
        text = klease(command, "--help")
        assert text.startswith(f"usage: klease {command}")
        assert f".SS {command}" in manual, command
        for option in re.findall(r"--[a-z-]+", text):
            assert option in manual, option


def test_usage_errors():
    for args in ([], ["bogus\033"], ["status", "--bogus"], ["status", "extra"], ["acquire"],
                 ["acquire", "a", "b"], ["acquire", ""], ["acquire", "x" * 256],
                 ["acquire", "a", "--ttl"], ["acquire", "a", "--ttl", "5"],
                 ["acquire", "a", "--ttl", "9ms"], ["acquire", "a", "-w", "soon"],
                 ["acquire", "a", "--value", "v" * 129], ["run", "a"], ["run", "a", "--"],
                 ["run", "a", "-x", "true"], ["release"], ["check"],
                 ["handover", "a"], ["handover", "--to", "n1"], ["unit"], ["unit", ".service"],
                 ["reload", "x", "y"], ["recover", "x"], ["up", "--wait", "--retry"],
                 ["down", "--release=soon"], ["watch", "--exec"],
                 ["revoke"], ["revoke", "a", "b"], ["guard", "--timeout", "1500ms"],
                 ["guard", "--enter", "a/b"], ["guard", "--leave", "a", "--ttl", "9s"],
                 ["acquire", "a", "--on-loss", "kill"], ["run", "a", "--on-loss", "x", "true"],
                 ["run", "a", "--mount", "/", "true"], ["run", "a", "--disk", FILE.parent, "true"],
                 ["run", "a", "--ip", "192.0.2.9/24", "true"], ["run", "a", "--reserve", "true"],
                 ["run", "a", "--ip", "192.0.2.9", "--dev", "lo", "true"],
                 ["fence"], ["fence", "x"], ["fence", "disk", "a", "/dev/null"],
                 ["fence", "disk", "a", "/dev/null", "--name", "a/b"], ["fence", "rearm"],
                 ["fence", "ip", "a", "192.0.2.9/24"], ["fence", "mark", "a", "0x100000000"]):
        klease(*args, status=64)


def test_manuals_of_the_other_programs():
    for program, status in (("klease-log", 64), ("klease-witness", 64), ("fence_klease", 1)):
        manual = (TOP / f"Documentation/man/{program}.8").read_text().replace("\\-", "-")
        options = re.findall(r"--[a-z-]+", output(BUILD / "bin" / program, "--help"))
        assert options and all(option in manual for option in options), program
        for args in (["--bogus"], ["status", "--from", "1"], ["trim", "-1"], ["read", "x"]):
            child = subprocess.run([BUILD / "bin" / program, *args], capture_output=True)
            assert child.returncode == status and child.stderr.count(b"\n") == 1, child


def test_keygen():
    keys = {klease("keygen") for _ in range(3)}
    assert len(keys) == 3
    assert all(re.fullmatch(r"klease-key-1:[0-9a-f]{64}\n", key) for key in keys)
    with KEY.open("w") as file:
        os.fchmod(file.fileno(), 0o644)
        klease("keygen", stdout=file)
        assert os.fstat(file.fileno()).st_mode & 0o777 == 0o600


def test_keygen_appends_a_line_of_its_own():
    old = KEY.read_text().strip()
    for ending, added in (("", "\n"), ("\n", ""), ("\r\n", ""), ("\n# the first", "\n")):
        KEY.write_bytes(f"{old}{ending}".encode())
        with KEY.open("a") as file:
            assert not warnings("keygen", stdout=file)
        assert re.fullmatch(f"{old}{ending}{added}klease-key-1:[0-9a-f]{{64}}\n",
                            KEY.read_bytes().decode())
        read(CLEAN)


def test_config_checks_the_key():
    good = KEY.read_text()
    for text, cause in (("", ": not a key file"), (good * 3, ": more than two keys"),
                        ("# old\n" + good.strip() + good, ":2: not a key file")):
        KEY.write_text(text)
        assert f"{KEY}{cause}" in read(CLEAN, status=78)
    KEY.unlink()
    assert f"{KEY}: no such key file" in read(CLEAN, status=78)
    assert "directory" in read(CLEAN.replace("= key", "= ./"), status=78)


def test_a_key_that_is_open_to_others_is_refused():
    key = KEY.read_text()
    for mode in (0o600, 0o400):
        KEY.chmod(mode)
        read(CLEAN)
    for mode, verb in ((0o666, "change"), (0o620, "change"), (0o602, "change"), (0o640, "read"),
                       (0o604, "read")):
        KEY.chmod(mode)
        assert f"has mode {mode:o}, so other users can {verb}" in read(CLEAN, 78)
        with KEY.open("a") as file:
            assert "chmod 600" in klease("keygen", stdout=file, status=78)
    assert KEY.read_text() == key


def test_config_without_the_right_to_read_the_key():
    read(CLEAN)
    KEY.chmod(0)
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] * (not os.getuid())
    child = subprocess.run([*powerless, BUILD / "bin/klease", "config", "-c", FILE], text=True,
                           capture_output=True)
    KEY.chmod(0o600)
    assert not child.returncode and "n3 = " in child.stdout, child
    assert "the key is not checked" in child.stderr


def test_config_defaults_and_round_trip():
    printed = read(CLEAN.replace("max-ttl = 2s", ""))
    for line in ("max-ttl = 5000ms", "drift-ppm = 110000", "fast-path = yes",
                 "n1 = 192.0.2.1:7411", "n2 = 192.0.2.2:7412"):
        assert f"{line}\n" in printed
    assert read(printed) == printed


def test_config_of_the_first_release():
    KEY.write_bytes((TOP / "selftests/formats/v1/key").read_bytes())
    printed = read((TOP / "selftests/formats/v1/klease.conf").read_bytes())
    for line in (f"key-file = {KEY}", "max-ttl = 2500ms", "drift-ppm = 120000", "fast-path = no",
                 "generation = 3", "n2 = 192.0.2.2:7412"):
        assert f"{line}\n" in printed


def test_untidy_config_reads_as_the_clean_one():
    head, nodes = CLEAN.split("[nodes]\n")
    clean = read(CLEAN)
    for text in ("\ufeff" + CLEAN, CLEAN.replace("\n", "\r\n"), CLEAN.replace("\n", "\r"),
                 CLEAN.rstrip(), CLEAN.replace("\n", "  # note\n; more\n"),
                 CLEAN.replace("\n", " \t\n \t"), CLEAN.replace(" = ", "="),
                 CLEAN.replace(" ", "\u00a0"), CLEAN.replace("[", "[ ").replace("]", " ]"),
                 re.sub(r"(?m)^[^=\n]*", lambda key: key[0].upper(), CLEAN),
                 CLEAN.replace("2s", "2000 MS"), CLEAN.replace("demo", '"demo"'),
                 b"# caf\xe9 " + b"x" * 999 + b"\n" + CLEAN.encode(),
                 "[nodes]\n" + "\n".join(nodes.splitlines()[::-1]) + "\n" + head):
        assert read(text) == clean, text


def test_quotes_keep_a_value_whole():
    for written, name in (('"my #1/key"', "my #1/key"), ("'a ;b' # it's", "a ;b"),
                          ('"a]#b"; "c"', "a]#b"), ("""'a "b" #c'""", 'a "b" #c'),
                          ('"a"b"', 'a"b'), ('"key "', "key "), ("it's # it's", "it's"),
                          ("a#b;c", "a#b;c")):
        key = FILE.parent / name
        key.parent.mkdir(exist_ok=True)
        with key.open("w") as file:
            klease("keygen", stdout=file)
        printed = read(re.sub("key-file = .*", f"key-file = {written}", CLEAN))
        assert re.search(f"""key-file = (["']?){re.escape(str(key))}\\1\n""", printed), printed
        assert read(printed) == printed


def test_addresses():
    head = CLEAN.split("n1")[0]
    assert "a = [2001:db8::1]:7411\nb = [2001:db8::2]:9\n" in read(
        head + "a = 2001:DB8::1\nb = [2001:db8::2]:9\n")
    assert "a = 127.0.0.1:9\n" in read(head + "a = localhost:9\n")
    printed = read(head + "a = 192.0.2.1 ,198.51.100.1:9\n[Non-Voters]\n0 = 192.0.2.2")
    assert "a = 192.0.2.1:7411, 198.51.100.1:9\n\n[non-voters]\n0 = 192.0.2.2:7411\n" in printed
    assert read(printed) == printed


def test_bad_config_is_refused_with_file_line_and_cause():
    for old, new, line, cause in [
        ("max-ttl", "max_tll", 4, "unknown key 'max_tll'"),
        ("max-ttl = 2s", "name = again", 4, "twice"),
        ("max-ttl = 2s", "max-ttl", 4, "key = value"),
        ("max-ttl = 2s", "drift-ppm = 11%", 4, "whole number"),
        ("max-ttl = 2s", "fast-path = maybe", 4, "yes or no"),
        ("max-ttl = 2s", "version = 2", 4, "upgrade"),
        ("2s", "2", 4, "not a duration"),
        ("2s", "1,5s", 4, "not a duration"),
        ("2s", "2h", 4, "10ms to 1h"),
        ("2s", "", 4, "no value"),
        ("demo", "de\033mo", 2, "not a name"),
        ("demo", '"demo # x', 2, 'must end with one'),
        ("demo", '""', 2, "no value"),
        ("max-ttl = 2s", "max-ttl # = 2s", 4, "key = value"),
        ("demo", "x" * 300, 2, "longer than"),
        ("[cluster]\n", "", 1, "before [cluster]"),
        ("[nodes]", "[node]", 6, "unknown section"),
        ("[nodes]", "[nodes", 6, "[section]"),
        ("n3", "N1", 9, "duplicate node 'n1', first on line 7"),
        ("192.0.2.3", "192.0.2.1", 9, "duplicate address"),
        ("192.0.2.3", "192.0.2.3, 192.0.2.3", 9, "duplicate address"),
        ("192.0.2.3", "192.0.2.3, 192.0.2.4, 192.0.2.5", 9, "two addresses at most"),
        ("2.3\n", "2.3\n[non-voters]\nn1 = 192.0.2.9\n", 11, "duplicate node"),
        ("2.3\n", "2.3\n[non-voters]\n"
         + "".join(f"m{i} = 192.0.2.9:{i + 1}\n" for i in range(1025)), 1035, "limit is 1024"),
        ("192.0.2.3", "192.0.2", 9, "not an IPv4 address"),
        ("192.0.2.3", "192.0.2.3:70000", 9, "port"),
        *(("192.0.2.3", address, 9, cause) for address, cause in [
            ("0.0.0.0", "wildcard"), ("[::]:9", "wildcard"), ("0x0", "wildcard"),
            ("224.0.0.1", "multicast"), ("192.0.2.3, 239.1.2.3", "multicast"),
            ("ff02::1", "multicast"), ("255.255.255.255", "broadcast"),
            ("fe80::1", "link-local"), ("febf::1", "link-local"), ("fe80::1%eth0", "zone"),
            ("::ffff:192.0.2.3", "IPv4-mapped"), ("192.0.2.3/24", "prefix length")]),
        ("192.0.2.3", "127.0.1.1", 9, "loopback"),
        ("192.0.2.3", "2001:db8::3", 7, "all IPv4 or all IPv6"),
        ("2.3\n", "2.3\n" + "".join(f"m{i} = 192.0.2.1{i}\n" for i in range(7)), 16, "limit is 9"),
    ]:
        error = read(CLEAN.replace(old, new), status=78)
        assert f"{FILE}:{line}: " in error and cause in error, (new, error)


def test_unreadable_config():
    for data, where, cause in [
        (CLEAN.encode("utf-16"), ":1: ", "UTF-16"),
        (CLEAN.encode("utf-16-be"), ":1: ", "UTF-8"),
        (CLEAN.replace("= key", "= cl\u00e9").encode("latin-1"), ":3: ", "not UTF-8"),
        (CLEAN.replace("n2", "\0"), ":8: ", "NUL"),
        (CLEAN + "#" * 262144, ": ", "262144"),
        (CLEAN.replace("key-file", "#"), ": ", "no key-file"),
        ("", ": ", "no name"),
    ]:
        error = read(data, status=78)
        assert f"{FILE}{where}" in error and cause in error, error
    assert "No such file" in klease("config", "-c", FILE.with_name("absent"), status=78)
    assert "directory" in klease("config", "-c", FILE.parent, status=78)


ktap.main(globals(), with_a_key)
