// Package simulation tests tailor's four promises on a modelled switch, with a
// virtual clock and no sockets. All of it is in test files:
//
//	space      the 256 packets, and the matches and actions over them
//	scenario   what happens in one run, as data and as text
//	generate   random scenarios
//	world      runs a scenario: the controller, the clock and the faults
//	queue      what the bus would store
//	adapter    plays serve's worker, and has every call of the code under test
//	switch     the modelled switch's tables; link is the connection to it
//	oracle     what the controller's messages would have done directly
//	judge      compares outcomes and replies with the oracle's
//	hitless    compares what packets meet, after every instruction
//	shrink     cuts a failing scenario down to a few lines
//
// A failure prints its shrunk scenario. Saved in testdata/scenarios, that runs
// as a test. A long run, and one seed with all that the switch is sent:
//
//	go test ./internal/simulation -run Random -v -timeout 0 -first 1 -seeds 100000
//	go test ./internal/simulation -run Random -v -first 17 -seeds 1 -steps
package simulation
