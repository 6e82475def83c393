VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LINT_VERSION := v2.15.0
SOAK ?= 30m
FAULTS ?= 200
SEED ?= 0
SERVERS ?= redis-7.0 redis-7.4 redis-8.8 valkey-9.1
# SERVER picks one of those for any target that starts servers. Without it, the PATH decides.
SERVER ?=

TOOLS := $(CURDIR)/.tools
LINT := $(TOOLS)/golangci-lint-$(LINT_VERSION)/golangci-lint
export PATH := $(if $(SERVER),$(TOOLS)/servers/$(SERVER)/bin:)$(PATH):$(TOOLS)/bin:/usr/sbin
export PYTHONPATH := $(TOOLS)/root/usr/lib/python3/dist-packages$(if $(PYTHONPATH),:$(PYTHONPATH))

.PHONY: build demo bench server test test-servers test-core test-mounts test-network test-replay test-kubernetes test-clients client-faults clients lint soak faults dist clean help

build: ## Build bin/sentinel-proxy
	go build -ldflags "-X main.version=$(VERSION)" -o bin/ ./cmd/sentinel-proxy

demo: build server ## Watch a failover on a local deployment; ARGS=--once exits afterwards
	@bin/sentinel-proxy demo $(ARGS)

bench: build server ## Compare with other proxies; ARGS=failover (the default) or ARGS=throughput
	@scripts/need.sh redis-benchmark haproxy nutcracker
	@bin/sentinel-proxy bench $(or $(ARGS),failover)

# The simulation runs on one goroutine, where the race detector only costs time. Most other tests
# wait on real processes, so more of them run at once than there are processors. Vet is part of lint.
SIMULATION := sentinel/internal/sim
RACED := -race -parallel 4 -timeout 20m
test: server ## Run every test, with the race detector
	@scripts/need.sh redis-cli redis-benchmark redis-py haproxy nutcracker promtool chromium helm
	go test -vet=off -count=1 ./$(SIMULATION)
	go test -vet=off -count=1 $(RACED) $$(go list ./... | grep -v $(SIMULATION))

test-servers: ## Run every test on each of SERVERS, which come from conda-forge
	@for server in $(SERVERS); do scripts/server.sh $$server || exit; done
	@failed=; for server in $(SERVERS); do \
		echo "== $$server"; $(MAKE) --no-print-directory test SERVER=$$server || failed="$$failed $$server"; \
	done; \
	[ -z "$$failed" ] || { echo "Failed on:$$failed" >&2; exit 1; }

test-core: server ## Run the differential and guarantee tests only; SERVER=valkey-9.1 picks a server
	go test -vet=off -count=1 $(RACED) ./test/differential ./test/guarantees

test-mounts: server ## Keep the state in a file mounted as in a container; needs Linux's user namespaces
	go test -tags mounts -count=1 -run TestMounted ./test/compat

test-network: server ## Measure detection under lost hosts and packet loss; needs user namespaces, iproute2 and nftables
	go test -tags network -count=1 -timeout 0 -v ./test/network $(ARGS)

test-replay: server ## Measure what crashes cost the writes in flight; needs user namespaces and iproute2
	go test -tags network -count=1 -timeout 0 -v ./test/replay $(ARGS)

test-kubernetes: ## Put the Helm chart through restarts, crashes and rotations in a one-node cluster; needs root
	@scripts/need.sh helm kubernetes celery ip nft redis-server
	@scripts/server.sh redis-8.8 && scripts/server.sh valkey-9.1
	go test -tags kubernetes -count=1 -timeout 0 -v ./test/kubernetes $(ARGS)

test-clients: clients ## Kill, hang and lose a master under client libraries and job frameworks
	go test -tags clients -count=1 -parallel 4 -v ./test/clients

client-faults: clients ## The same with 30 to 60 faults each, and beside stock Sentinel; ARGS go to the test
	@mkdir -p bin/client-faults
	go test -tags clients -count=1 -parallel 3 -timeout 0 -v -artifacts -outputdir "$(CURDIR)/bin/client-faults" \
		./test/clients -run WritesInFlight -long $(ARGS)

lint: $(LINT) ## Run the linters
	$(LINT) run
	go mod tidy -diff

soak: server ## Check for leaks under connection churn and failovers, for SOAK (30m)
	go test -count=1 -timeout 0 -v -run TestSoak ./test/e2e -soak $(SOAK)

faults: server ## Run FAULTS (200) random faults in each mode; SEED repeats a run
	@mkdir -p bin/faults
	go test -tags planted -count=1 -timeout 0 -v -artifacts -outputdir "$(CURDIR)/bin/faults" ./test/faults -faults $(FAULTS) -seed $(SEED) $(ARGS)

dist: ## Build the release archives in dist/
	scripts/dist.sh $(VERSION)

clean: ## Remove what the other targets made
	rm -rf bin dist $(TOOLS)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-13s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

server:
	@$(if $(SERVER),scripts/server.sh $(SERVER),scripts/need.sh redis-server)

clients: server
	@scripts/need.sh celery npm sidekiq phpredis haproxy $(if $(filter Linux,$(shell uname)),ip nsenter)
	cd test/clients/node && npm ci

# Optimising the linter takes longer than it saves on a fresh machine.
$(LINT):
	GOBIN="$(dir $@)" go install -gcflags='github.com/...=-N -l -dwarf=false' -ldflags='-s -w' \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
