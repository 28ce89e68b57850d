//go:build race

package testenv

// Race says that the race detector is on. Tests of one goroutine may then leave
// out their largest inputs, which the plain run covers.
const Race = true
