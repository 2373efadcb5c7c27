WALNODE := target/release/walnode
FUZZ_SECONDS ?= 60
CHAOS_SECONDS ?= 120

.PHONY: build demo test bless fixtures lint cross soak fuzz bench cluster chaos maelstrom

build:
	cargo build --release --locked

# Appends, takes a snapshot, compacts, restarts and reads back.
demo:
	cargo build --profile demo --locked
	@sh examples/demo.sh target/demo/walnode

test:
	cargo test --locked

# Rewrites the expected output in fixtures/golden/. Read the diff.
bless:
	WALNODE_BLESS=1 cargo test --locked --test golden

# Makes the directories that are missing from fixtures/format/. See the README there.
fixtures:
	cargo test --locked --test formats -- --ignored

lint:
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --all-targets --no-default-features -- -D warnings
	cargo clippy --locked --all-targets --no-default-features --features replica -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc --locked --no-deps
	cd bench && cargo fmt --check && cargo clippy --locked --all-targets -- -D warnings
	cd fuzz && cargo fmt --check && RUSTFLAGS='--cfg fuzzing' cargo clippy --locked -- -D warnings
	shellcheck .ci/run .ci/cross maelstrom/run examples/*.sh
	ruff format --check --no-cache chaos examples
	ruff check --no-cache chaos examples
	mypy --strict --cache-dir target/mypy chaos examples

# `cargo check` for Windows and macOS. It needs rustup's targets for them, or micromamba.
cross:
	.ci/cross

# Over a million crash states, and thousands of simulated clusters.
soak:
	WALNODE_SOAK=1 cargo test --profile soak --locked --lib soak -- --show-output

fuzz:
	@cargo fuzz --version || { echo 'Run: cargo install cargo-fuzz'; exit 2; }
	for target in $$(cargo fuzz list); do \
		words=$$(test -f fuzz/$$target.dict && echo -dict=fuzz/$$target.dict); \
		cargo fuzz run --sanitizer none $$target -- -max_total_time=$(FUZZ_SECONDS) $$words || exit 1; \
	done

# ARGS picks scenarios, or a quick run; see ARGS=--help.
bench: build
	cargo run --release --locked --manifest-path bench/Cargo.toml -- --walnode $(WALNODE) $(ARGS)

# Three servers on this machine. ARGS are flags for them, and PORT is the first one's.
cluster: build
	@sh examples/cluster.sh $(WALNODE) $(ARGS)

# Five servers under faults, in network namespaces. It needs root, `ip` and `nft`.
chaos: build
	python3 -B chaos/run.py $(WALNODE) --seconds $(CHAOS_SECONDS) $(if $(CHAOS_SEED),--seed $(CHAOS_SEED))

# ARGS is `[PATTERN] [-- NODE_FLAG...]`.
maelstrom: build
	cargo build --release --locked --example maelstrom-faults --example maelstrom-txn
	maelstrom/run $(ARGS)
