# libtrx is one object in which only the nine published calls are visible, so that the gateway's
# helpers inside it cannot collide with a user's names.
TRX_SOURCES := $(wildcard adapters/trx/lib/*.c) proto/trx.c \
	$(addprefix gateway/base/,clock.c net.c text.c)
TRX_CALLS := trx_open trx_close putd getd trx_putw trx_getw getstat putstat trx_rdy
PRODUCTS += $(BUILD)/libtrx.a $(BUILD)/examples/trx_master
INSTALL_TARGETS += install-trx

OBJCOPY ?= $(shell $(CC) -print-prog-name=objcopy)

$(BUILD)/obj/libtrx/%.o: %.c $(BUILD)/settings/flags
	@mkdir -p $(@D)
	@$(COMPILE) -fPIC -fno-lto -MMD -MP -c $< -o $@

$(BUILD)/libtrx.a: $(TRX_SOURCES:%.c=$(BUILD)/obj/libtrx/%.o)
	@echo "  AR $@"
	@$(CC) -r -nostdlib $^ -o $(BUILD)/obj/libtrx.o
	@$(OBJCOPY) --wildcard $(TRX_CALLS:%=-G %) -G '__*' $(BUILD)/obj/libtrx.o
	@rm -f $@
	@$(AR) rcs $@ $(BUILD)/obj/libtrx.o

$(BUILD)/examples/trx_master: examples/trx_master.c $(BUILD)/libtrx.a
	@mkdir -p $(@D)
	@$(CC) $(WARNINGS) $(CPPFLAGS) $(CFLAGS) $(LDFLAGS) -Iinclude $^ -pthread -o $@

.PHONY: install-trx
install-trx: $(BUILD)/libtrx.a
	install -D -m 644 $< $(DESTDIR)$(LIBDIR)/libtrx.a
	install -D -m 644 include/lwgate/trx.h $(DESTDIR)$(PREFIX)/include/lwgate/trx.h
