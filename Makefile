# Each target installs the Debian packages that it needs and lacks, and says which.

BUILD_PACKAGES = ca-certificates gcc libc6-dev clang libclang-dev m4 pkg-config libelf-dev zlib1g-dev
HOST_PACKAGES = debian-archive-keyring iproute2 ethtool openssl util-linux
TEST_PACKAGES = chromium curl python3 systemd tshark tzdata
PEERS = chrony ntpsec python3-ntp gpsd bird2 prometheus
NEWER_PEERS = chronyd=chrony chronyc=chrony gpsdecode=gpsd-clients
# Cargo runs as the user; only the programs that make test hosts run as root.
AS_ROOT = $(if $(filter 0,$(shell id -u)),,--config "target.'cfg(all())'.runner = ['sudo', '--preserve-env']")
BENCH = cargo bench --locked --features internals $(AS_ROOT)
BUILT = $(or $(CARGO_TARGET_DIR),target)

.PHONY: build demo test test-guest test-package test-arm64 lint bench soak fuzz deb deb-arm64 peers peers-extra tools

build: tools
	cargo build --locked --release

demo: build
	target/release/tockd demo

# Most of the tests wait on real clocks, so more of them run at once than there are cores.
test: tools peers
	@scripts/install-packages $(TEST_PACKAGES)
	cargo test --locked --no-fail-fast $(AS_ROOT) -- --test-threads 8

# It builds as `make test` does, so that the two share one build.
test-guest: tools peers
	cargo test --locked --no-run
	tests/guest/run target/debug

test-package: deb
	tests/package/run target/deb/*.deb
	tests/package/cargo-install

test-arm64: deb-arm64
	tests/arm64/run target/arm64/deb/*.deb

lint: tools
	scripts/lint

bench: tools peers
	$(BENCH) --bench compare -- $(PART)
	$(if $(PART),,$(BENCH) --bench frame_path)

soak: tools peers
	$(BENCH) --bench compare -- soak $(or $(DURATION),600)

fuzz: tools
	@scripts/install-packages g++ tzdata
	fuzz/run $(DURATION)

deb: build
	@scripts/install-packages dpkg-dev
	deploy/debian/build $(BUILT)/release target/deb

# QEMU runs the arm64 program, which writes its own man pages.
deb-arm64: tools
	@scripts/install-packages dpkg-dev qemu-user
	scripts/build-arm64 target/arm64/libraries
	deploy/debian/build $(BUILT)/aarch64-unknown-linux-gnu/release target/arm64/deb target/arm64/libraries

tools:
	@command -v cargo >/dev/null || { echo "Rust 1.88 or later is needed: https://rustup.rs installs it" >&2; exit 1; }
	@scripts/install-packages $(BUILD_PACKAGES)

# ntpq looks for its library beside its own modules.
peers:
	@scripts/install-packages $(HOST_PACKAGES)
	@scripts/unpack-packages target/peers $(PEERS)
	@scripts/unpack-debian-13 target/peers $(NEWER_PEERS)
	@ln -sfr target/peers/usr/lib/*/ntp/libntpc.so target/peers/usr/lib/python3/dist-packages/ntp/

peers-extra: peers
	cargo install --locked --root target/peers ntpd
