TARGET := $(or $(CARGO_TARGET_DIR),target)
GUEST := $(TARGET)/guest/initrd
CARGO_TEST := cargo test --locked --workspace --config 'target."cfg(all())".runner="$(CURDIR)/scripts/isolate"'
export PATH := $(HOME)/.cargo/bin:$(PATH):/usr/sbin:/sbin
export RUST_BACKTRACE ?= 0

.PHONY: help demo test soak bench fuzz lint
.NOTPARALLEL:

help:
	@echo 'make demo    boot a guest behind tcps and behind a kernel bridge, and compare them'
	@echo 'make test    run every test; ONLY=name runs those whose names contain it'
	@echo 'make soak    the same with 1 GiB transfers, three-minute pauses and 10,000 seeds'
	@echo 'make bench   measure tcps against its peers; ONLY="bulk packets" runs those sections'
	@echo 'make fuzz    run each fuzz target for SECONDS_EACH=600'
	@echo 'make lint    check formatting, and run clippy and shellcheck'

demo bench: %: packages-% $(GUEST)
	cargo build --locked --release --workspace
	@scripts/isolate $(TARGET)/release/tcps-$@ $(ONLY)

test: packages-test $(GUEST)
	cargo build --locked --workspace
	$(CARGO_TEST) $(ONLY)

soak:
	TCPS_FULL=1 TCPS_SEEDS=10000 $(MAKE) test

SECONDS_EACH := 600
fuzz: packages-fuzz
	@cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
	for target in $$(cargo fuzz list); do \
		cargo fuzz run --sanitizer none $$target -- -max_total_time=$(SECONDS_EACH) || exit; \
	done

lint: packages-lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo check --locked --workspace --all-targets
	shellcheck .ci/run scripts/* guest-tests/guest-init

packages-%:
	@scripts/packages $*

$(GUEST): scripts/guest-image guest-tests/guest-init
	@scripts/guest-image $(@D)
