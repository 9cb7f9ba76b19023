# SPDX-License-Identifier: GPL-2.0
"""One QEMU guest. It has no network but the cable that it is given."""

import contextlib
import functools
import io
import json
import os
import re
import signal
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from waiting import wait_for as wait_for  # noqa: F401

from .image import BUILD, Image, output

# Suites that run side by side name their guests alike, so run.py gives each a folder.
LOGS = BUILD / "logs" / os.environ.get("KLEASE_SUITE", "")
PORTS = ("control", "events", "probe")
SPLAT = re.compile(r"BUG:|WARNING:|UBSAN:|Oops|Call Trace:|INFO: task|"
                   r"general protection|unregister_netdevice: waiting")
CRASH = re.compile(r"(?m)^.*(BUG:|Oops|int3:|general protection|Kernel panic)")
# With randomised addresses, the emulator would translate a program again each time it is run.
OPTIONS = ("loglevel=4 panic=-1 mitigations=off norandmaps tsc=reliable no_timer_check "
           "cryptomgr.notests log_buf_len=2M net.ifnames=0 kunit.enable=1 printk.devkmsg=on")
WATCHDOGS: dict[str, list[str]] = {
    "": [], "i6300esb": ["-device", "i6300esb"], "tco": ["-global", "ICH9-LPC.noreboot=false"]}


class GuestError(Exception):
    pass


class GuestDied(GuestError):
    pass


class Reset(NamedTuple):
    at: float  # by time.monotonic()
    by_watchdog: bool


def has_kvm() -> bool:
    """KLEASE_ACCEL=tcg forces emulation."""
    flags = Path("/proc/cpuinfo").read_text().split()
    kvm = os.access("/dev/kvm", os.R_OK | os.W_OK) and ("vmx" in flags or "svm" in flags)
    return os.environ.get("KLEASE_ACCEL", "kvm" if kvm else "tcg") == "kvm"


@functools.cache
def sound_cpus() -> bool:
    """
    Whether a guest's CPUs are free of two faults that QEMU 7.2 has and QEMU 10 has not.
    With a thread for each CPU, one can go on running code that another has since patched, and
    the kernel dies of "int3". And CMPXCHG16B can leave random bits in the flags, so that the
    kernel dies of a double fault if an interrupt comes just then.
    """
    version = output("qemu-system-x86_64", "--version").split()[3]
    return has_kvm() or int(version.split(".")[0]) >= 10


def machine(image: Image, counted: bool, parallel: bool, watchdog: str) -> list[str]:
    emulation = ["-accel", f"tcg,thread={'multi' if parallel else 'single'}"]
    if image.arm64:
        return ["qemu-system-aarch64", *emulation, "-machine", "virt", "-cpu", "cortex-a72"]
    # The ACPI tables of "pc" take long to interpret under KASAN.
    return ["qemu-system-x86_64", "-machine",
            "q35" if image.instrumented or watchdog == "tco" else "pc", *WATCHDOGS[watchdog],
            "-cpu", "qemu64" if sound_cpus() else "qemu64,-cx16",
            *(["-icount", "shift=0"] if counted else ["-accel", "kvm"] * has_kvm()), *emulation]


