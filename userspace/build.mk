# SPDX-License-Identifier: GPL-2.0
SONAME := libklease.so.1
objects = $(patsubst %.c,$(O)/obj/%.o,$(wildcard $(1)/*.c))
COMPILE += -Iuserspace
# A program takes from an archive only the files that it needs.
archive = $(patsubst %,$(O)/obj/userspace/%.a,$(1))
LOG_CLIENT = $(call objects,userspace/log/io) $(O)/obj/userspace/log/core/put.o
LIB_LIBS := -lmnl -pthread
PROGRAMS := $(addprefix $(O)/bin/,klease klease-witness klease-log)
FENCE_AGENT := $(O)/bin/fence_klease
CTDB_HELPER := $(O)/bin/ctdb-mutex-helper
EXAMPLES := $(patsubst userspace/examples/%.c,$(O)/bin/example-%,$(wildcard userspace/examples/*.c))

# The run path finds the library in build/ and under any PREFIX.
RPATH ?= -Wl,-rpath,'$$ORIGIN/../lib'
LINK = mkdir -p $(@D) && $(CC) $(CFLAGS) $(LDFLAGS) -o $@ $(filter %.o %.a,$^)
WITH_LIBKLEASE = $(RPATH) -L$(O)/lib -lklease

userspace: $(O)/lib/libklease.so $(PROGRAMS) $(FENCE_AGENT) $(CTDB_HELPER) $(EXAMPLES)

$(O)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(COMPILE) -Ikmod -fPIC -DKLEASE_VERSION='"$(VERSION)"' -c -o $@ $<

$(foreach folder,common system guard,\
	$(eval $(call archive,$(folder)): $(call objects,userspace/$(folder))))
$(O)/obj/%.a:
	rm -f $@ && $(AR) rcs $@ $^

$(O)/lib/$(SONAME): $(call objects,userspace/lib) $(call objects,userspace/lib/config) \
		$(call archive,common) userspace/lib/libklease.map
	$(LINK) -shared -Wl,-z,defs,-soname,$(SONAME) \
		-Wl,--version-script,userspace/lib/libklease.map $(LIB_LIBS)

$(O)/lib/libklease.so: $(O)/lib/$(SONAME)
	ln -sf $(SONAME) $@

$(O)/bin/klease: $(call objects,userspace/cli) $(call objects,userspace/service) \
		$(call objects,userspace/service/steps) $(call objects,userspace/replica/core) $(LOG_CLIENT) \
		$(call archive,guard system common) $(O)/lib/libklease.so
	$(LINK) $(WITH_LIBKLEASE) -ljansson -ldevmapper -lmount -lblkid -lsystemd -lexpat -lmnl \
		-pthread

$(O)/bin/klease-witness: $(call objects,userspace/witness) $(call objects,kmod/core) \
		$(call objects,kmod/roster) $(call objects,userspace/lib/config) \
		$(call archive,system common)
	$(LINK) -lb2 -pthread

$(O)/bin/klease-log: $(call objects,userspace/log) $(call objects,userspace/log/core) \
		$(call objects,userspace/log/io) $(call objects,userspace/log/server) \
		$(call archive,system common) $(O)/lib/libklease.so
	$(LINK) $(WITH_LIBKLEASE) -llmdb -lb2 -lz -ljansson -lgnutls -lsystemd -pthread

$(FENCE_AGENT): $(call objects,userspace/agents) $(call archive,guard common) $(O)/lib/libklease.so
	$(LINK) $(WITH_LIBKLEASE) -pthread

$(CTDB_HELPER): $(call objects,userspace/ctdb) $(O)/lib/libklease.so
	$(LINK) $(WITH_LIBKLEASE) $(subst ../lib,../../lib,$(RPATH))

$(EXAMPLES): $(O)/bin/example-%: $(O)/obj/userspace/examples/%.o $(O)/lib/libklease.so
	$(LINK) $(WITH_LIBKLEASE)

# systemd and udev look under /usr/local and /usr. Pacemaker looks only under /usr.
SYSTEMD_DIR ?= $(PREFIX)/lib/systemd
UDEV_DIR ?= $(PREFIX)/lib/udev
OCF_ROOT ?= $(if $(filter /usr/local,$(PREFIX)),/usr,$(PREFIX))/lib/ocf
LIBVIRT_DIR ?= /etc/libvirt
SHARE = $(DESTDIR)$(PREFIX)/share
DIST := userspace/dist

# $(call configure,SOURCE,TARGET,MODE)
configure = sed -e 's|@PREFIX@|$(PREFIX)|' -e 's|@BINDIR@|$(PREFIX)/bin|' -e 's|@LIBDIR@|$(LIBDIR)|' \
	-e 's|@VERSION@|$(VERSION)|' $(1) | install -D -m $(3) /dev/stdin "$(DESTDIR)$(2)"

install-userspace: userspace
	install -D -t '$(DESTDIR)$(PREFIX)/bin' $(PROGRAMS)
	install -D -t '$(DESTDIR)$(PREFIX)/sbin' $(FENCE_AGENT)
	$(if $(filter /usr/local,$(PREFIX)),mkdir -p '$(DESTDIR)/usr/sbin' && \
		ln -sf $(PREFIX)/sbin/fence_klease '$(DESTDIR)/usr/sbin')
	install -D -t '$(DESTDIR)$(PREFIX)/libexec/klease' $(CTDB_HELPER)
	$(call configure,$(DIST)/drbd-fence-peer,$(PREFIX)/libexec/klease/drbd-fence-peer,755)
	$(if $(filter /usr/local,$(PREFIX)),mkdir -p '$(DESTDIR)/usr/libexec/klease' && \
		ln -sf $(PREFIX)/libexec/klease/drbd-fence-peer '$(DESTDIR)/usr/libexec/klease')
	install -D -m 644 -t '$(DESTDIR)$(LIBDIR)' $(O)/lib/$(SONAME)
	ln -sf $(SONAME) '$(DESTDIR)$(LIBDIR)/libklease.so'
	$(call configure,userspace/lib/libklease.pc.in,$(LIBDIR)/pkgconfig/libklease.pc,644)
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include' userspace/lib/klease.h
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include/linux' uapi/linux/*.h
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include/klease' kmod/include/klease/*.h
	install -D -m 644 -t '$(SHARE)/klease' uapi/*.yaml $(DIST)/klease.lua $(DIST)/*.yml
	install -D -m 644 -t '$(SHARE)/man/man8' Documentation/man/*.8
	install -D -m 644 -t '$(SHARE)/man/man5' Documentation/man/*.5
	install -D -m 644 $(DIST)/klease.bash '$(SHARE)/bash-completion/completions/klease'
	install -D $(DIST)/ocf-lease '$(DESTDIR)$(OCF_ROOT)/resource.d/klease/lease'
	install -D $(DIST)/ocf-gate '$(DESTDIR)$(OCF_ROOT)/resource.d/klease/gate'
	install -D -m 644 -t '$(DESTDIR)$(UDEV_DIR)/rules.d' $(DIST)/*.rules
	set -e; for file in $(DIST)/*.sysusers; do \
		install -D -m 644 $$file "$(DESTDIR)$(PREFIX)/lib/sysusers.d/$$(basename $$file .sysusers).conf"; \
	done; for file in $(DIST)/*.service; do \
		$(call configure,$$file,$(SYSTEMD_DIR)/system/$${file##*/},644); \
	done
	set -e; for unit in pacemaker dlm; do \
		$(call configure,$(DIST)/klease-guarded.conf,$(SYSTEMD_DIR)/system/$$unit.service.d/klease.conf,644); \
	done
	$(call configure,$(DIST)/klease-generator,$(SYSTEMD_DIR)/system-generators/klease-generator,755)
	$(call configure,$(DIST)/libvirt-hook,$(LIBVIRT_DIR)/hooks/qemu.d/klease,755)
	set -e; for runtime in runc crun; do \
		$(call configure,$(DIST)/oci-runtime,$(PREFIX)/libexec/klease/$$runtime,755); \
	done
	[ -n '$(DESTDIR)' ] || [ "$$(id -u)" != 0 ] || ldconfig
	[ -n '$(DESTDIR)' ] || [ "$$(id -u)" != 0 ] || ! command -v systemd-sysusers >/dev/null || \
		systemd-sysusers '$(PREFIX)'/lib/sysusers.d/klease*.conf
