TARGET := $(or $(CARGO_TARGET_DIR),target)
GUEST := $(TARGET)/guest/tcps_guest.ko
DRIVER := $(wildcard guest-driver/*.[ch]) guest-driver/Kbuild scripts/guest-driver
# Its kernel has zero-copy AF_XDP for igb.
NEW_GUEST := $(TARGET)/guest-new/initrd
# Their packet rings stop for good at a frame that has no virtio header.
OLD_GUESTS := $(TARGET)/guest-6.1.176/initrd $(TARGET)/guest-6.12.100/initrd
QEMU_10 := $(TARGET)/debian-13/qemu
NEWEST_QEMU := $(TARGET)/debian-sid/qemu
# The libvirt of Debian 12 and 13 cannot give a vhost-user interface an MTU.
LIBVIRT := $(TARGET)/libvirt/qemu
OVS := $(TARGET)/ovs/bin/ovs-vswitchd
SERVERS := $(TARGET)/servers/usr/bin/memcached
KUBERNETES := $(abspath $(TARGET))/kubernetes
RUNTIME := $(TARGET)/container-runtime/usr/bin/containerd
CNI := $(TARGET)/cni/lib/cni/dummy
CHECKPATCH := $(TARGET)/checkpatch/scripts/checkpatch.pl
VALIDATE := $(TARGET)/python/bin/kubernetes-validate
# The commits that have been released. `make compat` holds the working tree to each.
RELEASES := 80ed634305edcf73249626f5c70fce1f875ee494 de35e801e3714167682d0ee275ccb7e0089fdf60
RELEASED := $(abspath $(TARGET))/released
# With the tests, the programs get the tests' features, so that nothing is compiled twice.
BUILD := cargo build --locked --workspace --bins --tests
CARGO_TEST := cargo test --locked --workspace --config 'target."cfg(all())".runner="$(CURDIR)/scripts/isolate"'
export PATH := $(HOME)/.cargo/bin:$(PATH):/usr/sbin:/sbin:$(KUBERNETES)/bin
export RUST_BACKTRACE ?= 0

.PHONY: help demo guests test test-module test-kasan test-vmms test-kernels test-kvm test-cluster manifests soak compat bench paper fuzz lint lint-host lint-driver deb image
.NOTPARALLEL:

help:
	@echo 'make demo    compare a guest behind a kernel bridge, behind tcps, and behind tcps with the module'
	@echo 'make test    run every test; ONLY=name runs those whose names contain it'
	@echo "make test-module  run the guest's module under real programs, on three kernels and on four CPUs"
	@echo 'make test-kasan  run it in a kernel with KASAN and lockdep, which is built first'
	@echo "make test-vmms  run QEMU 7.2, 10 and Debian's newest, with each kind of socket and number of queues"
	@echo 'make test-kernels  run tcps on the kernels of Debian 12 whose packet rings can stop'
	@echo 'make test-kvm  run QEMU under KVM, and CLOUD_HYPERVISOR=binary too, inside an emulated host'
	@echo 'make test-cluster  install tcps in a real Kubernetes cluster, inside an emulated host'
	@echo 'make manifests  write deploy/kubernetes from the Helm chart'
	@echo 'make soak    the same with 1 GiB transfers, three-minute pauses, 200 kills and 10,000 seeds'
	@echo 'make compat  upgrade from each release under load, and check that no flag, key, metric or API has gone'
	@echo 'make bench   measure tcps against its peers; ONLY="bulk packets" runs those sections'
	@echo 'make paper   run the experiments of the paper, and draw docs/figures; ONLY="10 11" runs those'
	@echo 'make deb     build the Debian packages of host and guest, and `make image` a container image, in $(TARGET)/packages'
	@echo 'make fuzz    run each fuzz target for SECONDS_EACH=600'
	@echo 'make lint    check formatting, licences and manifests, and run clippy, shellcheck, sparse and checkpatch'

demo: packages-demo $(GUEST) $(QEMU_10)
	cargo build --locked --release -p tcps -p tcps-guest-tests
	@scripts/isolate $(TARGET)/release/tcps-demo

bench: packages-bench $(GUEST) $(QEMU_10) $(OVS) $(SERVERS)
	cargo build --locked --release -p tcps -p tcps-guest-tests --bins --examples
	@scripts/isolate $(TARGET)/release/tcps-bench $(ONLY)

paper: packages-paper $(GUEST) $(QEMU_10)
	cargo build --locked --release -p tcps -p tcps-guest-tests
	@scripts/isolate $(TARGET)/release/tcps-paper docs/figures $(ONLY)

deb image: %: packages-%
	cargo build --locked --release -p tcps $(if $(filter image,$@),-p tcps-device-plugin)
	@scripts/$@ $(TARGET)/release $(TARGET)/packages
	@$(if $(filter deb,$@),scripts/guest-deb $(TARGET)/packages)

guests: packages-test $(GUEST) $(QEMU_10)

# Many tests mostly wait, so there is a thread more than there are CPUs.
test: guests
	$(BUILD)
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-$$(($$(nproc) + 1))} $(CARGO_TEST) $(ONLY)

# The tests that compare tcps with a bridge, for a guest with the module. One needs the ends to share a clock.
COMPARISONS := bypass:: differential:: path_changes:: path_mtu:: routers:: socket_options:: timeouts:: urgent:: --skip tcp_notsent_lowat
test-module: guests packages-module $(SERVERS) $(TARGET)/guest-13/tcps_guest.ko $(TARGET)/guest-new/tcps_guest.ko
	$(BUILD)
	$(CARGO_TEST) --test module
	TCPS_GUEST_CPUS=4 $(CARGO_TEST) --test guests -- module::
	for image in guest-13 guest-new; do TCPS_GUEST=$$image $(CARGO_TEST) --test guests -- module:: || exit; done
	TCPS_MODULE=1 RUST_TEST_THREADS=1 $(CARGO_TEST) --test guests -- $(COMPARISONS)

test-kasan: guests packages-kernel $(TARGET)/guest-checked/tcps_guest.ko
	$(BUILD)
	TCPS_GUEST=guest-checked TCPS_GUEST_CPUS=2 RUST_TEST_THREADS=1 $(CARGO_TEST) --test guests -- module::

test-vmms: packages-test $(GUEST) $(QEMU_10) $(NEWEST_QEMU)
	$(BUILD)
	$(CARGO_TEST) --test vmms -- $(ONLY)

test-kernels: packages-test $(GUEST) $(OLD_GUESTS) $(QEMU_10)
	$(BUILD)
	$(CARGO_TEST) --test kernels -- $(ONLY)

test-kvm: packages-test $(GUEST) $(NEW_GUEST) $(QEMU_10)
	$(BUILD)
	$(CARGO_TEST) --test kvm -- $(ONLY) $(if $(CLOUD_HYPERVISOR),,--skip cloud_hypervisor)
	@$(if $(CLOUD_HYPERVISOR),,echo 'The tests of Cloud Hypervisor were left out. Name its binary in CLOUD_HYPERVISOR to run them.')

test-cluster: packages-test image $(GUEST) $(QEMU_10) $(LIBVIRT) $(RUNTIME) $(CNI) $(RELEASES:%=$(RELEASED)/%/tcps-image.tar)
	@scripts/kubernetes $(KUBERNETES) kube-apiserver kube-controller-manager kube-scheduler kubelet kubectl helm
	cargo build --locked --release -p tcps -p tcps-device-plugin -p tcps-guest-tests
	TCPS_RELEASES="$(RELEASES:%=$(RELEASED)/%)" $(CARGO_TEST) --test cluster -- --nocapture --test-threads 1 $(ONLY)

manifests:
	@scripts/kubernetes $(KUBERNETES) helm
	scripts/manifests

soak:
	TCPS_FULL=1 TCPS_SEEDS=10000 $(MAKE) test

# The release type is given so that a new version number does not excuse a breaking change.
compat: packages-demo $(GUEST) $(QEMU_10) $(RELEASES:%=$(RELEASED)/%/tcps)
	$(BUILD)
	for commit in $(RELEASES); do \
		TCPS_RELEASE="$(RELEASED)/$$commit" $(CARGO_TEST) --test compat || exit; \
	done
	@cargo semver-checks --version >/dev/null 2>&1 || cargo install --locked cargo-semver-checks
	for commit in $(RELEASES); do \
		cargo semver-checks -p tcps-stack -p tcps-sched --release-type minor \
			--baseline-root "$(RELEASED)/$$commit/source" || exit; \
	done

SECONDS_EACH := 600
fuzz: packages-fuzz
	@cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
	for target in $$(cargo fuzz list); do \
		cargo fuzz run --sanitizer none $$target -- -max_total_time=$(SECONDS_EACH) || exit; \
	done

lint: lint-host lint-driver

# compat.h is there to tell kernel versions apart, and a table of operations is built at run time.
lint-driver: packages-lint packages-test $(GUEST) $(CHECKPATCH)
	MORE='C=2 CF=-Wsparse-error' scripts/guest-driver $(TARGET)/guest
	$(CHECKPATCH) --no-tree --terse --ignore LINUX_VERSION_CODE,CONSTANT_COMPARISON,CONST_STRUCT -f guest-driver/*.[ch]

lint-host: packages-lint packages-fuzz $(VALIDATE)
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	@# --all-targets leaves out a test that `cargo test` does not run.
	cargo clippy --locked --workspace --test cluster --test compat --test kernels --test kvm --test module --test vmms -- -D warnings
	cargo check --locked --workspace --all-targets
	@# By themselves too, as they are installed: the other crates' features can hide a missing one.
	cargo check --locked -p tcps
	cargo check --locked -p tcps-device-plugin
	cargo check --locked --manifest-path fuzz/Cargo.toml
	shellcheck -x .ci/run scripts/* guest-tests/guest-init guest-tests/tests/cluster/*.sh deploy/debian/p* deploy/debian/libvirt-hook
	scripts/licences
	$(VALIDATE) --strict $(addprefix deploy/kubernetes/,namespace.yaml daemonset.yaml plugin.yaml rbac.yaml policy.yaml deviceclass.yaml example-pod.yaml)
	@cd deploy && sha256sum --check --quiet kubernetes/SHA256SUMS || { echo 'Run `make manifests`.' >&2; exit 1; }

$(VALIDATE):
	python3 -m venv $(TARGET)/python
	$(TARGET)/python/bin/pip install --quiet kubernetes-validate

$(CHECKPATCH):
	@scripts/kernel-source $(TARGET)/checkpatch $(addprefix scripts/,checkpatch.pl spelling.txt const_structs.checkpatch)

$(QEMU_10): scripts/qemu scripts/debian-suite
	@scripts/qemu $(@D) trixie

$(LIBVIRT): scripts/qemu scripts/debian-suite
	@scripts/qemu $(@D) sid libvirt-daemon-driver-qemu

$(NEWEST_QEMU): scripts/qemu scripts/debian-suite
	@scripts/qemu $(@D) sid

$(OVS): scripts/open-vswitch
	@scripts/open-vswitch $(TARGET)/ovs

$(SERVERS): scripts/servers
	@scripts/servers $(TARGET)/servers

$(RELEASED)/%/tcps: scripts/release-build
	@scripts/release-build $* $(RELEASED)

$(RELEASED)/%/tcps-image.tar: $(RELEASED)/%/tcps
	find $(@D)/source/device-plugin -name '*.rs' -exec touch {} +
	cargo build --locked --manifest-path $(@D)/source/Cargo.toml --target-dir $(RELEASED)/build -p tcps-device-plugin
	install $(RELEASED)/build/debug/tcps-device-plugin $(@D)
	@$(@D)/source/scripts/image $(@D) $(@D)

$(RUNTIME): scripts/container-runtime scripts/debian-suite
	@scripts/container-runtime $(TARGET)/container-runtime

# Debian's lack `dummy`.
$(CNI):
	micromamba create --quiet --yes --prefix $(abspath $(TARGET))/cni --override-channels --channel conda-forge 'cni-plugins>=1.2'

packages-%:
	@scripts/packages $*

$(TARGET)/guest/initrd: scripts/guest-image guest-tests/guest-init
	@scripts/guest-image $(@D)

$(TARGET)/guest-13/initrd: scripts/guest-image scripts/debian-suite guest-tests/guest-init
	@scripts/guest-image $(@D) trixie

$(TARGET)/guest-checked/initrd: scripts/checked-kernel $(TARGET)/guest/initrd
	@scripts/checked-kernel $(@D) $(TARGET)/guest

SUITES_guest-13 := trixie
SUITES_guest-new := trixie trixie-backports
$(TARGET)/%/tcps_guest.ko: $(TARGET)/%/initrd $(DRIVER)
	@scripts/guest-driver $(@D) $(SUITES_$*)

$(NEW_GUEST): scripts/guest-image scripts/debian-suite guest-tests/guest-init
	@scripts/guest-image $(@D) trixie-backports

$(TARGET)/guest-6.1.176/initrd: scripts/guest-image guest-tests/guest-init
	@scripts/guest-image $(@D) linux-image-6.1.0-50-amd64

$(TARGET)/guest-6.12.100/initrd: scripts/guest-image guest-tests/guest-init
	@scripts/guest-image $(@D) linux-image-6.12.100+deb12-amd64
