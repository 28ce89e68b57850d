package main

import (
	"net"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"tailor/internal/testenv"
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
			l, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				return err
			}
			env.Vars = append(env.Vars, vars...)
			env.Setenv("BUS", l.Addr().String())
			env.Setenv("NATS", "--nats=nats://"+l.Addr().String())
			return l.Close()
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
