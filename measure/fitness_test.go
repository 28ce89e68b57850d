package measure

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/profiles"
)

// onMods intercepts flow-mods. The habit may change one, or return the code with which to refuse it.
func onMods(habit func(*flow.Mod) ofp.ErrorCode) interceptor {
	return func(m ofp.Message) (pass, answer ofp.Message) {
		if m.Type() != ofp.TypeFlowMod {
			return m, nil
		}
		mod := must.Get(new(ofp.Decoder).FlowMod(m))
		mod.Wire = nil
		if code := habit(&mod); code != 0 {
			return nil, m.Refuse(code)
		}
		encoder := ofp.Encoder{Version: m.Version()}
		return must.Get(encoder.AppendFlowMod(nil, m.XID(), &mod)), nil
	}
}

// matchesOnly lets a table match on the named fields alone.
func matchesOnly(table uint8, names ...string) interceptor {
	return onMods(func(m *flow.Mod) ofp.ErrorCode {
		for f := range m.Match.Fields() {
			if m.Table == table && !slices.ContainsFunc(names, func(name string) bool { return flow.FieldByName(name) == f }) {
				return ofp.BadField
			}
		}
		return 0
	})
}

func wantInSummary(l *lab, r *Result, texts ...string) {
	l.Helper()
	var summary strings.Builder
	if err := r.WriteSummary(&summary); err != nil {
		l.Fatal(err)
	}
	for _, text := range texts {
		if !strings.Contains(summary.String(), text) {
			l.Errorf("no %q in\n%s", text, &summary)
		}
	}
}

func TestRangeOfPriorities(t *testing.T) {
	for _, takes := range []profiles.Priorities{{}, {Max: 4095}, {Min: 1, Max: 255}, {Min: 10, Max: 40}} {
		hidden := stockProfile(200)
		hidden.Priorities, hidden.BarrierLag = takes, 8
		inLab(t, hidden, 0, func(l *lab) {
			r := l.measure(Options{Quick: true})
			wantProfile(l.T, r.Profile, profiles.Default())
			wantInSummary(l, r, "fit: deletes are strict")
			if p := r.Profile; p.Priorities != takes || math.Abs(p.BarrierLag-8) > 1 || strings.Contains(strings.Join(r.Warnings, ""), "Barriers") {
				l.Errorf("for %v: priorities %v, lag %v ms, warnings %q", takes, p.Priorities, p.BarrierLag, r.Warnings)
			}
		})
	}
}

func TestFlawsAreReported(t *testing.T) {
	for want, habit := range map[string]func(*flow.Mod){
		"strict delete ignores the priority": func(m *flow.Mod) {
			if m.Command == flow.DeleteStrict {
				m.Command = flow.Delete
			}
		},
		"does not report the removal": func(m *flow.Mod) { m.Flags = 0 },
	} {
		inLab(t, stockProfile(100), 0, func(l *lab) {
			l.intercept = onMods(func(m *flow.Mod) ofp.ErrorCode { habit(m); return 0 })
			r := l.measure(Options{Quick: true})
			wantWarning(l, r, want)
			wantInSummary(l, r, "unfit: the switch")
		})
	}
}

func TestTablesWithFewFields(t *testing.T) {
	for _, fields := range [][]string{{"dl_type", "nw_dst"}, {"vlan_tci", "dl_dst"}, {"dl_dst"}, {"dl_type", "ipv6_dst"}} {
		inLab(t, stockProfile(100), 0, func(l *lab) {
			l.intercept = matchesOnly(0, fields...)
			p := l.measure(Options{Quick: true}).Profile
			wantProfile(l.T, p, profiles.Default())
			if p.Capacity != 100 || !slices.Contains(p.Assumed, "cost_ms.per_field") {
				l.Errorf("with only %v: %+v", fields, p)
			}
		})
	}
}

func TestOthersRulesInTheRangeOfAnotherForm(t *testing.T) {
	inLab(t, stockProfile(100), 0, func(l *lab) {
		before := l.rules("priority=32768,ip,nw_dst=198.18.0.1 actions=output:1")
		l.intercept = matchesOnly(0, "dl_type", "nw_dst")
		if _, err := measure(l.Context(), l.dial, Options{Quick: true, Force: true}); err == nil || !strings.Contains(err.Error(), "own range") {
			l.Errorf("got %v", err)
		}
		l.wantRules(before)
	})
}

func TestSeveralTables(t *testing.T) {
	hidden, acl := stockProfile(200), stockProfile(300)
	acl.Driver, acl.Cost = profiles.Holes, profiles.Cost{Add: 2, Modify: 1, Overwrite: 3, Delete: 0.5, Move: 0.2}
	acl.Order.Delete = profiles.Any
	hidden.SetTable(60, acl)
	hidden.BarrierLag = 8
	inLab(t, hidden, 0, func(l *lab) {
		l.intercept = matchesOnly(24, "dl_type", "mpls_label")
		r := l.measure(Options{Quick: true, Tables: []uint8{60, 24, 0, 60}})
		wantWarning(l, r, "refused a probe rule in table 24")
		wantInSummary(l, r, "\nTable 0\n", "\nTable 60\n")
		var file bytes.Buffer
		if err := r.Profile.WriteYAML(&file); err != nil {
			l.Fatal(err)
		}
		p := must.Get(profiles.Parse("p.yaml", file.Bytes()))
		for _, table := range []uint8{0, 60} {
			got, want := p.ForTable(table), hidden.ForTable(table)
			wantProfile(l.T, got, want)
			if got.Capacity != want.Capacity || got.Driver != want.Driver || slices.Contains(got.Assumed, "barrier_lag_ms") {
				l.Errorf("table %d is wrong in\n%s", table, &file)
			}
		}
		if len(p.Tables) != 2 || p.ForTable(1).Capacity != 0 {
			l.Errorf("tables that were not measured have figures in\n%s", &file)
		}
		if _, err := measure(l.Context(), l.dial, Options{Quick: true, Table: 24}); !refused(err) {
			l.Errorf("table 24 alone gave %v", err)
		}
	})
}
