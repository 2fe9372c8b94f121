LIBRARIES += sqlite3
BUILD_PACKAGES += libsqlite3-dev
