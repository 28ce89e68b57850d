package shadow

import (
	"fmt"
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/frontend"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
)

// A Finding is a reason not to go live with the options as they are.
type Finding struct {
	Kind Kind
	Text string
	// Stack is that of a panic.
	Stack string
}

// A Kind tells findings apart. One of each is enough for an operator.
type Kind uint8

// The kinds of finding, the gravest first.
const (
	Failure Kind = iota
	OtherWriter
	MixedBundle
	FlowMonitor
	CutReload
	FullTable
	NotRenumbered
)

func (s *Shadow) findf(kind Kind, format string, args ...any) {
	s.config.Find(Finding{Kind: kind, Text: fmt.Sprintf(format, args...)})
}

// exclusiveFlag returns the option that has made the switch exclusive, or "".
func (s *Shadow) exclusiveFlag() string {
	switch {
	case s.twin == nil:
		return "" // nobody else can reach a modelled switch
	case s.config.Renumber:
		return "--renumber"
	case s.config.Exclusive:
		return "--exclusive"
	}
	return ""
}

// examine looks in a controller's message for what an option rules out.
func (s *Shadow) examine(e *event.Event) {
	flag := s.exclusiveFlag()
	if e.Kind != event.Message || e.Raw == nil || flag == "" {
		return
	}
	if s.config.Renumber && ofp.MonitorsFlows(e.Raw) {
		s.findf(FlowMonitor, "--renumber is unsafe: a controller asks for a flow monitor, which tailor would refuse")
	}
	if selectsOwnAdds(s.bundles.Note(e.Switch, e.Raw, true)) {
		s.findf(MixedBundle, "%s is unsafe: a controller's bundle has a non-strict mod that selects one of its own adds", flag)
	}
}

// selectsOwnAdds reports whether a bundle's result depends on whether its mods see each other, in which switches differ.
func selectsOwnAdds(contents []event.Event) bool {
	var added flow.Table
	for i := range contents {
		switch m := &contents[i].Mod; {
		case contents[i].Kind != event.Mod:
		case m.Command == flow.Add:
			_ = added.Apply(m) // one that overlaps is refused by the switch too
		case m.Wildcard():
			changes, _ := added.Effect(nil, m)
			if slices.ContainsFunc(changes, func(c flow.Change) bool { return c.Old != nil }) {
				return true
			}
		}
	}
	return false
}

// judgeStranger takes a rule that has reached the switch by another way.
func (s *Shadow) judgeStranger(r *flow.Rule) {
	if flag := s.exclusiveFlag(); flag != "" && !s.live.Switch().Shared(r.Table) {
		s.findf(OtherWriter, "%s is unsafe: something writes to the switch without tailor, as in %.200s", flag, r)
	}
}

// judge looks at what a batch would have come to.
func (s *Shadow) judge(b *frontend.Batch) {
	if b.Cut != nil {
		s.findf(CutReload, "a reload would have been cut short, and %d rules deleted that came back: %s", b.Cut.Missing, b.Cut.Remedy())
	}
	isFull := func(err *flow.Error) bool { return err != nil && err.Code == flow.TableFull }
	if b.Forced > 0 || (s.twin != nil && slices.ContainsFunc(b.Errors, isFull)) {
		s.findf(FullTable, "a table would have been too full for a hitless order, or for an add: check its capacity")
	}
	if b.Declines == 0 || s.front == nil {
		return
	}
	if warnings := s.front.Switch().Warnings(); len(warnings) > 0 {
		s.findf(NotRenumbered, "--renumber would not hold: %s", strings.Join(warnings, "; "))
	}
}
