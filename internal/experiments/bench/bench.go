// Package bench reruns the experiments of the papers that tailor builds on, through the
// real pipeline, and sets the results beside the published ones.
//
// Each experiment is one file and one line in Experiments. Counts of writes are exact and
// repeatable. TCAM times are modelled at 0.6 ms a write, as in the papers.
package bench

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/experiments/workload"
)

// An Experiment yields one or more tables.
type Experiment struct {
	Name, Summary string
	run           func(*lab) ([]*Table, error)
}

// Experiments lists them in the order in which they run.
var Experiments = []Experiment{
	{"scenarios", "RuleTailor: the 3:1:1 mix, migration, state transition and traffic change", scenarios},
	{"sizes", "RuleTailor: tables of 1,000 to 5,000 slots", sizes},
	{"batches", "RuleTailor: batches of 25 to 500 mods", batches},
	{"starts", "every scheme from the same packed and spread layouts", starts},
	{"utilization", "FastUp: filling a table to its last slot", utilization},
	{"reorders", "FastUp: the time of an add, and of a reorder, by table size", reorders},
	{"optimality", "FastUp: writes against the exact optimum", optimality},
	{"layouts", "FastRule: its layouts and deletes", layouts},
	{"bound", "CoPTUA: writes against its worst-case bound", bound},
	{"weighted", "CoPTUA: the update for weighted TCAMs", weights},
	{"colue", "CoLUE: a policy spread over a network, against ingress-only and an even split", spreading},
	{"workloads", "the placements on churn, fill, blocks and cold, or on --workloads", workloads},
	{"loading", "an empty table loaded in one batch", loading},
	{"speed", "measured time and memory of placement at 30,000 and 300,000 rules", speed},
}

// Select returns the named experiments, or all of them if there are no names.
func Select(names []string) ([]Experiment, error) {
	if len(names) == 0 {
		return Experiments, nil
	}
	var known []string
	for _, e := range Experiments {
		known = append(known, e.Name)
	}
	var chosen []Experiment
	for _, name := range names {
		i := slices.Index(known, name)
		if i < 0 {
			return nil, fmt.Errorf("no experiment is called %q; choose from %s", name, strings.Join(known, ", "))
		}
		chosen = append(chosen, Experiments[i])
	}
	return chosen, nil
}

// Options says what the experiments run on.
type Options struct {
	// Rules names ClassBench or flow files to draw rules from, in place of the generators.
	Rules []string
	// Workloads is a folder of workloads, in place of the built-in ones.
	Workloads string
	Seed      uint64
	// Warn is given what the readers had to assume or leave out. It may be nil.
	Warn func(string)
	// Progress is told of each workload of a folder as it begins, since a large
	// one keeps the baselines busy for minutes. It may be nil.
	Progress func(name string, done, total int)
}

// Run runs experiments, and gives each table to show as soon as it is ready.
func Run(ctx context.Context, experiments []Experiment, o Options, show func(*Table) error) error {
	l := &lab{ctx: ctx, Options: o}
	if err := l.open(); err != nil {
		return err
	}
	for _, e := range experiments {
		l.skipped = nil
		tables, err := e.run(l)
		if err != nil {
			return fmt.Errorf("%s: %w", e.Name, err)
		}
		for _, t := range tables {
			t.Experiment, t.Notes = e.Name, append(t.Notes, l.skipped...)
			if err := show(t); err != nil {
				return err
			}
		}
	}
	return nil
}

// A lab is what an experiment works with.
type lab struct {
	Options
	ctx     context.Context
	files   []ruleFile
	skipped []string // what the present experiment had too few rules for
}

type ruleFile struct {
	name  string
	rules []*flow.Rule
}

// open reads the inputs, so that a bad one is found before any experiment has run.
func (l *lab) open() error {
	for _, path := range l.Rules {
		rules, warnings, err := workload.ReadRules(path)
		if err != nil {
			return err
		}
		l.warn(warnings)
		l.files = append(l.files, ruleFile{filepath.Base(path), rules})
	}
	if l.Workloads == "" {
		return nil
	}
	_, err := workload.Folder(l.Workloads)
	return err
}

func (l *lab) warn(warnings []string) {
	for _, w := range warnings {
		if l.Warn != nil {
			l.Warn(w)
		}
	}
}

// A sample is a workload and the name of the rules that it is drawn from.
type sample struct {
	*workload.Workload
	rules string
}

// samples builds spec once for each of the named generators, with successive seeds, or
// else for each of the user's rule files. Files that are too small are noted and left out.
func (l *lab) samples(spec workload.Spec, generators ...string) ([]sample, error) {
	var samples []sample
	spec.Seed += l.Seed
	if l.files == nil {
		for _, name := range generators {
			w, err := workload.New(name, spec)
			if err != nil {
				return nil, err
			}
			samples = append(samples, sample{w, name})
			spec.Seed++
		}
	}
	for _, f := range l.files {
		switch w, err := workload.Build(f.rules, spec); {
		case errors.Is(err, workload.ErrTooFewRules):
			if note := fmt.Sprintf("%s has too few rules for some rows, and is left out of them.", f.name); !slices.Contains(l.skipped, note) {
				l.skipped = append(l.skipped, note)
			}
		case err != nil:
			return nil, fmt.Errorf("%s: %w", f.name, err)
		default:
			samples = append(samples, sample{w, f.name})
		}
	}
	return samples, nil
}

// source says in words where samples takes its rules from.
func (l *lab) source(generated string) string {
	if l.files == nil {
		return generated
	}
	var names []string
	for _, f := range l.files {
		names = append(names, f.name)
	}
	return strings.Join(names, ", ")
}
