//go:build linux

package faults

import (
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/wait"
)

// A cable joins serve to a bridge, and fails on demand.
type cable struct {
	address     string
	cutAfter    atomic.Int64 // flow-mods; the last is cut in half
	loseBarrier atomic.Bool  // the next reply
	flowMods    atomic.Int64
}

func newCable(tb testing.TB, bridge string) *cable {
	l := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	tb.Cleanup(func() { l.Close() })
	c := &cable{address: "tcp:" + l.Addr().String()}
	go func() {
		for {
			near, err := l.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("unix", strings.TrimPrefix(bridge, "unix:"))
			if err != nil {
				near.Close()
				continue
			}
			go c.carry(near, far)
			go c.carry(far, near)
		}
	}()
	return c
}

// dial makes the bridge one that dials serve, and that tries again at once.
func (c *cable) dial(tb testing.TB, bridge, serve string) {
	go func() {
		for wait.For(tb.Context(), 20*time.Millisecond) {
			near, err := net.Dial("tcp", serve)
			if err != nil {
				continue
			}
			far, err := net.Dial("unix", strings.TrimPrefix(bridge, "unix:"))
			if err != nil {
				near.Close()
				continue
			}
			go c.carry(near, far)
			c.carry(far, near)
		}
	}()
}

func (c *cable) carry(from, to net.Conn) {
	defer from.Close()
	defer to.Close()
	for r := ofp.NewReader(from); ; {
		m, err := r.Next()
		if err != nil {
			return
		}
		switch m.Type() {
		case ofp.TypeBarrierReply:
			if c.loseBarrier.Swap(false) {
				continue
			}
		case ofp.TypeFlowMod, ofp.TypeBundleAdd:
			c.flowMods.Add(1)
			if c.cutAfter.Add(-1) == 0 {
				_, _ = to.Write(m[:len(m)/2])
				return
			}
		}
		if _, err := to.Write(m); err != nil {
			return
		}
	}
}
