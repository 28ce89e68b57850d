package plan

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"tailor/backends"
	"tailor/flow"
)

// ApplyOptions steer [Apply].
type ApplyOptions struct {
	// Force goes on where a full table leaves no hitless order.
	Force bool
	// Warn, if not nil, gets the plan's warnings before the first step.
	Warn func([]string)
	// Progress, if not nil, is told how many steps are made.
	Progress func(done, total int)
}

// A Stop is an error that ends a change after it was planned.
type Stop struct {
	Cause error
	// Done of Total steps are known to be made.
	Done, Total int
	// Forced says that steps out of the hitless order may have been made.
	Forced bool
}

func (s *Stop) Unwrap() error { return s.Cause }

func (s *Stop) Error() string {
	state := "Every packet meets its old rule or its new one"
	if s.Forced {
		state = "Under --force, some packets may now meet neither their old rule nor their new one"
	}
	return fmt.Sprintf("%v\nStopped after %d of %d steps. %s. The same command goes on from here.", s.Cause, s.Done, s.Total, state)
}

// ErrNoHitlessOrder says that a table is too full to be changed without a packet noticing.
var ErrNoHitlessOrder = errors.New("a table is too full for a hitless change, which needs new rules in before old ones go. " +
	"Make room, or add --force to let some packets meet a wrong rule for a moment")

// A noRoom says that the rules of a file cannot fit.
type noRoom struct {
	table        string
	room, wanted int
}

func (e noRoom) Error() string {
	return fmt.Sprintf("table %s is full: it has room for %d of the file's %d rules", e.table, e.room, e.wanted)
}

// mostTries bounds the plans for one full table. Its room can change, if it shares that with others.
const mostTries = 3

// Apply makes the change, and returns the plan that it started with. If a table proves full, it plans again for that size.
func Apply(ctx context.Context, job Job, o ApplyOptions) (*Plan, error) {
	first, err := job.plan(ctx, nil)
	if err != nil {
		return nil, err
	}
	if o.Warn != nil {
		o.Warn(first.Warnings)
	}
	r := &run{ApplyOptions: o, job: job, spare: map[string]int{}, tries: map[string]int{}}
	if err := r.follow(ctx, first); err != nil {
		return first, &Stop{Cause: err, Done: len(r.made), Total: r.total, Forced: r.forced > 0}
	}
	first.Forced = r.forced
	return first, nil
}

// A run is one call of Apply.
type run struct {
	ApplyOptions
	job           Job
	made          []Step
	total, forced int
	spare, tries  map[string]int // of each table that has proved full
}

type refusal struct {
	*Step
	*flow.Error
}

func (r *run) follow(ctx context.Context, p *Plan) error {
	r.total = len(r.made) + len(p.Steps)
	if p.Forced > 0 && !r.Force {
		return ErrNoHitlessOrder
	}
	r.forced += p.Forced
	refused, err := r.sendRounds(ctx, p.Steps, func(s Step) { r.made = append(r.made, s) })
	switch {
	case refused == nil || err != nil:
		return err
	case refused.Code != flow.TableFull || r.tries[refused.Table] == mostTries:
		return fmt.Errorf("the switch refused a rule: %s\n  %s", refused.Message, refused.Step)
	}
	r.tries[refused.Table]++
	p, err = r.planFor(ctx, refused.Table)
	if err != nil {
		return err
	}
	return r.follow(ctx, p)
}

// planFor plans for a table that has just proved full. If there is no good way on from
// here, it first takes back the latest adds, whose room may serve better in another order.
func (r *run) planFor(ctx context.Context, table string) (*Plan, error) {
	for other := range r.spare {
		r.spare[other] = 0 // the steps since may have used it
	}
	r.spare[table] = 0
	p, err := r.job.plan(ctx, r.spare)
	_, tooLarge := errors.AsType[noRoom](err)
	if stuck := tooLarge || (err == nil && p.Forced > 0); !stuck {
		return p, err
	}
	var back []Step
	for _, s := range slices.Backward(r.made) {
		if s.Op != opAdd || s.Table != table {
			break
		}
		back = append(back, s.undoing())
	}
	if len(back) == 0 {
		return p, err
	}
	_, err = r.sendRounds(ctx, back, func(Step) {
		r.made = r.made[:len(r.made)-1]
		r.spare[table]++
	})
	if err != nil {
		return nil, err
	}
	return r.job.plan(ctx, r.spare)
}

// undoing returns the delete that takes back an add.
func (s Step) undoing() Step {
	s.Op = opDelete
	if r := s.flowStep.New; r != nil {
		key := flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}
		s.flowStep = backends.Step{Mod: &flow.Mod{Command: flow.DeleteStrict, Rule: key}, Old: r}
	}
	return s
}

// sendRounds stops after the first round with a refusal, since later ones count on it.
func (r *run) sendRounds(ctx context.Context, steps []Step, made func(Step)) (refused *refusal, err error) {
	for len(steps) > 0 && refused == nil && err == nil {
		if err := context.Cause(ctx); err != nil {
			return nil, err
		}
		n := r.job.atOnce(steps)
		var verdicts []*flow.Error
		verdicts, err = r.job.send(ctx, steps[:n])
		for i, verdict := range verdicts {
			switch {
			case verdict == nil:
				made(steps[i])
			case refused == nil || refused.Code == flow.TableFull: // no new plan gets round another refusal
				refused = &refusal{&steps[i], verdict}
			}
		}
		if r.Progress != nil {
			r.Progress(len(r.made), r.total)
		}
		steps = steps[n:]
	}
	return refused, err
}

// firstRound returns how many steps belong to the first one's round, up to a limit that keeps the progress bar moving.
func firstRound(steps []Step, limit int) (n int) {
	for n < min(len(steps), limit) && steps[n].Round == steps[0].Round {
		n++
	}
	return n
}
