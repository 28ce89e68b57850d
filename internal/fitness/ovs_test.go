package fitness_test

import (
	"context"
	"slices"
	"sync"
	"testing"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/ofswitch"
	"tailor/internal/fitness"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/testenv"
)

// connected is a [fitness.Switch] over OpenFlow.
type connected struct {
	*ofswitch.Switch
	mu      sync.Mutex
	removed []*flow.Rule
}

func connect(t *testing.T, address string) *connected {
	t.Helper()
	at, err := ofconn.Open(address, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(at.Close)
	s, err := ofswitch.Endpoint{At: at}.Meet(t.Context(), device.Options{Once: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	c := &connected{Switch: s}
	s.Listen(func(_ device.Channel, m ofp.Message) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if report, err := ofp.ParseFlowRemoved(m); err == nil {
			c.removed = append(c.removed, &report.Rule)
		}
	})
	return c
}

func (c *connected) Rules(ctx context.Context, selectors ...*flow.Mod) (rules []*flow.Rule, err error) {
	entries, err := c.Switch.Rules(ctx, selectors...)
	for _, e := range entries {
		rules = append(rules, e.Rule)
	}
	return rules, err
}

func (c *connected) Removed() (rules []*flow.Rule) {
	c.mu.Lock()
	defer c.mu.Unlock()
	rules, c.removed = c.removed, nil
	return rules
}

func TestOpenVSwitchIsFitAndKeepsEveryShape(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for _, version := range []string{"10", "13", "15"} {
		bridge := ovs.AddBridge("b"+version, "protocols=OpenFlow"+version)
		s := connect(t, bridge)
		for _, table := range []uint8{0, 60} {
			got, err := fitness.Probe(t.Context(), s, table, 0, 0, true)
			if want := (fitness.Report{Shape: fitness.Shapes[0], HasShape: true, Max: 65535}); err != nil || got != want {
				t.Errorf("OpenFlow %s, table %d: %+v, %v", version, table, got, err)
			}
		}
		for _, match := range slices.Concat(fitness.Shapes, fitness.Twins) {
			if kept, err := fitness.Keeps(t.Context(), s, match); err != nil || !kept {
				t.Errorf("OpenFlow %s does not keep %v: %v", version, match, err)
			}
		}
		if left, err := s.Rules(t.Context()); err != nil || len(left) > 0 {
			t.Errorf("OpenFlow %s: %v is left, %v", version, left, err)
		}
	}
}
