// Package conversation holds one test: it plays random conversations with Open
// vSwitch, directly and through tailor, and compares all that the controller gets.
//
//	go test ./internal/proxy/conversation -seeds 10000 -timeout 0
package conversation
