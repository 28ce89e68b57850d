package recovery

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
	"tailor/internal/testing/flowtest"
	"tailor/internal/trace"
)

// TestScenarios runs the files in testdata/scenarios. Each line is a word and its argument:
//
//	accepted MOD   the mod has a result
//	wait DURATION  time passes
//	pending MOD    the mod was queued and has no result
//	held RULE      the switch reports the rule
//	refuse ACTIONS the switch refuses rules with these actions
//	exclusive, first-meeting, fed
//
// After "----" comes what recovery does: how many pending events it counts as sent, and the mods that it sends.
func TestScenarios(t *testing.T) {
	files := must.Get(filepath.Glob("testdata/scenarios/*.txt"))
	if len(files) == 0 {
		t.Fatal("there are no scenarios")
	}
	for _, file := range files {
		for scenario := range strings.SplitSeq(string(must.Get(os.ReadFile(file))), "\n\n") {
			script, want, _ := strings.Cut(scenario, "----\n")
			if got := play(t, script); got != strings.TrimSpace(want) {
				t.Errorf("%s:\n%sgave\n%s\nwant\n%s", file, script, got, want)
			}
		}
	}
}

func play(t *testing.T, script string) string {
	var (
		l       = NewLedger(new(Checkpoint))
		o       = Options{Dialect: dialect, Batch: 1024, Limit: func(uint8) int { return 0 }, Now: time.Unix(1000, 0)}
		held    flow.Table
		pending []*trace.Event
		refused string
	)
	for line := range strings.Lines(script) {
		switch word, argument, _ := strings.Cut(strings.TrimSpace(line), " "); word {
		case "#":
		case "accepted":
			l.Enter(eventOf(argument), o.Now)
		case "wait":
			o.Now = o.Now.Add(must.Get(time.ParseDuration(argument)))
		case "pending":
			pending = append(pending, eventOf(argument))
		case "held":
			must.Do(held.Apply(flowtest.Mod(argument)))
		case "refuse":
			refused = argument
		case "exclusive":
			o.Exclusive = true
		case "first-meeting":
			l.Adopts = true
		case "fed":
			l.Fed = true
		default:
			t.Fatalf("unknown word in %q", line)
		}
	}
	return outcome(Begin(l, entriesOf(&held), slices.Values(pending), o), &held, refused)
}

func eventOf(line string) *trace.Event {
	if line == "barrier" {
		return &trace.Event{Kind: trace.Barrier}
	}
	return &trace.Event{Mod: *flowtest.Mod(line)}
}

var dialect = reconcile.Dialect{
	Reported: func(m flow.Match) flow.Match { return ofp.Reported(ofp.V13, m) },
	Reports:  func(held, want *flow.Rule) bool { return ofp.Reports(ofp.V13, held, want) },
}

func entriesOf(t *flow.Table) (entries []reconcile.Entry) {
	for r := range t.All() {
		entries = append(entries, reconcile.Entry{Rule: r})
	}
	return entries
}

// A scripted switch notes the mods that it is sent.
type scripted struct {
	*flow.Table
	refused string
	sent    []string
}

func (*scripted) Traits() backends.Traits { return backends.Traits{} }

func (s *scripted) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	for i, step := range steps {
		s.sent = append(s.sent, step.Mod.String())
		if step.Mod.Command.Deletes() || step.Mod.Actions.String() != s.refused {
			must.Do(s.Table.Apply(step.Mod))
		} else {
			rejected = append(rejected, backends.Rejection{Step: i, Err: new(flow.Error)})
		}
	}
	return rejected, nil
}

func outcome(p *Plan, held *flow.Table, refused string) string {
	sw := &scripted{Table: held, refused: refused}
	rules := must.Get(reconcile.New(sw, pipeline.Config{}, reconcile.Options{Dialect: dialect}))
	for done := false; !done; p.Read(entriesOf(held)) {
		target := p.Target()
		result := must.Get(rules.Commit(context.Background(), reconcile.Txn{Kind: reconcile.Restore, Target: &target.Target}, p.options.Now))
		done = p.Judge(target, result)
	}
	lines := append([]string{fmt.Sprint("in flight: ", len(p.InFlight))}, sw.sent...)
	for i, f := range p.InFlight {
		if f.Refusal != nil {
			lines = append(lines, fmt.Sprint("rejected: ", i+1))
		}
	}
	return strings.Join(lines, "\n")
}
