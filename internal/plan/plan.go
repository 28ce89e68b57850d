// Package plan brings a switch to the rules of a file, with no daemon and no stored state.
//
// A [Job] reads the switch and lets the reconciler work on a copy of it. The steps that the copy
// gets are the [Plan]. [Apply] sends them in rounds, and stops after the first round in which the
// switch refuses one. Every state on the way is hitless, so a new run can start from any of them.
package plan

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// A Job is a file and the switch that is to have its rules.
type Job interface {
	// plan reads the switch and changes nothing. spare has the free entries of the tables that have proved full.
	plan(ctx context.Context, spare map[string]int) (*Plan, error)
	// atOnce returns how many of the first steps to send together. They are all of one round.
	atOnce(steps []Step) int
	// send makes those steps, and may fill in their names. It returns a verdict, nil or a refusal, on each that it came to.
	send(ctx context.Context, round []Step) ([]*flow.Error, error)
}

// Show returns what [Apply] would do.
func Show(ctx context.Context, job Job) (*Plan, error) { return job.plan(ctx, nil) }

// ErrEmpty says that a file has no rule for the switch.
var ErrEmpty = errors.New("the file has no rule for this switch; if it is meant to remove them all, add --allow-empty")

// A Plan is the change that brings a switch to a file.
type Plan struct {
	Counts
	// Forced counts the steps for which a full table leaves no hitless order.
	Forced int    `json:"forced"`
	Steps  []Step `json:"steps"`
	// Kept are the rules of a SONiC switch that stay as they are.
	Kept     []Step   `json:"kept,omitempty"`
	Warnings []string `json:"-"`
}

// Counts say what becomes of the rules. One that moves takes two steps, and so may one that is modified.
type Counts struct {
	Add    int `json:"add"`
	Modify int `json:"modify"`
	Delete int `json:"delete"`
	Move   int `json:"move"`
	Keep   int `json:"keep"`
}

// What a step does to an entry, and what thereby becomes of a rule.
const (
	opAdd    = "add"
	opModify = "modify"
	opDelete = "delete"
	opMove   = "move"
	opKeep   = "keep"
)

// A Step is one write to the switch.
type Step struct {
	// Round counts from 1. The steps of one round do not depend on each other.
	Round int `json:"round,omitempty"`
	// Op is what is done to the entry, and Change the count under which that falls.
	Op       string `json:"op"`
	Change   string `json:"change"`
	Table    string `json:"table"`
	Priority int    `json:"priority"`
	Rule     string `json:"rule"`
	// Name is that of a SONiC rule on the switch, and Source and Line are its name and place in the file.
	Name   string `json:"name,omitempty"`
	Source string `json:"source,omitempty"`
	Line   int    `json:"line,omitempty"`

	subject
}

// count finds the adds and deletes that together move or modify one rule, and sums up.
func (p *Plan) count(wanted int) {
	for i := range p.Steps {
		p.Steps[i].Change = p.Steps[i].Op
	}
	p.pair(opMove, func(s *Step) (likeness, bool) { return s.likeness, true })
	p.pair(opModify, func(s *Step) (likeness, bool) { return likeness{match: s.match}, s.aclRule != nil })
	counts := map[string]int{}
	for _, s := range p.Steps {
		if secondHalf := s.Op == opDelete && s.Change != opDelete; !secondHalf {
			counts[s.Change]++
		}
	}
	p.Counts = Counts{Add: counts[opAdd], Modify: counts[opModify], Delete: counts[opDelete], Move: counts[opMove]}
	p.Keep = wanted - p.Add - p.Modify - p.Move
	if p.Steps == nil {
		p.Steps = []Step{}
	}
}

// pair marks the adds and deletes that are alike, and have no partner yet.
func (p *Plan) pair(change string, alike func(*Step) (likeness, bool)) {
	leaving := map[likeness][]*Step{}
	for _, op := range []string{opDelete, opAdd} {
		for i := range p.Steps {
			s := &p.Steps[i]
			switch key, eligible := alike(s); {
			case !eligible || s.Change != op:
			case op == opDelete:
				leaving[key] = append(leaving[key], s)
			case len(leaving[key]) > 0:
				s.Change, leaving[key][0].Change, leaving[key] = change, change, leaving[key][1:]
			}
		}
	}
}

// Print writes the plan like a diff. With all, it lists the kept rules too.
func (p *Plan) Print(w io.Writer, all bool) error {
	out := bufio.NewWriter(w)
	for i := 0; all && i < len(p.Kept); i++ {
		fmt.Fprintln(out, " ", &p.Kept[i])
	}
	signs := map[string]string{opAdd: "+", opModify: "~", opDelete: "-"}
	for i := range p.Steps {
		s := &p.Steps[i]
		if i == 0 || s.Round != p.Steps[i-1].Round {
			fmt.Fprintf(out, "@@ round %d\n", s.Round)
		}
		fmt.Fprintln(out, signs[s.Op], s)
	}
	if len(p.Steps) == 0 {
		fmt.Fprintf(out, "No change: %d to keep.\n", p.Keep)
	} else {
		fmt.Fprintf(out, "%d to add, %d to modify, %d to delete, %d to move, %d to keep.\n", p.Add, p.Modify, p.Delete, p.Move, p.Keep)
	}
	return out.Flush()
}

func (s *Step) String() string {
	text := s.Rule
	if s.aclRule != nil {
		text = fmt.Sprintf("%s %d %s", s.Table, s.Priority, s.Rule)
	}
	var notes []string
	note := func(applies bool, format string, args ...any) {
		if applies {
			notes = append(notes, fmt.Sprintf(format, args...))
		}
	}
	note(s.Name != "", "%s on the switch", s.Name)
	note(s.Line > 0, "%s at line %d", s.Source, s.Line)
	note(s.Line == 0 && s.Source != "", "%s, implied", s.Source)
	note(s.Change == opMove, "moves")
	note(s.Change == opModify && s.Op != opModify, "changes its action")
	if len(notes) > 0 {
		text += "  # " + strings.Join(notes, "; ")
	}
	return textfile.Escape(text)
}
