# SPDX-License-Identifier: GPL-2.0
"""The examples of the pages for users of keepalived and of Pacemaker, word for word."""

import time

from vm.guest import wait_for
from vm.servers import CLIENT, DISKS, SERVERS, blocks

# What the package's script would do, and a page that names its server.
INSTALL = """mkdir -p /var/www/html /var/log/nginx /var/lib/nginx
    ln -sf ../sites-available/default /etc/nginx/sites-enabled
    sed -i '/listen .::/d' /etc/nginx/sites-available/default
    uname -n >/var/www/html/index.html"""


def start(servers, script, service):
    servers.on_both(INSTALL)
    for name, state in zip(SERVERS, ("running", "waiting")):
        servers[name].run(f"set -e\n{script}", 300)
        servers.wait(name, service, state)


def answers(servers, host, page):
    wait_for(f"the page '{page}'", lambda: time.sleep(0.5) or page == servers[CLIENT].run(
        f"curl -sm 5 http://198.51.100.{host}/; true"), 200)


def keepalived(servers):
    start(servers, *blocks("from-keepalived.md", "nginx on both nodes"), "web")
    answers(servers, 102, "n1")
    servers["n1"].run("systemctl stop nginx")
    answers(servers, 102, "n2")
    servers.wait("n1", "web", "unfit")
    assert "n1 unfit" in servers[CLIENT].run("klease services web")
    servers["n1"].run("systemctl start nginx")
    servers.wait("n1", "web", "waiting")

    def told():
        lines = servers["n1"].run("journalctl -t web -o cat").splitlines()
        states = [line.split()[-1] for line in lines if not line.endswith("resting")]
        return states[-4:] == ["running", "stopping", "unfit", "waiting"]
    wait_for("the notify script", told)
    servers.on_both("systemctl disable --now klease@web; rm /etc/klease/services/web.conf")


def pacemaker(servers):
    serve, steer = blocks("from-pacemaker.md", "A group")
    servers["n1"].run(f"""set -e; mkdir -p /run/site; echo shared >/run/site/index.html
        mkfs.ext4 -qF -d /run/site {DISKS[1]}""", 300)
    start(servers, serve, "site")
    *orders, ask = steer.splitlines()
    for order, holder in zip(orders, ("n2", "n1", "n1", None, "n1"), strict=True):
        servers[CLIENT].run(order, 400)
        if holder:
            servers.wait(holder, "site", "running")
        answers(servers, 103, "shared" if holder else "")
    history = servers[CLIENT].run(ask)
    assert "moved from n1" in history and "moved from n2" in history, history
    servers.on_both("rm /etc/klease/services/site.conf; systemctl disable --now klease@site")
    servers["n1"].run(f"""sg_persist --out --register-ignore --param-sark=1 {DISKS[1]}
        sg_persist --out --clear --param-rk=1 {DISKS[1]}""")
