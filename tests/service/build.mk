# Installs the package in a guest that runs systemd, and tests the service there.
# EARLIER is the package to upgrade from. By default it is built from the last release's commit.
LAST_RELEASE := d768170
EARLIER ?= $(BUILD)/release-$(LAST_RELEASE).deb

.PHONY: service-test
service-test: deb $(EARLIER)
	@scripts/install-packages $(TEST_PACKAGES) mmdebstrap uidmap lintian
	@lintian --fail-on error $(BUILD)/deb/*.changes
	@EARLIER=$(EARLIER) $(PYTHON) -m pytest -v tests/service

$(BUILD)/release-%.deb:
	@rm -rf $(BUILD)/release
	@git archive --prefix=$(BUILD)/release/ $* | tar -x
	@$(MAKE) -C $(BUILD)/release BUILD=build deb
	@mv $(BUILD)/release/build/lwgate_*.deb $@
