LIBRARIES += libevent_extra libcjson
BUILD_PACKAGES += libcjson-dev
DEMO_PACKAGES += curl
TEST_PACKAGES += chromium chromium-sandbox chromium-driver python3-selenium fonts-dejavu-core

$(BUILD)/obj/adapters/http/page.o: $(wildcard adapters/http/page/*)
