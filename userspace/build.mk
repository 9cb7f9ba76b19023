# SPDX-License-Identifier: GPL-2.0
SONAME := libklease.so.1
LIB_OBJS := $(patsubst %.c,$(O)/obj/%.o,$(wildcard userspace/lib/*.c))
CLI_OBJS := $(patsubst %.c,$(O)/obj/%.o,$(wildcard userspace/cli/*.c))
LIB_LIBS := -lmnl -linih

userspace: $(O)/lib/libklease.so $(O)/bin/klease

$(O)/obj/userspace/%.o: userspace/%.c
	@mkdir -p $(@D)
	$(COMPILE) -fPIC -DKLEASE_VERSION='"$(VERSION)"' -c -o $@ $<

$(O)/lib/$(SONAME): $(LIB_OBJS) userspace/lib/libklease.map
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(LDFLAGS) -shared -Wl,-z,defs,-soname,$(SONAME) \
		-Wl,--version-script,userspace/lib/libklease.map -o $@ $(LIB_OBJS) $(LIB_LIBS)

$(O)/lib/libklease.so: $(O)/lib/$(SONAME)
	ln -sf $(SONAME) $@

# The run path finds the library in build/ and under any PREFIX.
RPATH ?= -Wl,-rpath,'$$ORIGIN/../lib'

$(O)/bin/klease: $(CLI_OBJS) $(O)/lib/libklease.so
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(LDFLAGS) $(RPATH) -o $@ $(CLI_OBJS) -L$(O)/lib -lklease \
		-ljansson -ldevmapper

install-userspace: userspace
	install -D -t '$(DESTDIR)$(PREFIX)/bin' $(O)/bin/klease
	install -D -m 644 -t '$(DESTDIR)$(LIBDIR)' $(O)/lib/$(SONAME)
	ln -sf $(SONAME) '$(DESTDIR)$(LIBDIR)/libklease.so'
	install -d '$(DESTDIR)$(LIBDIR)/pkgconfig'
	sed -e 's|@PREFIX@|$(PREFIX)|' -e 's|@LIBDIR@|$(LIBDIR)|' -e 's|@VERSION@|$(VERSION)|' \
		userspace/lib/libklease.pc.in >'$(DESTDIR)$(LIBDIR)/pkgconfig/libklease.pc'
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include' userspace/lib/klease.h
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include/linux' uapi/linux/*.h
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/share/klease' uapi/*.yaml
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/share/man/man8' Documentation/man/*.8
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/share/man/man5' Documentation/man/*.5
	[ -n '$(DESTDIR)' ] || [ "$$(id -u)" != 0 ] || ldconfig
