# SPDX-License-Identifier: GPL-2.0
# For Fedora, and for RHEL and its like with EPEL. scripts/build-rpm builds it.

# systemd's macros are not there on every machine that has rpmbuild.
%global systemd_dir %{_prefix}/lib/systemd
%global sysusers_dir %{_prefix}/lib/sysusers.d
%global reload_systemd [ ! -d /run/systemd/system ] || systemctl daemon-reload || :
%global settings PREFIX=%{_prefix} LIBDIR=%{_libdir} RPATH=

Name:           klease
Version:        0.4.0
Release:        1%{?dist}
Summary:        Exclusive, time-bounded leases for a cluster
License:        GPL-2.0-only
Source0:        klease-%{version}.tar.gz
BuildRequires:  gcc make
BuildRequires:  pkgconfig(blkid) pkgconfig(devmapper) pkgconfig(expat) pkgconfig(gnutls)
BuildRequires:  pkgconfig(jansson) pkgconfig(libb2) pkgconfig(libmnl) pkgconfig(libsystemd)
BuildRequires:  pkgconfig(lmdb) pkgconfig(mount) pkgconfig(zlib)
Requires:       klease-log%{?_isa} = %{version}-%{release}
Requires:       klease-libs%{?_isa} = %{version}-%{release}
Requires(post): systemd
Recommends:     klease-dkms

%description
klease grants a lease to one node at a time, by a majority and with no lock
server, shared disk or synchronised clocks. The kernel stops the disk writes
and packets of a node that has lost its lease.

This package has the klease command, its systemd units, an OCF resource agent,
a mutex helper for CTDB, a hook for libvirt and a runtime for containers.

%package dkms
Summary:        Kernel modules of klease
License:        GPL-2.0-only AND ((GPL-2.0-only WITH Linux-syscall-note) OR BSD-3-Clause)
BuildArch:      noarch
Requires:       dkms
Requires(preun): dkms
Requires(posttrans): dkms

%description dkms
The source of the modules, which DKMS builds for each kernel whose headers are
installed.

%package witness
Summary:        Voter for a klease cluster that needs no kernel module
Requires(post): systemd
Requires:       klease-log%{?_isa} = %{version}-%{release}

%description witness
A witness votes in a klease cluster and holds no lease. It needs neither the
kernel modules nor any privilege, so two servers and any small third machine
make a cluster.

%package log
Summary:        Small replicated log, led by a klease lease
Requires:       klease-libs%{?_isa} = %{version}-%{release}
Recommends:     klease

%description log
klease-log keeps what a failover must not lose on a majority of the voters of a
klease cluster. It uses Multi-Paxos, and stores its entries in LMDB.

%package libs
Summary:        Library to hold and watch klease leases
License:        LGPL-2.1-or-later

%description libs
The shared library of klease.

%package devel
Summary:        Headers of klease
Requires:       klease-libs%{?_isa} = %{version}-%{release}

%description devel
The headers for programs and for other kernel modules, the netlink
specifications, and examples.

%prep
%setup -q

%build
%set_build_flags
%make_build %{settings} userspace

%install
make %{settings} DESTDIR=%{buildroot} install-userspace
# Only an executable library is searched for what it provides and needs.
chmod 755 %{buildroot}%{_libdir}/libklease.so.1
scripts/dkms-source %{version} %{buildroot}%{_usrsrc}/klease-%{version}

# Stopping the node would end its leases, so an upgrade restarts nothing.
%define on_removal() \
if [ "$1" = 0 ]; then \
	[ ! -d /run/systemd/system ] || systemctl stop %1 || : \
	systemctl --quiet --no-reload disable %1 || : \
fi

%post
systemd-sysusers klease.conf || :
[ "$1" != 1 ] || systemctl --quiet --no-reload enable klease.service || :
%reload_systemd
# libvirt looks for hooks only when it starts or reloads.
[ ! -d /run/systemd/system ] ||
	systemctl try-reload-or-restart libvirtd.service virtqemud.service 2>/dev/null || :

%preun
[ "$1" != 0 ] || [ ! -d /run/systemd/system ] || systemctl stop 'klease@*' 'klease-unit@*' || :
%on_removal klease-guard.service
%on_removal klease.service

%post witness
systemd-sysusers klease-witness.conf || :
%reload_systemd

%preun witness
%on_removal klease-witness.service

%preun log
%on_removal klease-log.service

%post libs
ldconfig

%postun libs
ldconfig

# In an upgrade, this runs after the former package has removed its modules.
%posttrans dkms
for headers in /lib/modules/*/build; do
	[ -e "$headers" ] || continue
	release=$(basename "$(dirname "$headers")")
	dkms install -m klease -v %{version} -k "$release" ||
		echo "klease: no modules for Linux $release; see 'dkms status'" >&2
done

%preun dkms
dkms remove -m klease -v %{version} --all || :

%files
%license COPYING LICENSES/GPL-2.0
%doc README.md CHANGELOG.md Documentation/*.md Documentation/*.svg
%{_bindir}/klease
%{_prefix}/sbin/fence_klease
%{_libexecdir}/klease/
/etc/libvirt/hooks/qemu.d/klease
%{_prefix}/lib/ocf/resource.d/klease/
%{_prefix}/lib/udev/rules.d/*.rules
%{systemd_dir}/system/klease.service
%{systemd_dir}/system/klease-guard.service
%{systemd_dir}/system/*.service.d/klease.conf
%{systemd_dir}/system/klease*@.service
%{systemd_dir}/system-generators/klease*
%{sysusers_dir}/klease.conf
%{_datadir}/bash-completion/completions/klease
%dir %{_datadir}/klease
%{_datadir}/klease/*.lua
%{_datadir}/klease/*.yml
%{_mandir}/man5/*
%{_mandir}/man8/klease.8*
%{_mandir}/man8/fence_klease.8*

%files dkms
%license COPYING LICENSES/*
%{_usrsrc}/klease-%{version}/

%files witness
%license COPYING LICENSES/GPL-2.0
%{_bindir}/klease-witness
%{systemd_dir}/system/klease-witness.service
%{sysusers_dir}/klease-witness.conf
%{_mandir}/man8/klease-witness.8*

%files log
%license COPYING LICENSES/GPL-2.0
%{_bindir}/klease-log
%{systemd_dir}/system/klease-log*
%{_mandir}/man8/klease-log.8*

%files libs
%license LICENSES/LGPL-2.1
%{_libdir}/libklease.so.1

%files devel
%doc userspace/examples/*.c
%{_includedir}/klease.h
%{_includedir}/klease/
%{_includedir}/linux/klease*.h
%{_libdir}/libklease.so
%{_libdir}/pkgconfig/libklease.pc
%dir %{_datadir}/klease
%{_datadir}/klease/*.yaml

%changelog
* Thu Dec 31 2026 The klease project <maintainers@klease.invalid> - 0.4.0-1
- Some settings that could leave two owners are now refused. Read
  CHANGELOG.md before you upgrade.
- Disks are reserved by default, and klease-log runs on every node.
- Services can use DRBD, virtual machines and containers.
- Any node shows and steers the services of the whole cluster.
