// Package faults holds only tests and benchmarks. They run tailor serve, NATS
// and Open vSwitch as real processes, and kill, pause and cut them.
//
//	go test ./internal/serve/faults                                      # short
//	go test ./internal/serve/faults -kills 200 -seed 7 -timeout 30m -v   # long
package faults
