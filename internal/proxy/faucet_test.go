package proxy_test

import (
	"compress/gzip"
	"flag"
	"fmt"
	"os"
	"slices"
	"testing"

	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

var everyMode = flag.Bool("every-mode", false, "replay Faucet's stream in all four modes, not two")

// faucetChunks returns Faucet's recorded messages, cut after every 50th barrier.
func faucetChunks(t *testing.T) (chunks [][]ofp.Message) {
	file := must.Get(os.Open(testenv.Data(t, "streams", "faucet_of13.bin.gz")))
	defer file.Close()
	var chunk []ofp.Message
	in, barriers := ofp.NewReader(must.Get(gzip.NewReader(file))), 0
	for m, err := in.Next(); err == nil; m, err = in.Next() {
		chunk = append(chunk, slices.Clone(m))
		if m.Type() == ofp.TypeBarrierRequest {
			barriers++
			if barriers%50 == 0 {
				chunks, chunk = append(chunks, chunk), nil
			}
		}
	}
	return append(chunks, chunk)
}

func TestFaucet(t *testing.T) {
	type state struct{ answers, table []string }
	chunks, ovs := faucetChunks(t), testenv.StartOVS(t)
	direct := oftest.Dial(t, ovs.AddBridge("direct"), ofp.V13)
	var want []state
	for _, chunk := range chunks {
		want = append(want, state{dump(direct.Sync(chunk...)), table(direct)})
	}
	modes := []struct{ exclusive, merge bool }{{false, false}, {true, true}, {true, false}, {false, true}}
	if !*everyMode {
		modes = modes[:2]
	}
	for n, mode := range modes {
		t.Run(fmt.Sprintf("%+v", mode), func(t *testing.T) {
			tap := oftest.StartTap(t, ovs.AddBridge(fmt.Sprint("br", n)))
			c := newChain(t, tap.Addr, serve.Settings{Exclusive: &mode.exclusive})
			proxied := oftest.Dial(t, c.proxy("ptcp:0", mode.merge), ofp.V13)
			for i, chunk := range chunks {
				equal(t, "answers", dump(proxied.Sync(chunk...)), want[i].answers)
				equal(t, "table", table(proxied), want[i].table)
				equal(t, "tailor's copy", c.table(), want[i].table)
				if t.Failed() {
					t.Fatalf("at comparison %d of %d", i+1, len(chunks))
				}
			}
			t.Logf("%d flow-mods reached the switch; compared %d times", tap.FlowMods.Load(), len(chunks))
		})
	}
}
