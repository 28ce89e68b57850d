//go:build linux

package faults

import (
	"context"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"tailor/internal/bus"
	"tailor/internal/must"
)

// rounds is how often a slow fault is repeated.
func rounds() int { return 1 + *kills/40 }

func (t *trial) embedded(flags ...string) *process {
	address := freeAddress()
	p := t.serve(append(flags, "--listen="+address, "--data="+t.TempDir())...)
	t.join(address)
	return p
}

// owner waits until one of the processes serves the switch.
func (t *trial) owner(all ...*process) (p *process) {
	t.Helper()
	t.await("the switch has an owner", func(st bus.Status) bool {
		i := slices.IndexFunc(all, func(p *process) bool { return p.owns(st) })
		p = all[max(i, 0)]
		return i >= 0
	})
	return p
}

// TestKill kills serve with its embedded bus, at work and while it recovers.
func TestKill(test *testing.T) {
	bothWays(test, func(t *trial) { t.killAgainAndAgain(t.embedded()) })
}

// bothWays runs a trial with a switch that serve dials, and with one that it accepts.
func bothWays(test *testing.T, run func(*trial)) {
	test.Parallel()
	for way, dialsIn := range map[string]bool{"dialled": false, "accepted": true} {
		test.Run(way, func(test *testing.T) {
			t := newTrial(test)
			t.dialsIn = dialsIn
			run(t)
		})
	}
}

// TestKillWhileRenumbering shares priorities, so that many adds make other rules move.
func TestKillWhileRenumbering(test *testing.T) {
	t := newTrial(test)
	t.renumbered = true
	t.killAgainAndAgain(t.embedded("--renumber", "--profile=hp-procurve", "--capacity=100000"))
	must.Do(t.conn.Release(t.Context(), "s1"))
	t.renumbered = false
	t.checkTable()
}

func (t *trial) killAgainAndAgain(p *process) {
	for left := *kills; left > 0; left -= 4 {
		t.during(func() {
			for range min(left, 4) {
				if t.rng.IntN(4) > 0 {
					t.progress()
				}
				t.dawdle(150 * time.Millisecond)
				p.kill()
				p.start()
			}
		})
	}
}

func TestKillAndPauseAnOwner(t *testing.T) { bothWays(t, killAndPauseAnOwner) }

func killAndPauseAnOwner(t *trial) {
	_, urls := startNATS(t, 1, "1GB")
	a, b := t.serve("--nats="+urls, "--exclusive"), t.serve("--nats="+urls, "--exclusive")
	t.join(urls)
	other := map[*process]*process{a: b, b: a}
	for range rounds() {
		t.during(func() {
			p := t.owner(a, b)
			t.dawdle(100 * time.Millisecond)
			p.kill()
			p.start()
			t.progress()
		})
		t.during(func() {
			p := t.owner(a, b)
			t.dawdle(100 * time.Millisecond)
			p.signal(syscall.SIGSTOP)
			t.owner(other[p])
			t.progress()
			p.signal(syscall.SIGCONT)
			time.Sleep(500 * time.Millisecond) // time to do harm
		})
	}
}

func TestKillANATSLeader(test *testing.T) {
	t := newTrial(test)
	t.elects = true
	nodes, urls := startNATS(t, 3, "1GB")
	t.serve("--nats=" + urls)
	t.serve("--nats=" + urls)
	t.join(urls)
	streams := []string{"TAILOR_MODS_s1", "TAILOR_RESULTS_s1", "KV_TAILOR_LEASES", "TAILOR_CHECKPOINTS", "KV_TAILOR_OWNERS"}
	for i := range rounds() {
		var leader *process
		eventually(t, "the stream has three current replicas", func() bool {
			s, err := t.js.Stream(t.Context(), streams[i%len(streams)])
			if err != nil {
				return false
			}
			c := s.CachedInfo().Cluster
			leader = nodes[c.Leader]
			return leader != nil && len(c.Replicas) == 2 && c.Replicas[0].Current && c.Replicas[1].Current
		})
		t.during(func() {
			t.progress()
			t.dawdle(100 * time.Millisecond)
			leader.kill()
			t.progress()
		})
		leader.start()
	}
}

func TestAClusterThatLacksItsThirdServer(t *testing.T) {
	if testing.Short() {
		t.Skip("serve waits 5 s for the third")
	}
	t.Parallel()
	_, urls := startNATS(t, 2, "1GB")
	serve(t, "--nats="+urls, "--switch=s1=tcam")
	n := &network{TB: t, bus: dial(t, urls)}
	if st := n.await("s1", bus.Connected); !strings.Contains(st.Warning, "two replicas") {
		t.Errorf("the status is %+v", st)
	}
}

func TestSwitchAndCable(t *testing.T) { bothWays(t, breakSwitchAndCable) }

func breakSwitchAndCable(t *trial) {
	t.embedded("--switch-timeout=1s")
	for range rounds() {
		t.during(func() {
			for range 4 {
				t.cable.cutAfter.Store(1 + t.rng.Int64N(300))
				eventually(t, "the cable is cut", func() bool { return t.cable.cutAfter.Load() <= 0 })
			}
		})
		t.during(func() {
			for range 3 {
				t.progress()
				t.cable.loseBarrier.Store(true)
				eventually(t, "a barrier reply is lost", func() bool { return !t.cable.loseBarrier.Load() })
			}
		})
		t.during(func() {
			t.progress()
			t.ovs.Restart()
			t.progress()
		})
	}
}

// TestFullStore lets another stream take all the room that NATS has.
func TestFullStore(test *testing.T) {
	t := newTrial(test)
	_, urls := startNATS(t, 1, "16MB")
	t.serve("--nats=" + urls)
	t.join(urls)
	for range rounds() {
		t.during(func() {
			t.progress()
			must.Get(t.js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "ballast"}))
			for size := 1 << 19; size > 0; {
				ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
				if _, err := t.js.Publish(ctx, "ballast", make([]byte, size)); err != nil {
					size /= 8
				}
				cancel()
			}
			refused := t.refused.Load()
			eventually(t, "the publisher is refused", func() bool { return t.refused.Load() > refused+20 })
			must.Do(t.js.DeleteStream(t.Context(), "ballast"))
			t.progress()
		})
	}
}
