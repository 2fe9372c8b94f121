# libdaqnet. The program has the same sources in core.a; these objects are position-independent.
DAQNET_SOURCES := $(wildcard adapters/shm/lib/*.c)
DAQNET_HEADERS := $(wildcard include/lwgate/daqnet*.h)
DAQNET_OBJECTS := $(DAQNET_SOURCES:%.c=$(BUILD)/obj/pic/%.o)
DAQNET_SONAME := libdaqnet.so.0
DAQNET_PRODUCTS := $(addprefix $(BUILD)/,libdaqnet.a $(DAQNET_SONAME) libdaqnet.so daqnet.pc)
daqnet_pc = sed -e 's|@LIBDIR@|$(1)|' -e 's|@INCLUDEDIR@|$(2)|' -e 's|@VERSION@|$(VERSION)|' \
	adapters/shm/daqnet.pc.in

PRODUCTS += $(DAQNET_PRODUCTS)
INSTALL_TARGETS += install-daqnet
TEST_PRODUCTS += $(BUILD)/test/shm_reader $(BUILD)/test/shm_reader32
BENCH_PRODUCTS += $(BUILD)/bench/shm_speed
TEST_PACKAGES += g++ python3-pandas gcc-i686-linux-gnu libc6-dev-i386-cross

$(DAQNET_OBJECTS): $(BUILD)/obj/pic/%.o: %.c $(BUILD)/settings/flags
	@mkdir -p $(@D)
	@echo "  CC $< (library)"
	@$(COMPILE) -fPIC -fvisibility=hidden -MMD -MP -c $< -o $@

$(BUILD)/libdaqnet.a: $(DAQNET_OBJECTS)
	@rm -f $@
	@$(AR) rcs $@ $^

# It is never unloaded, since its SIGBUS handler stays installed.
$(BUILD)/$(DAQNET_SONAME): $(DAQNET_OBJECTS)
	@echo "  LD $@"
	@$(CC) $(CFLAGS) $(LDFLAGS) -shared -Wl,-soname,$(DAQNET_SONAME),-z,nodelete $^ -o $@

$(BUILD)/libdaqnet.so: $(BUILD)/$(DAQNET_SONAME)
	@ln -sf $(DAQNET_SONAME) $@

# This one describes the build tree; install-daqnet writes the one for the installed files.
$(BUILD)/daqnet.pc: adapters/shm/daqnet.pc.in Makefile
	@mkdir -p $(@D)
	@$(call daqnet_pc,$(abspath $(BUILD)),$(abspath include)) >$@

DAQNET_READER := tests/e2e/shm_reader.c $(DAQNET_SOURCES)
DAQNET_READER_FLAGS = -std=gnu11 -D_GNU_SOURCE -I. -Iinclude $(WARNINGS)
$(BUILD)/test/shm_reader $(BUILD)/test/shm_reader32: $(DAQNET_READER) $(DAQNET_HEADERS) \
	$(wildcard adapters/shm/lib/*.h)

$(BUILD)/test/shm_reader:
	@mkdir -p $(@D)
	@$(CC) $(DAQNET_READER_FLAGS) $(SANITIZE) $(DAQNET_READER) -o $@

$(BUILD)/test/shm_reader32:
	@mkdir -p $(@D)
	@i686-linux-gnu-gcc $(DAQNET_READER_FLAGS) -D_FILE_OFFSET_BITS=64 -O1 -static $(DAQNET_READER) -o $@

$(BUILD)/bench/shm_speed: $(BUILD)/obj/tests/bench/shm_speed.o $(BUILD)/libdaqnet.a $(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@

.PHONY: install-daqnet
install-daqnet: $(DAQNET_PRODUCTS)
	install -d '$(DESTDIR)$(PREFIX)/include/lwgate' '$(DESTDIR)$(LIBDIR)/pkgconfig'
	install -m 644 $(DAQNET_HEADERS) '$(DESTDIR)$(PREFIX)/include/lwgate'
	install -m 644 $(BUILD)/libdaqnet.a $(BUILD)/$(DAQNET_SONAME) '$(DESTDIR)$(LIBDIR)'
	ln -sf $(DAQNET_SONAME) '$(DESTDIR)$(LIBDIR)/libdaqnet.so'
	$(call daqnet_pc,$(LIBDIR),$(PREFIX)/include) >'$(DESTDIR)$(LIBDIR)/pkgconfig/daqnet.pc'
	chmod 644 '$(DESTDIR)$(LIBDIR)/pkgconfig/daqnet.pc'
