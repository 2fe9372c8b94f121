TEST_PRODUCTS += $(BUILD)/test/machine_faults.so

# It has no sanitizer of its own, so it can be loaded into a program that has any, or none.
$(BUILD)/test/machine_faults.so: tests/whole/machine_faults.c
	@mkdir -p $(@D)
	@echo "  CC $<"
	@$(CC) -std=gnu11 -D_GNU_SOURCE $(WARNINGS) -O1 $(DEBUG) -fPIC -shared $< -o $@
