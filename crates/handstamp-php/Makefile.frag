# What config.m4 adds to the Makefile. After `make`, a `sudo make install` finds nothing to build, and needs no Rust.
CARGO_TARGET_DIR ?= $(HANDSTAMP_HOME)/target
HANDSTAMP_SOURCES = $(HANDSTAMP_HOME)/Cargo.lock $(shell find $(HANDSTAMP_HOME)/crates -type f)

# On musl, Rust would otherwise link statically, and could make no library to load.
$(phplibdir)/handstamp.so: $(HANDSTAMP_SOURCES)
	if "$(CARGO)" -vV | grep -q 'host:.*musl'; then export RUSTFLAGS="$$RUSTFLAGS -C target-feature=-crt-static"; fi; \
	PHP_CONFIG="$(HANDSTAMP_PHP_CONFIG)" "$(CARGO)" build --release --locked -p handstamp-php \
		--manifest-path "$(HANDSTAMP_HOME)/Cargo.toml" --target-dir "$(CARGO_TARGET_DIR)"
	mkdir -p "$(phplibdir)"
	rm -f "$@"
	cp "$(CARGO_TARGET_DIR)/release/libhandstamp_php.so" "$@"
