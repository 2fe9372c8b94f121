DOCDIR = $(DESTDIR)$(PREFIX)/share/doc/lwgate
UNITDIR ?= $(PREFIX)/lib/systemd/system
UNITS := lwgate.service $(if $(filter shm,$(ADAPTERS)),lwgate-record.service)

.PHONY: install deb debian13-test cross-test
install: $(BUILD)/lwgate $(INSTALL_TARGETS)
	install -D -m 755 $(BUILD)/lwgate '$(DESTDIR)$(PREFIX)/bin/lwgate'
	install -D -m 644 packaging/lwgate.1 '$(DESTDIR)$(PREFIX)/share/man/man1/lwgate.1'
	install -D -m 644 packaging/lwgate.bash \
		'$(DESTDIR)$(PREFIX)/share/bash-completion/completions/lwgate'
	install -D -m 644 -t '$(DOCDIR)' README.md LICENSE
	find docs examples -type f ! -name '*.pyc' -exec install -D -m 644 {} '$(DOCDIR)/{}' \;
	install -d '$(DESTDIR)$(UNITDIR)'
	for unit in $(UNITS); do \
		sed 's|/usr/bin/|$(PREFIX)/bin/|' packaging/$$unit >'$(DESTDIR)$(UNITDIR)'/$$unit && \
			chmod 644 '$(DESTDIR)$(UNITDIR)'/$$unit || exit; \
	done

# dpkg-buildpackage cleans its source folder and writes into the one above, so it is given a copy.
deb: export DEB_BUILD_OPTIONS ?= nocheck
deb:
	@scripts/install-packages $(BUILD_PACKAGES) build-essential debhelper fakeroot \
		$(if $(filter nocheck,$(DEB_BUILD_OPTIONS)),,$(TEST_PACKAGES))
	@$(MAKE) opcua-library
	@rm -rf $(BUILD)/deb $(BUILD)/lwgate_*.deb
	@mkdir -p $(BUILD)/deb/lwgate
	@tar -c --exclude=./build --exclude=./$(BUILD) --exclude=./.git . | tar -x -C $(BUILD)/deb/lwgate
	@cd $(BUILD)/deb/lwgate && env -u MAKEFLAGS -u MAKELEVEL -u BUILD -u ADAPTERS -u CAMERAS \
		OPCUA_LIBRARY='$(abspath $(OPCUA_LIBRARY))' dpkg-buildpackage --build=binary --no-sign \
		$(if $(filter nocheck,$(DEB_BUILD_OPTIONS)),--build-profiles=nocheck)
	@cp $(BUILD)/deb/lwgate_*.deb $(BUILD)

debian13-test:
	@scripts/install-packages mmdebstrap
	@packaging/debian-test trixie "make check WERROR=-Werror TESTS='$(TESTS)'" make promtool \
		$(OPCUA_PACKAGE) libmbedtls-dev \
		$(sort $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES))

# cross-arm64 and cross-armhf build in build/cross/, and take the same switches as `make`.
TRIPLET_arm64 := aarch64-linux-gnu
TRIPLET_armhf := arm-linux-gnueabihf
CROSS_PACKAGES = $(filter-out libc6-dev,$(filter lib%-dev,$(BUILD_PACKAGES))) zlib1g-dev libcmocka-dev
CROSS_GOALS ?= all

.PHONY: cross-arm64 cross-armhf
cross-arm64 cross-armhf: cross-%:
	@scripts/install-packages pkgconf gcc-$(TRIPLET_$*) libc6-dev-$*-cross
	@packaging/cross sysroot $* $(TRIPLET_$*) $(CROSS_PACKAGES)
	@+packaging/cross make $* $(TRIPLET_$*) $(PARALLEL) $(CROSS_GOALS)

cross-test:
	@scripts/install-packages qemu-user
	@$(MAKE) cross-arm64 cross-armhf CROSS_GOALS='all unit-tests' >/dev/null
	@packaging/cross test arm64 $(TRIPLET_arm64)
	@packaging/cross test armhf $(TRIPLET_armhf)
