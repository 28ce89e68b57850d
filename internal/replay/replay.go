// Package replay runs a recorded trace through the pipeline, on a modelled TCAM
// or on a real switch, and accounts for what happened.
package replay

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/pipeline"
	"tailor/internal/trace"
	"tailor/profiles"
)

// Options say how to replay.
type Options struct {
	pipeline.Config
	// Table is preloaded at no cost.
	Table []*flow.Rule
	// Tables takes its place if each switch has its own.
	Tables *Tables
	// Only, if not empty, names the one switch of the trace to replay. Otherwise
	// each gets a TCAM of its own, and the result is their sum.
	Only string
	// Speed is how many times faster than recorded the mods arrive. Zero means
	// as recorded on a TCAM, and without pauses on a real switch.
	Speed float64
	// Switch, if not nil, takes the place of the TCAM.
	Switch device.Device
	// Stock puts a modelled stock switch of the profile in the place of the TCAM.
	Stock bool
	// Verify checks the TCAM after every operation. A broken promise ends the
	// replay with a *verify.Violation.
	Verify bool
	// Emit gets the optimized mods as flow text, and Ops the TCAM's operations
	// as JSON Lines. Single says that Result.Final is wanted. Each of the three
	// needs a trace of one switch.
	Emit, Ops io.Writer
	Single    bool
	// Progress is told how many mods each batch had.
	Progress func(mods int)

	capacityFrom string
	// name, if not empty, is that of a row which only a comparison has. needsBarriers
	// says that it differs from another row only if the trace has barriers.
	name          string
	needsBarriers bool
}

// Name returns what a result of these options is called.
func (o *Options) Name() string {
	scheme := o.SchemeName()
	switch {
	case o.name != "":
		return o.name
	case !o.Stock:
		return scheme
	case o.Renumber:
		return "stock+renumber"
	case NeedsNoTCAM(scheme):
		return scheme
	}
	return "stock+" + scheme
}

// NeedsNoTCAM reports whether a scheme stands for a stock switch anyway.
func NeedsNoTCAM(scheme string) bool { return scheme == "plain" || scheme == "tango" }

// Size gives the tables a capacity if the options do not. That takes a survey
// of the trace, which it returns.
func (o *Options) Size(ctx context.Context, s *Source) (survey Survey, err error) {
	switch {
	case o.capacityFrom != "":
	case o.Capacity > 0:
		o.capacityFrom = "flag"
	case o.Profile != nil && o.Profile.Capacity > 0:
		o.Capacity, o.capacityFrom = o.Profile.Capacity, "profile"
	case o.Switch != nil:
		o.capacityFrom = "switch"
	default:
		survey, err = s.Survey(ctx, o.preloaded, o.Only)
		o.Capacity, o.capacityFrom = survey.Capacity(), "peak"
	}
	return survey, err
}

// preloaded returns the rules that a switch starts with.
func (o *Options) preloaded(name string) []*flow.Rule {
	if o.Tables == nil {
		return o.Table
	}
	return slices.Collect(o.Tables.Of(name).All())
}

// A run is one replay in progress.
type run struct {
	Options
	source    *Source
	result    Result
	players   map[string]*player
	order     []*player
	emit, ops *bufio.Writer
	// first and last are the recorded times of the first event and of the latest.
	first, last time.Time
	start       time.Time // when the first event arrives
}

// Run replays a trace.
func Run(ctx context.Context, s *Source, o Options) (*Result, error) {
	if _, err := o.Size(ctx, s); err != nil {
		return nil, err
	}
	r := &run{Options: o, source: s, players: map[string]*player{}, emit: buffer(o.Emit), ops: buffer(o.Ops)}
	r.result = Result{Scheme: o.Name(), Live: o.Switch != nil, Capacity: o.Capacity, CapacityFrom: o.capacityFrom, Verified: o.Verify, options: o}
	if o.Stock {
		r.result.Driver = string(cmp.Or(cmp.Or(o.Profile, profiles.Default()).Driver, profiles.Shift))
	}
	err := s.each(ctx, func(e *trace.Event) error { return r.push(ctx, e) })
	if err == nil {
		err = r.finish(ctx)
	}
	return &r.result, errors.Join(err, flush(r.emit), flush(r.ops))
}

func buffer(w io.Writer) *bufio.Writer {
	if w == nil {
		return nil
	}
	return bufio.NewWriterSize(w, 1<<16)
}

func flush(w *bufio.Writer) error {
	if w == nil {
		return nil
	}
	return w.Flush()
}

func (r *run) push(ctx context.Context, e *trace.Event) (err error) {
	if !isChosen(e.Switch, r.Only) {
		return nil
	}
	p := r.players[e.Switch]
	isFence := e.Kind != trace.Mod && e.Refusal == nil
	if p == nil && isFence && e.Switch != "" && r.Only == "" {
		return nil // a switch that has had no mod has nothing to fence
	}
	if p == nil {
		if p, err = r.addPlayer(ctx, e.Switch); err != nil {
			return err
		}
	}
	e.Time = r.arrival(e.Time)
	return p.push(ctx, e)
}

// arrival maps a recorded time to the replay's clock, which never runs
// backwards. It is zero while the trace has shown no time.
func (r *run) arrival(recorded time.Time) time.Time {
	if r.Switch != nil && r.Speed == 0 {
		return time.Time{}
	}
	if recorded.After(r.last) {
		r.last = recorded
		if r.first.IsZero() {
			r.first, r.start = recorded, time.Now()
		}
	}
	if r.first.IsZero() {
		return time.Time{}
	}
	return r.start.Add(time.Duration(float64(r.last.Sub(r.first)) / cmp.Or(r.Speed, 1)))
}

func (r *run) addPlayer(ctx context.Context, name string) (*player, error) {
	if len(r.order) == maxSwitches {
		return nil, tooManySwitches(r.source)
	}
	needsOneSwitch := r.Single || r.Emit != nil || r.Ops != nil || r.Switch != nil
	if len(r.order) > 0 && needsOneSwitch {
		return nil, severalSwitches(r.source, []string{r.order[0].name, name})
	}
	p, err := newPlayer(ctx, r, name)
	r.players[name], r.order = p, append(r.order, p)
	return p, err
}

func (r *run) finish(ctx context.Context) error {
	for _, name := range r.source.switches {
		if r.players[name] != nil {
			continue
		}
		if _, err := r.addPlayer(ctx, name); err != nil {
			return err
		}
	}
	if len(r.order) == 0 {
		if r.Only != "" {
			return fmt.Errorf("%s has no switch %q", r.source.Name, r.Only)
		}
		if _, err := r.addPlayer(ctx, ""); err != nil {
			return err
		}
	}
	for _, p := range r.order {
		if err := p.finish(ctx); err != nil {
			return err
		}
	}
	res := &r.result
	res.Switches = len(r.order)
	if res.Switches == 1 {
		res.Final = r.order[0].table()
	}
	res.complete(r.last.Sub(r.first).Seconds())
	return nil
}

// complete ends a result, so many seconds into the trace.
func (r *Result) complete(seconds float64) {
	r.SwitchMS = math.Round(r.SwitchMS*1e6) / 1e6 // drop the noise of many additions
	r.sample(seconds, true)
	if r.Latency != nil {
		r.Latency.finish()
		r.Queueing.finish()
	}
}