class Guest:
    def __init__(self, name: str, image: Image, cpus: int = 1,
                 memory: int = 512, cable: socket.socket | io.FileIO | None = None,
                 mac: str = "", disks: Sequence[Path] = (), cache: str = "unsafe",
                 options: str = "", watchdog: str = "", counted: bool = False,
                 parallel: bool = False) -> None:
        """
        A cable that is a file is a tap. `options` go to the kernel. If it is `counted`, its
        clock takes a nanosecond for each instruction, and the monitor tells their number.
        Emulated CPUs take turns on one thread of the host unless they are `parallel`.
        """
        self.name, self.image = name, image
        LOGS.mkdir(parents=True, exist_ok=True)
        self.log = LOGS / f"{name}.log"
        self.powered_off = False
        self.ports: dict[str, socket.socket] = {}
        passed = [cable] if cable else []

        # QEMU dies with us, however we do, and never hears the terminal.
        command = [
            "setpriv", "--pdeathsig", "KILL", *machine(image, counted, parallel, watchdog),
            "-nodefaults", "-display", "none", "-no-reboot",
            "-smp", str(cpus), "-m", str(memory),
            "-kernel", str(image.dir / "vmlinuz"),
            "-initrd", str(image.initramfs),
            "-append", f"console={'ttyAMA0' if image.arm64 else 'ttyS0'} "
            f"{OPTIONS} hostname={name} {options}",
            "-serial", f"file:{self.log}",
            "-virtfs", f"local,path={image.root},mount_tag=host,security_model=none,"
            "readonly=on,multidevs=remap",
            "-device", "virtio-serial", "-mon", "monitor,mode=control"]
        for port in ("monitor", *PORTS):
            self.ports[port], theirs = socket.socketpair()
            passed.append(theirs)
            command += ["-chardev", f"socket,id={port},fd={theirs.fileno()}"]
        for port in PORTS:
            command += ["-device", f"virtserialport,chardev={port},name={port}"]
        if cable:
            kind = "socket" if isinstance(cable, socket.socket) else "tap"
            command += ["-netdev", f"{kind},id=net,fd={cable.fileno()}",
                        "-device", f"virtio-net,netdev=net,mac={mac},romfile="]
        for disk in disks:
            command += ["-drive", f"if=virtio,format=raw,cache={cache},file.locking=off,"
                        f"file={disk}"]

        with self.log.with_suffix(".qemu").open("w") as errors:
            self.qemu = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=errors,
                stderr=errors, process_group=0,
                pass_fds=[sock.fileno() for sock in passed])
        for sock in passed:
            sock.close()
        self._monitor = self.ports["monitor"].makefile("r")
        self._monitor_ready = False
        if watchdog:
            self.monitor("query-status")  # so that it sends events

    def __enter__(self) -> "Guest":
        return self

    def __exit__(self, *exception: object) -> None:
        self.power_off()

    @property
    def alive(self) -> bool:
        return self.qemu.poll() is None

    def power_off(self) -> None:
        self.powered_off = self.powered_off or self.alive
        self.qemu.kill()
        self.qemu.wait()

    def cpu_seconds(self) -> float:
        """What it has cost the host."""
        fields = Path(f"/proc/{self.qemu.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def pause(self, paused: bool) -> None:
        """Its clock runs on; the monitor's `stop` freezes that too."""
        self.qemu.send_signal(signal.SIGSTOP if paused else signal.SIGCONT)

    def monitor(self, command: str) -> Any:
        if not self._monitor_ready:
            self._monitor_ready = True
            self.monitor("qmp_capabilities")
        self.ports["monitor"].sendall(json.dumps({"execute": command}).encode())
        for line in self._monitor:
            answer = json.loads(line)
            if "return" in answer:
                return answer["return"]
            if "error" in answer:
                raise GuestError(f"{self.name}: {answer['error']}")
        raise self.death()

    def await_reset(self, limit: float = 120) -> Reset:
        """For a guest with a watchdog. QEMU ends in place of the reset, and says when."""
        self.qemu.wait(limit)
        events = {event["event"]: event for event in map(json.loads, self._monitor)
                  if "event" in event}
        if events.get("SHUTDOWN", {}).get("data", {}).get("reason") != "guest-reset":
            raise self.death()
        stamp = events["SHUTDOWN"]["timestamp"]
        ago = time.time() - stamp["seconds"] - stamp["microseconds"] / 1e6
        return Reset(time.monotonic() - ago, "WATCHDOG" in events)

    def console(self) -> str:
        """From the kernel's first crash on, or else the end; then what QEMU itself said."""
        text, qemu = (log.read_text(errors="replace") if log.exists() else ""
                      for log in (self.log, self.log.with_suffix(".qemu")))
        start = crash.start() if (crash := CRASH.search(text)) else max(len(text) - 3000, 0)
        text = text[start:]
        if len(text) > 9000:
            text = f"{text[:6000]}\n[...]\n{text[-3000:]}"
        return f"Its console, from {self.log}:\n{text or '(empty)'}\n{qemu}".rstrip()

    def death(self) -> GuestError:
        """Why its ports have closed."""
        if self.powered_off:
            return GuestError(f"{self.name}: the guest has been powered off")
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.qemu.wait(30)
        return GuestDied(f"{self.name}: the guest died (QEMU's exit status: "
                         f"{self.qemu.returncode}). {self.console()}")

    def attempt(self, command: str, limit: float = 90) -> tuple[int, str]:
        """Run a bash command; the limit is on silence, not on the total."""
        self.begin(command)
        return self.result(command, limit)

    def begin(self, command: str) -> None:
        with contextlib.suppress(OSError):  # result() tells
            self.ports["control"].sendall(command.encode() + b"\0")

    def result(self, command: str, limit: float = 90) -> tuple[int, str]:
        port, data = self.ports["control"], b""
        port.settimeout(limit)
        try:
            while not (end := re.search(rb"\0(\d+)\n$", data[-8:])):
                chunk = port.recv(65536)
                if not chunk:
                    raise self.death()
                data += chunk
        except TimeoutError:
            self.power_off()
            raise GuestError(f"{self.name}: the guest was silent for {limit:.0f} s after "
                             f"`{command}`\n{data[-3000:].decode(errors='replace')}\n"
                             f"{self.console()}") from None
        except OSError:
            raise self.death() from None
        return int(end[1]), data[:-len(end[0])].decode(errors="replace")

    def run(self, command: str, limit: float = 90) -> str:
        status, text = self.attempt(command, limit)
        if status:
            # An oops that the kernel survives kills only the process that ran into it.
            if CRASH.search(self.log.read_text(errors="replace")):
                text += f"\nThe guest's kernel has crashed. {self.console()}"
            raise GuestError(f"{self.name}: `{command}` gave {status}: {text}")
        return text.strip()

    def spawn(self, command: str) -> int:
        """In the background; returns the process ID."""
        return int(self.run(f"({command}) >>/run/spawned 2>&1 & echo $!"))

    def end(self, pids: int | str, signal: str = "TERM") -> None:
        """Signals processes, one after the other, and waits until all their threads have exited."""
        self.run(f"""for pid in {pids}; do
            kill -{signal} $pid
            while grep -qs '^State:.[^Z]' /proc/$pid/task/*/status; do sleep 0.1; done; done""")

    def splats(self) -> str:
        """What the kernel has complained of so far; empty if nothing."""
        log = self.log.read_text(errors="replace") if self.powered_off else self.run("dmesg")
        found = SPLAT.search(log)
        return log[found.start():][:6000] if found else ""

    def standstills(self) -> list[tuple[float, float]]:
        """What the aid `stillness` saw: when each ended, by the wall clock, and its length."""
        found = re.findall(r"stood still until (\d+) for (\d+)", self.run("dmesg"))
        return [(int(end) / 1e9, int(length) / 1e9) for end, length in found]

    def leaks(self) -> str:
        """Debug kernel only. A leak must be 5 s old and seen in two scans."""
        return self.run("f=/sys/kernel/debug/kmemleak; set -e; sleep 5; "
                        "echo scan >$f; echo scan >$f; cat $f")
