package main

import (
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"tailor/internal/testing/testenv"
)

// TestBusScripts runs the scripts that need a bus. Each has a free address in
// $BUS, and the flag for its clients in $NATS.
func TestBusScripts(t *testing.T) {
	testscript.Run(t, busParams("testdata/bus/"))
}

func TestOVNStreamThroughServe(t *testing.T) {
	p := busParams("testdata/ovn/", "STREAMS="+testenv.Data(t, "streams"), "OFCTL="+testenv.Program(t, "ovs-ofctl"))
	testscript.Run(t, p)
}

func busParams(dir string, vars ...string) testscript.Params {
	return testscript.Params{
		Dir:  dir,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "retry": retry},
		Setup: func(env *testscript.Env) error {
			address := "127.0.0.1:" + testenv.FreePort()
			env.Vars = append(env.Vars, append(vars, "BUS="+address, "NATS=--nats=nats://"+address)...)
			return nil
		},
	}
}

// retry runs a program until it succeeds.
func retry(ts *testscript.TestScript, _ bool, args []string) {
	for start := time.Now(); ts.Exec(args[0], args[1:]...) != nil; time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			ts.Fatalf("it keeps failing")
		}
	}
}

func TestOperatingGuide(t *testing.T) {
	if _, out := runGuide(t, "guides/operating.md"); !strings.Contains(out, "applied, 0 rejected") || !strings.Contains(out, "connected") {
		t.Errorf("the guide prints:\n%s", out)
	}
}
