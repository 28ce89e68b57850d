package replay

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/trace"
)

// A Survey is what one reading of a trace tells before it is replayed.
type Survey struct {
	Mods int
	// Peak is the most rules that any one table holds at any time.
	Peak int
	// Switches are the names of those that get mods, in order of appearance.
	Switches []string
}

// Capacity is the size of table that the trace gets by default: its peak plus 5%.
func (s Survey) Capacity() int { return max(1, s.Peak+(s.Peak+19)/20) }

// Survey reads the whole trace, starting from the rules that preload gives each
// switch. If only is not empty, it passes over all other switches.
func (s *Source) Survey(ctx context.Context, preload func(name string) []*flow.Rule, only string) (Survey, error) {
	if err := s.Keep(); err != nil {
		return Survey{}, err
	}
	var survey Survey
	var changes []flow.Change
	run := func(t *flow.Table, changes []flow.Change) {
		for _, c := range changes {
			t.Commit(c)
			survey.Peak = max(survey.Peak, t.Occupancy(c.Rule().Table))
		}
	}
	fresh := func(name string) *flow.Table {
		t := new(flow.Table)
		for _, r := range preload(name) {
			run(t, []flow.Change{{New: r}})
		}
		return t
	}
	tables := map[string]*flow.Table{}
	err := s.each(ctx, func(e *trace.Event) error {
		if e.Kind != trace.Mod {
			return nil
		}
		if tables[e.Switch] == nil {
			if len(tables) == maxSwitches {
				return tooManySwitches(s)
			}
			tables[e.Switch], survey.Switches = fresh(e.Switch), append(survey.Switches, e.Switch)
		}
		if isChosen(e.Switch, only) {
			survey.Mods++
			changes, _ = tables[e.Switch].Effect(changes[:0], &e.Mod)
			run(tables[e.Switch], changes)
		}
		return nil
	})
	for _, name := range s.switches {
		fresh(name)
	}
	if len(tables) == 0 {
		fresh("")
	}
	all := survey.Switches
	survey.Switches = chosen(all, only)
	switch {
	case err != nil || only == "" || len(survey.Switches) > 0:
	case slices.Equal(all, []string{""}):
		err = fmt.Errorf("%s does not name its switch; leave out --only", s.Name)
	default:
		err = fmt.Errorf("%s has no mods for switch %q, only for %s", s.Name, only, quoteAll(all))
	}
	return survey, err
}

// isChosen reports whether --only, which may be empty, lets a switch through.
func isChosen(name, only string) bool { return only == "" || trace.IsCalled(name, only) }

func chosen(names []string, only string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !isChosen(name, only) })
}

// SurveyOne is Survey for a trace that must speak to one switch, or be told which.
func (s *Source) SurveyOne(ctx context.Context, only string) (Survey, error) {
	survey, err := s.Survey(ctx, func(string) []*flow.Rule { return nil }, only)
	if err == nil && len(survey.Switches) > 1 {
		err = severalSwitches(s, survey.Switches)
	}
	return survey, err
}

func severalSwitches(s *Source, names []string) error {
	return fmt.Errorf("%s speaks to several switches, among them %s; choose one with --only", s.Name, quoteAll(names))
}

const maxSwitches = 4096

func tooManySwitches(s *Source) error {
	return fmt.Errorf("%s speaks to more than %d switches; split it first", s.Name, maxSwitches)
}

func quoteAll(names []string) string {
	return strings.Trim(fmt.Sprintf("%q", names), "[]")
}
