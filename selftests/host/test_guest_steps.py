# SPDX-License-Identifier: GPL-2.0
"""The lines vm and container, and a domain's XML, through klease config."""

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
XML = ETC / "web.xml"
STORAGE = "disk = /dev/absent\nmount = /srv/absent/\n"


def problem(steps):
    """Empty if the file is accepted."""
    (ETC / "services/db.conf").write_text(f"[steps]\n{steps}\n")
    child = subprocess.run([BUILD / "bin/klease", "config", "-c", ETC / "klease.conf"], text=True,
                           capture_output=True, timeout=300)
    assert child.returncode == (78 if child.stderr else 0), child
    assert child.stderr or "# fence: kill\n" in child.stdout
    return child.stderr


def with_devices(devices, steps=STORAGE):
    XML.write_text(f"<domain><name>web</name><devices>{devices}</devices></domain>")
    return problem(f"{steps}vm = {XML}")


def disk(source, kind="", more=""):
    return f"<disk {kind}><source {source}/><target dev='vdb'/>{more}</disk>"


def test_lines():
    for line in ("vm = web-1.example", "container = www", "container = a_b.1 engine=podman",
                 "container = www\ncontainer = www engine=podman"):
        assert not problem(line), line
    for line, why in (("vm = a b", "one libvirt domain"), ("vm = web.xml", "whole path"),
                      ("vm = 100", "for an ID"), ("vm = --all", "not a domain's name"),
                      ("vm = a\nvm = a", "already"), ("vm = /absent.xml", "cannot read"),
                      ("container = -a", "not the name"), ("container = a b", "one container"),
                      ("container = a engine=lxc", "engine=docker or"),
                      ("container = a\ncontainer = a engine=docker", "already")):
        assert why in problem(line), line


def test_xml_that_is_no_domain():
    for text, why in (("", "line 1"), ("<domain>\n<name>a</domain>", "line 2"),
                      ("<domain/>", "no <domain> with a <name>"),
                      ("<network><name>a</name></network>", "no <domain>"),
                      ("<domain><name>../a</name></domain>", "not a domain's name"),
                      ("<domain><name>a</name><devices><disk>", "line 1")):
        XML.write_text(text)
        assert why in problem(f"vm = {XML}"), text


def test_disks_that_need_no_gate_or_may_get_one():
    backed = "<backingStore type='file'><source file='/etc/passwd'/></backingStore>"
    for devices in (disk("dev='/dev/mapper/klease-db'", "type='block'"),
                    disk("file='/srv/absent/a.qcow2'", more=backed),
                    disk("file='/etc/passwd'", more="<readonly/>"),
                    disk("file='/etc/passwd'", "device='cdrom'"),
                    "<disk device='floppy'><target dev='fda'/></disk>",
                    f"<!-- {disk('file=/etc/passwd')} -->",
                    "<hostdev type='usb'><source/></hostdev>"):
        assert not with_devices(devices), devices


def test_disks_with_no_gate_are_named():
    good = disk("file='/srv/absent/a'")
    for devices, why in (
            (disk("file='/etc/passwd'"), "disk vdb, /etc/passwd, is not on a gate"),
            (disk("file='/etc/&#112;asswd'", more="<shareable/>"), "/etc/passwd"),
            (disk("file='/etc/passwd'", more="<backingStore><readonly/></backingStore>"), "vdb"),
            (disk("protocol='rbd'", "type='network'"), "vdb is of the type 'network'"),
            (disk("pool='a' volume='b'", "type='volume'"), "'volume'"),
            ("<filesystem><source dir='/etc'/><target dir='tag'/></filesystem>", "tag, /etc,"),
            ("<hostdev type='scsi'><source/></hostdev>", "'scsi'")):
        assert why in with_devices(good + devices), devices
    assert "add a 'disk' or 'mount' step above" in with_devices(good, "")


def test_two_services_cannot_share_a_guest():
    other = ETC / "services/other.conf"
    XML.write_text("<domain><name>web</name></domain>")
    for ours, theirs in (("vm = web", f"vm = {XML}"), ("container = a", "container = a")):
        other.write_text(f"[steps]\n{theirs}\n")
        assert "other.conf:2 has it too" in problem(ours)
    other.unlink()


ktap.main(globals())
