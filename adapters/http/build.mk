$(BUILD)/obj/adapters/http/page.o: $(wildcard adapters/http/page/*)

TEST_PACKAGES += chromium chromium-sandbox chromium-driver python3-selenium fonts-dejavu-core
TEST_PRODUCTS += $(BUILD)/tools/promtool

$(BUILD)/tools/promtool:
	@tests/e2e/fetch-promtool $@
