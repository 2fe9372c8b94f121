DEMO_PACKAGES += python3-pyepics
