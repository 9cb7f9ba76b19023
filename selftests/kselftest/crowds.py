# SPDX-License-Identifier: GPL-2.0
"""What one user has many of must delay no renewal and no kill. Judged by the kernel's trace."""

import bisect
import contextlib
import fcntl
import os
import re
import resource
import select
import signal
import socket
import struct
import time
from pathlib import Path

import ktap
from lab import LOST, TTL, Cluster, Lease, defer, scope, scratch, serial, wait_for

BIND, KILL = 0xbc47, 0x4010bc48
NETLINK_GENERIC, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP = 16, 270, 1
USER = 65534
# The longer lists are for the figures of performance.md.
FULL = os.environ.get("KLEASE_TIER") == "all"
LISTENERS = (2, 20, 20000) if FULL else (200,)
PROCESSES = (10, 100, 1000) if FULL else (500,)
LINE = re.compile(r"(?m)^ *(.*?) +\[(\d+)\].* (\d+\.\d+): (\w+): (.*)")

resource.setrlimit(resource.RLIMIT_NOFILE, (30000, 30000))


@contextlib.contextmanager
def traced(*events):
    """Gives a list, which afterwards has the CPU, time, name and text of each event."""
    instance, found = Path("/sys/kernel/tracing/instances/crowds"), []
    instance.mkdir()
    try:
        (instance / "trace_clock").write_text("mono")
        (instance / "set_event").write_text("\n".join(events))
        yield found
        (instance / "tracing_on").write_text("0")
        for task, cpu, at, name, text in LINE.findall((instance / "trace").read_text()):
            found.append((int(cpu), float(at), name,
                          f"{text} by={task}" if name == "sched_waking" else text))
    finally:
        instance.rmdir()


def spans(trace):
    """The CPU, start and end of each hold of a node's lock, and each run of a timer of ours."""
    entered = {}
    for cpu, at, name, text in trace:
        if name == "klease_unlock":
            yield cpu, at - int(text.split("=")[1]) / 1e9, at
        elif name == "hrtimer_expire_entry" and "function=kl_" in text:
            entered[cpu, text.split()[0]] = at
        elif name == "hrtimer_expire_exit" and (cpu, text) in entered:
            yield cpu, entered.pop((cpu, text)), at


def most_in_one_span(trace, moments):
    times = {cpu: [at for on, at, _ in moments if on == cpu] for cpu in range(os.cpu_count())}
    # The trace rounds to microseconds.
    return max(bisect.bisect_left(times[cpu], end) - bisect.bisect(times[cpu], start + 2e-6)
               for cpu, start, end in spans(trace))


def longest(trace):
    return max(end - start for _, start, end in spans(trace))


@contextlib.contextmanager
def as_user():
    os.seteuid(USER)
    try:
        yield
    finally:
        os.seteuid(0)


def idle_descriptor(node):
    lease = Lease(node, f"idle{next(serial)}").wait()
    lease.release()
    return lease


def tenure(lease):
    with traced("klease_unlock", "sched_waking") as trace, as_user():
        assert not lease.request()
        lease.wait().release()
        time.sleep(0.05)
    return trace


def events_group(node):
    """Asks the controller of generic netlink for our family, which has one group."""
    with node.entered(), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_GENERIC) as sock:
        sock.send(struct.pack("IHHIIBBHHH8s", 32, 16, 1, 0, 0, 3, 1, 0, 11, 2, b"klease"))
        reply = sock.recv(8192)
    return struct.unpack_from("I", reply, reply.index(b"events\0") - 8)[0]


def never_woken_under_the_lock(what, lease, add_one, sleeper):
    """One of them sleeps, and shows when they are served. The times are only printed."""
    count, woken = 1, []
    for load in LISTENERS:
        for count in range(count + 1, load + 1):
            add_one()
        traces = [tenure(lease) for _ in range(5)]
        # The least, for the host may take the CPU away in any of them.
        print(f"#: {load} {what}: the lock is held for {min(map(longest, traces)) * 1e6:.0f} us")
        for trace in traces:
            # Under PREEMPT_RT, a worker can preempt us while we have the lock.
            woken += ["by=kworker" not in text and most_in_one_span(trace, [(cpu, at, 0)])
                      for cpu, at, name, text in trace
                      if name == "sched_waking" and sleeper in text]
    assert woken and not any(woken), woken


def test_listeners_are_not_served_under_the_lock():
    node, = Cluster(1)
    group, next_event = events_group(node), node.watch()

    def listen():
        sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_GENERIC)
        defer(sock.close)
        sock.bind((0, 0))
        sock.setsockopt(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, group)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)

    lease = idle_descriptor(node)
    with node.entered():
        never_woken_under_the_lock("listeners", lease, listen, "comm=klease ")
    token = Lease(node, "heard").wait().token()
    while next_event("acquired")["token"] != token:
        pass


