DEMO_PACKAGES += python3-can
# The tests on a kernel CAN socket boot a guest, whose kernel they download into build/guest.
TEST_PACKAGES += can-utils iproute2 python3-canmatrix qemu-system-x86
