PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
DOCDIR = $(DESTDIR)$(PREFIX)/share/doc/lwgate
UNITDIR = $(DESTDIR)$(PREFIX)/lib/systemd/system

.PHONY: install deb cross-test
install: $(BUILD)/lwgate install-daqnet install-trx
	install -D -m 755 $(BUILD)/lwgate '$(DESTDIR)$(PREFIX)/bin/lwgate'
	install -D -m 644 packaging/lwgate.1 '$(DESTDIR)$(PREFIX)/share/man/man1/lwgate.1'
	install -D -m 644 -t '$(DOCDIR)' README.md LICENSE
	find docs examples -type f ! -name '*.pyc' -exec install -D -m 644 {} '$(DOCDIR)/{}' \;
	install -d '$(UNITDIR)'
	for unit in $(notdir $(wildcard packaging/*.service)); do \
		sed 's|/usr/bin/|$(PREFIX)/bin/|' packaging/$$unit >'$(UNITDIR)'/$$unit && \
			chmod 644 '$(UNITDIR)'/$$unit || exit; \
	done

HARDENING := -O2 -g -fstack-protector-strong -fstack-clash-protection -D_FORTIFY_SOURCE=2
deb:
	@scripts/install-packages $(BUILD_PACKAGES) dpkg-dev
	@rm -rf $(BUILD)/deb/root
	@$(MAKE) -j$(JOBS) BUILD=$(BUILD)/deb CFLAGS='$(HARDENING)' LDFLAGS=-Wl,-z,relro,-z,now \
		PREFIX=/usr LIBDIR=/usr/lib/$$($(CC) -print-multiarch) DESTDIR=$(BUILD)/deb/root install
	@packaging/make-deb $(BUILD)/deb $(VERSION) $(BUILD)

CROSS_PACKAGES = $(filter-out libc6-dev,$(filter lib%-dev,$(BUILD_PACKAGES))) zlib1g-dev libcmocka-dev
cross-test:
	@scripts/install-packages pkgconf qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross \
		gcc-arm-linux-gnueabihf libc6-dev-armhf-cross
	@packaging/cross-test arm64 aarch64-linux-gnu qemu-aarch64 $(CROSS_PACKAGES)
	@packaging/cross-test armhf arm-linux-gnueabihf qemu-arm $(CROSS_PACKAGES)
