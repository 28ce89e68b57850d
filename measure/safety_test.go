package measure

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

// othersRules come as near to the probe rules as they can.
var othersRules = []string{
	"priority=0 actions=CONTROLLER:65535",
	"priority=32768,ip,nw_dst=198.18.0.1 actions=output:1",
	"priority=32769,ip,nw_src=198.19.255.1 actions=output:2",
	fmt.Sprintf("cookie=%#x,priority=40000,ip actions=output:3", cookie),
}

func TestOthersRules(t *testing.T) {
	inLab(t, stockProfile(200), 0, func(l *lab) {
		before := l.rules(othersRules...)
		if _, err := measure(l.Context(), l.dial, Options{Quick: true}); !errors.Is(err, ErrOccupied) {
			l.Errorf("without Force: %v", err)
		}
		l.wantRules(before)

		p := l.measure(Options{Quick: true, Force: true}).Profile
		wantProfile(l.T, p, profiles.Default())
		if p.Capacity != 200 || p.BarrierLag != 0 || len(p.Assumed) != 0 {
			l.Errorf("got %+v", p)
		}

		before = l.rules("priority=32768,ip,nw_src=198.19.255.1,nw_dst=198.18.0.1 actions=output:4")
		if _, err := measure(l.Context(), l.dial, Options{Force: true}); err == nil || !strings.Contains(err.Error(), "own range") {
			l.Errorf("with a rule in the probes' range: %v", err)
		}
		l.wantRules(before)
	})
}

func TestRulesThatCouldBeEvicted(t *testing.T) {
	inLab(t, stockProfile(200), 0, func(l *lab) {
		l.rules("priority=65535,idle_timeout=600,ip actions=output:1")
		r := l.measure(Options{Quick: true, Force: true})
		wantWarning(l, r, "may evict")
		wantWarning(l, r, "Barriers were not checked")
		if p := r.Profile; p.Capacity != 0 || p.CapacityAtLeast != cautiousRules+1 {
			l.Errorf("capacity %d, at least %d", p.Capacity, p.CapacityAtLeast)
		}
	})
}

// The moments fall in the check of barriers, in the bursts and in the filling.
var moments = []time.Duration{time.Millisecond * 500, 2 * time.Second, 7 * time.Second}

func TestInterruption(t *testing.T) {
	inLab(t, stockProfile(200), 0, func(l *lab) {
		before := l.rules(othersRules...)
		for _, moment := range moments {
			ctx, cancel := context.WithTimeout(l.Context(), moment)
			if _, err := measure(ctx, l.dial, Options{Quick: true, Force: true}); !errors.Is(err, context.DeadlineExceeded) {
				l.Errorf("stopped at %v: %v", moment, err)
			}
			cancel()
			l.wantRules(before)
		}
	})
}

func TestLostConnection(t *testing.T) {
	inLab(t, stockProfile(200), 0, func(l *lab) {
		before := l.rules(othersRules...)
		for _, moment := range moments {
			dials := 0
			dial := func(ctx context.Context) (*ofconn.Conn, error) {
				dials++
				if dials == 2 {
					return nil, errors.New("not yet")
				}
				conn, err := l.dial(ctx)
				if wire := l.wire; dials == 1 {
					time.AfterFunc(moment, func() { wire.Close() })
				}
				return conn, err
			}
			if _, err := measure(l.Context(), dial, Options{Quick: true, Force: true}); !errors.Is(err, errLost) {
				l.Errorf("cut at %v: %v", moment, err)
			}
			l.wantRules(before)
		}
	})
}

func TestUnknownVersionIsRefusedBeforeDialling(t *testing.T) {
	_, err := Switch(t.Context(), "unix:"+t.TempDir()+"/none", Options{Version: 13})
	if err == nil || !strings.HasSuffix(err.Error(), "not 13") {
		t.Errorf("got %v", err)
	}
}

func TestNextRunClearsWhatRemains(t *testing.T) {
	inLab(t, stockProfile(200), 0, func(l *lab) {
		var once bool
		dial := func(ctx context.Context) (*ofconn.Conn, error) {
			if once {
				return nil, errors.New("gone")
			}
			once = true
			return l.dial(ctx)
		}
		cut := func(stage string, _ time.Duration) {
			if strings.HasSuffix(stage, ": 48 entries") {
				l.wire.Close()
			}
		}
		if _, err := measure(l.Context(), dial, Options{Quick: true, Progress: cut}); err == nil || !strings.Contains(err.Error(), "may remain") {
			l.Errorf("got %v", err)
		}
		if left := l.rules(); len(left) != 48 {
			l.Fatalf("%d rules remain, want 48", len(left))
		}
		if _, err := measure(l.Context(), l.dial, Options{Quick: true}); err != nil {
			l.Error(err)
		}
		l.wantRules(nil)
	})
}

func TestOpenVSwitch(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br0")
	ovs.Run("ovs-vsctl", "--", "--id=@t", "create", "Flow_Table", "flow_limit=300", "overflow_policy=refuse",
		"--", "set", "Bridge", "br0", "flow_tables=0=@t")
	for _, rule := range append(othersRules, "table=3,priority=5,ip,reg0=7 actions=resubmit(,4)") {
		ovs.Ofctl("add-flow", "br0", rule)
	}
	before := ovs.Dump("br0")
	for _, version := range []ofp.Version{ofp.V10, ofp.V13} {
		r, err := Switch(t.Context(), address, Options{Quick: true, Force: true, Version: uint8(version)})
		if err != nil {
			t.Fatalf("%v: %v", version, err)
		}
		checkOutputs(t, r)
		if p := r.Profile; p.Name != "open-vswitch" || p.Capacity != 300 || len(p.Assumed) != 0 {
			t.Errorf("%v: got %+v with the warnings %q", version, p, r.Warnings)
		}
		if f := r.fitness; f.Unfit != "" || f.Unknown || r.Profile.Priorities != (profiles.Priorities{}) {
			t.Errorf("%v: got %+v", version, f)
		}
		if after := ovs.Dump("br0"); !slices.Equal(after, before) {
			t.Errorf("%v: the table went from %q to %.500q", version, before, after)
		}
	}
}

// A modify sets the cookie in OpenFlow 1.0, and cleaning up goes by the cookie.
func TestModifiedProbeRuleStaysOurs(t *testing.T) {
	l := link{encoder: ofp.Encoder{Version: ofp.V10}}
	sent := must.Get(l.encode([]flow.Mod{modFor(modify, probeRule(0, 1, narrowed(ours, 0)))}, false))
	if m := must.Get(new(ofp.Decoder).FlowMod(sent)); !isOurs(&m.Rule) {
		t.Errorf("the switch gets %v with the cookie %#x", &m, m.Cookie)
	}
}
