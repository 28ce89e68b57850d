package recovery

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/flowtest"
	"tailor/internal/trace"
	"tailor/transform"
)

// TestScenarios runs the files in testdata/scenarios. Each line is a word and its argument:
//
//	accepted MOD   the mod has a result
//	wait DURATION  time passes
//	pending MOD    the mod was queued and has no result
//	held RULE      the switch reports the rule
//	refuse ACTIONS the switch refuses rules with these actions
//	exclusive, first-meeting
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
		o       = Options{Version: ofp.V13, Now: time.Unix(1000, 0)}
		held    flow.Table
		pending []*trace.Event
		refused string
	)
	for line := range strings.Lines(script) {
		switch word, argument, _ := strings.Cut(strings.TrimSpace(line), " "); word {
		case "#":
		case "accepted":
			l.Enter(event(argument), o.Now)
		case "wait":
			o.Now = o.Now.Add(must.Get(time.ParseDuration(argument)))
		case "pending":
			pending = append(pending, event(argument))
		case "held":
			must.Do(held.Apply(flowtest.Mod(argument)))
		case "refuse":
			refused = argument
		case "exclusive":
			o.Exclusive = true
		case "first-meeting":
			o.FirstMeeting = true
		default:
			t.Fatalf("unknown word in %q", line)
		}
	}
	return outcome(Begin(l, &held, slices.Values(pending), o), &held, refused)
}

func event(line string) *trace.Event {
	if line == "barrier" {
		return &trace.Event{Kind: trace.Barrier}
	}
	return &trace.Event{Mod: *flowtest.Mod(line)}
}

func outcome(p *Plan, reported *flow.Table, refused string) string {
	lines := []string{fmt.Sprint("in flight: ", len(p.Flight))}
	var held *flow.Table
	for done := false; !done; {
		target := p.Target(cmp.Or(held, reported))
		if held == nil {
			held = new(flow.Table)
			for _, r := range target.Spelling(reported, ofp.V13) {
				held.Commit(flow.Change{New: r})
			}
		}
		done = target.Final
		for _, m := range transform.Diff(held, &target.Table, ofp.SameActions) {
			lines = append(lines, m.String())
			if m.Command.Deletes() || m.Actions.String() != refused {
				must.Do(held.Apply(m))
			} else if p.Blame(m, &flow.Error{}) {
				done = false
			}
		}
	}
	for i, f := range p.Flight {
		if f.Refusal != nil {
			lines = append(lines, fmt.Sprint("rejected: ", i+1))
		}
	}
	return strings.Join(lines, "\n")
}
