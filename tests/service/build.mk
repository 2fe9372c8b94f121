# Installs the package in a guest that runs systemd, and tests the service there.
.PHONY: service-test
service-test: deb
	@scripts/install-packages $(TEST_PACKAGES) mmdebstrap uidmap
	@$(PYTHON) -m pytest -v tests/service