def test_pollers_are_not_woken_under_the_lock():
    node, = Cluster(1)
    lease = idle_descriptor(node)

    def poll():
        epoll = select.epoll()
        defer(epoll.close)
        epoll.register(lease, select.EPOLLIN)

    sleeper = node.spawn("python3", "-c", f"""if True:
        import select
        epoll = select.epoll()
        epoll.register({lease.fileno()}, select.EPOLLIN | select.EPOLLET)
        print(flush=True)
        while epoll.poll():
            pass""", pass_fds=[lease.fileno()])
    sleeper.stdout.readline()
    never_woken_under_the_lock("pollers", lease, poll, f"pid={sleeper.pid} ")


def bound(node, lease, *command, **options):
    return node.spawn(*command, preexec_fn=lambda: fcntl.ioctl(lease.fileno(), BIND, 0),
                      close_fds=False, start_new_session=True, **options)


def crowd(node, lease, count, **options):
    child = bound(node, lease, "crowd", str(count), **options)
    assert child.stdout.readline() == "ready\n"
    return child


def signals(trace, number):
    """The CPU, time and receiver of each, for a crowd."""
    return [(cpu, at, int(text.split("pid=")[1].split()[0])) for cpu, at, name, text in trace
            if name == "signal_generate" and text.startswith(f"sig={number} ")
            and "comm=crowd" in text]


def test_a_crowd_is_signalled_a_few_at_a_time():
    n1, n2 = cluster = Cluster(2)
    at_once = []
    for count in PROCESSES:
        lease = Lease(n1, f"crowd{count}").wait()
        child = crowd(n1, lease, count)
        with traced("klease_unlock", "signal_generate", "hrtimer_expire_entry",
                    "hrtimer_expire_exit") as trace:
            fcntl.ioctl(lease.fileno(), KILL, struct.pack("IIQ", 0, 0, signal.SIGWINCH))
            n2.isolate()
            assert not child.stdout.read()
        n2.heal()
        cluster.wait_ready()

        for number in (signal.SIGWINCH, signal.SIGTERM, signal.SIGKILL):
            sent = signals(trace, number)
            assert len({pid for _, _, pid in sent}) == count, (number, len(sent))
            first, last = sent[0][1], sent[-1][1]
            most = most_in_one_span(trace, sent)
            hold = max((end - start for _, start, end in spans(trace)
                        if end >= first and start <= last), default=0)
            print(f"#: {count} processes, {number.name}: {(last - first) * 1e6:.0f} us in all; "
                  f"at most {most} and {hold * 1e6:.0f} us in one timer or hold of the lock")
            at_once.append(most)
    assert max(at_once) < count * 0.9


def test_a_users_crowd_does_not_hold_up_the_kill_of_roots_process():
    """A stop ends the leases in the order of their names."""
    node, = Cluster(1)
    many = crowd(node, Lease(node, "a").wait(), 500, user=USER)
    one = crowd(node, Lease(node, "b").wait(), 1)
    with traced("signal_generate") as trace:
        node.klease("down")
        assert not many.stdout.read() and not one.stdout.read()
    killed = [pid for _, _, pid in signals(trace, signal.SIGKILL)]
    assert len(set(killed)) == 501 and killed.index(one.pid) < 500, killed.index(one.pid)


def test_real_time_processes_on_every_cpu_are_killed_in_time():
    node, = Cluster(1)
    lease = Lease(node, "x", keepalive=TTL).wait()
    times = (scratch() / "time").open("w+b", buffering=0)
    defer(times.close)
    times.write(bytes(8))
    with traced("klease_state") as trace:
        first = lease.deadline() * 1e9
        child = bound(node, lease, "sh", "-c", f"exec crowd spin <>{times.name}")
        assert child.wait() == -signal.SIGKILL and not child.stdout.read()
    deadline = max([int(text.split("deadline=")[1]) for *_, text in trace] + [first])
    last, = struct.unpack("Q", Path(times.name).read_bytes())
    assert 0 < last < deadline, f"it ran {(last - deadline) / 1e9} s beyond the deadline"
    lease.wait(LOST)


def test_what_a_user_can_have_logged_is_not_for_the_console():
    node, = Cluster(1)
    name = f"logged{next(serial)}"

    def lines():
        # Other tests may have used up the rate.
        node.run("python3", "-c", f"""if True:
            import fcntl, os, socket, struct, time
            socket.socket(type=socket.SOCK_DGRAM).sendto(b"?", ("{node.address}", 7411))
            fcntl.ioctl(os.open("/dev/klease", os.O_RDWR), 0xc1b0bc40, bytearray(struct.pack(
                "IIQQQQ256s128sII", 0, 0, 10**9, 10**7, 0, 0, b"{name}", b"", 1, 0)))
            time.sleep(60)""", status=-signal.SIGKILL)
        log = node.run("dmesg", "-r")
        found = [re.findall(rf"(?m)^<(\d)>.*{words}", log)
                 for words in (f"{name}: the lease is being lost", f"from {node.address}$")]
        return all(found) and sum(found, [])

    assert set(wait_for("both lines", lines)) == {"6"}


ktap.main(globals(), scope)
