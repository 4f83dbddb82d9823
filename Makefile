CARGO ?= cargo
PREFIX ?= /usr/local
SUDO := $(shell [ -w $(PREFIX) ] || [ ! -e $(PREFIX) -a -w $(dir $(PREFIX)) ] || echo sudo)
PACKAGES := tools/scripts/install-packages
TARGET := $(or $(CARGO_TARGET_DIR),target)
RELEASE := $(TARGET)/release
SCRIPTS := switch/src/http/page/page.js

.PHONY: build deps demo install test test-nic test-package test-debian13 test-guarantees soak fuzz deb lint bench papers pictures clean

build: deps
	$(CARGO) build --release --locked

deps:
	@$(PACKAGES) build

demo: deps
	$(CARGO) build --profile demo --locked
	@$(TARGET)/demo/fairswitch-lab demo

install: build
	$(SUDO) install -D -t $(PREFIX)/bin $(RELEASE)/fairswitch $(RELEASE)/fairswitch-lab

test:
	@$(PACKAGES) build test
	$(CARGO) test --workspace --locked

test-nic:
	@$(PACKAGES) build nic
	$(CARGO) test --workspace --locked --test nic -- --ignored --nocapture --skip package::

test-package: deb
	@$(PACKAGES) nic debian13 package
	lintian --fail-on error $(RELEASE)/fairswitch_*.deb
	tools/nic/make-disk $(RELEASE)/fairswitch_*.deb target/package
	$(CARGO) test --workspace --locked --test nic -- --ignored --nocapture package::

test-debian13:
	@$(PACKAGES) debian13
	tools/scripts/in-debian13 test test-nic

test-guarantees:
	FAIRSWITCH_SEEDS=$(or $(SEEDS),0..20000) CARGO_PROFILE_DEV_OPT_LEVEL=2 $(CARGO) test --locked -p fairswitch-lab \
		--no-default-features --target-dir $(TARGET)/guarantees -- every_guarantee --nocapture

soak:
	@$(PACKAGES) build test
	$(CARGO) test --workspace --locked --test e2e -- soak --ignored --nocapture

fuzz:
	@$(PACKAGES) fuzz
	fuzz/run $(or $(SECONDS),180) $(TARGETS)

deb: build
	@$(PACKAGES) deb
	@packaging/build-deb $(RELEASE)

lint:
	@$(PACKAGES) build lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) clippy -p fairswitch-lab --no-default-features --locked -- -D warnings
	$(CARGO) fmt --manifest-path fuzz/Cargo.toml --check
	$(CARGO) clippy --manifest-path fuzz/Cargo.toml --target-dir $(TARGET) --locked -- -D warnings
	shellcheck .ci/run fuzz/run packaging/build-deb packaging/debian/p* tools/scripts/* tools/nic/init tools/nic/make-* tools/nic/serve tools/pktgen/run
	npx --yes @biomejs/biome@2.2.4 lint --error-on-warnings $(SCRIPTS)
	npx --yes --package typescript@5.9.3 tsc --noEmit --allowJs --checkJs --strict --target es2022 $(SCRIPTS)

bench: build
	@$(PACKAGES) bench
	$(RELEASE)/fairswitch-lab bench all --rounds 15 --duration 500ms --page docs/performance.md --readme README.md

papers: build
	$(RELEASE)/fairswitch-lab papers $(ONLY) --page docs/papers.md

pictures:
	@$(PACKAGES) build test
	$(CARGO) run --locked --bin fairswitch-lab -- sim conf/scenarios/demo.toml --scheduler fifo,dmgfq --svg docs/demo.svg
	$(CARGO) test --workspace --locked --test e2e -- page::generate_screenshots --ignored

clean:
	$(CARGO) clean
