package replay

import (
	"cmp"
	"slices"

	"tailor/flow"
	"tailor/internal/frontend"
	"tailor/internal/trace"
)

// A Result is what one replay did. Its JSON keys are part of the interface.
type Result struct {
	Scheme   string `json:"scheme"`
	ModsIn   int    `json:"mods_in"`
	ModsOut  int    `json:"mods_out"`
	Rejected int    `json:"rejected"`
	Barriers int    `json:"barriers"`
	Batches  int    `json:"batches"`
	Switches int    `json:"switches"`
	Rules    int    `json:"rules"` // at the end
	// Capacity is the size of each table. CapacityFrom is "flag", "profile",
	// "peak" (plus 5%) or "switch".
	Capacity     int    `json:"capacity"`
	CapacityFrom string `json:"capacity_from"`
	// Live says that a real switch took the mods, so no writes were counted.
	Live bool `json:"live,omitempty"`
	// Driver is that of a modelled stock switch, and empty for a TCAM whose slots the scheme chooses.
	Driver string `json:"driver,omitempty"`
	// LoadMods and LoadMS are the first load of a renumbered switch, with its placeholders. No other figure counts it.
	LoadMods int     `json:"load_mods,omitempty"`
	LoadMS   float64 `json:"load_ms,omitempty"`
	// PauseMods and PauseMS are the work that renumbering has done in the trace's pauses. No other figure counts it.
	PauseMods int     `json:"pause_mods,omitempty"`
	PauseMS   float64 `json:"pause_ms,omitempty"`
	// CutShort says why the figures cover only the first mods of the trace.
	CutShort string `json:"cut_short,omitempty"`

	Floor            int `json:"floor"`
	Writes           int `json:"writes"`
	Clears           int `json:"clears"`
	WorstBatchWrites int `json:"worst_batch_writes"`
	// Forced counts mods for which a full table left no hitless order.
	Forced int `json:"forced"`

	// SwitchMS is modelled, PlanMS is measured, and MeasuredMS is the time that
	// a real switch took.
	SwitchMS   float64 `json:"switch_ms"`
	PlanMS     float64 `json:"plan_ms"`
	MeasuredMS float64 `json:"measured_ms,omitempty"`

	// Queueing is the time from a mod's arrival to the start of its batch, and
	// Latency to its end. They are nil if the trace has no times.
	Queueing *Distribution `json:"queueing_ms,omitempty"`
	Latency  *Distribution `json:"latency_ms,omitempty"`

	// Verified says that every operation was checked. Undecided counts the sets
	// of packets that were too intricate for the hitless check.
	Verified  bool `json:"verified,omitempty"`
	Undecided int  `json:"undecided,omitempty"`
	// Errors are the first rejections.
	Errors []Rejection `json:"errors,omitempty"`

	// Final is the resulting table, if there was one switch.
	Final *flow.Table `json:"-"`
	// Timeline has evenly spaced batches, at most maxSamples, and the last.
	Timeline []Sample `json:"-"`
	// Costliest are the batches with the most writes, the worst first.
	Costliest []Costly `json:"-"`

	options Options // that it was made with
	stride  int     // batches between two samples
}

// A Rejection is a mod that the switch refused.
type Rejection struct {
	Line    int    `json:"line"`
	Code    string `json:"code"`
	Message string `json:"message"`
}

// A Sample is the state after one batch. Its counts are totals so far.
type Sample struct {
	Mods, Rules, Writes, Floor int
	// Seconds is the time since the trace began, if it has times.
	Seconds float64
	// SwitchMS is modelled, or on a real switch measured.
	SwitchMS float64
}

// A Costly is one expensive batch.
type Costly struct {
	FirstLine, LastLine int
	Mods, Floor, Writes int
	SwitchMS            float64
	Text                string // of its first mod
}

const (
	maxErrors    = 100
	maxSamples   = 512
	maxCostliest = 10
)

// count takes in one batch.
func (r *Result) count(b *frontend.Batch) {
	writes, ms := b.Work.Writes, b.ModelMS
	r.Clears += b.Work.Clears
	r.ModsIn += b.Mods
	r.ModsOut += b.Sent
	r.Rejected += b.Rejected
	r.Floor += b.Floor
	r.Forced += b.Forced
	r.Writes += writes
	r.SwitchMS += ms
	r.WorstBatchWrites = max(r.WorstBatchWrites, writes)
	for i, err := range b.Errors {
		if e := b.Events[i]; e.Kind == trace.Barrier {
			r.Barriers++
		} else if err != nil && len(r.Errors) < maxErrors {
			r.Errors = append(r.Errors, Rejection{e.Line, err.Code, err.Message})
		}
	}
	if b.Mods > 0 {
		r.Batches++
		r.rank(b, writes, ms)
	}
}

func (r *Result) rank(b *frontend.Batch, writes int, ms float64) {
	at := slices.IndexFunc(r.Costliest, func(c Costly) bool { return c.Writes < writes })
	if at < 0 {
		at = len(r.Costliest)
	}
	if at == maxCostliest || writes == 0 {
		return
	}
	c := Costly{Mods: b.Mods, Floor: b.Floor, Writes: writes, SwitchMS: ms}
	for i := range b.Events {
		if e := b.Events[i]; e.Kind == trace.Mod {
			c.LastLine = e.Line
			if c.Text == "" {
				c.FirstLine, c.Text = e.Line, e.Mod.String()
			}
		}
	}
	r.Costliest = slices.Insert(r.Costliest, at, c)
	r.Costliest = r.Costliest[:min(len(r.Costliest), maxCostliest)]
}

// sample adds the present state to the timeline. When that is full it drops
// every other sample, and takes half as many from then on.
func (r *Result) sample(seconds float64, last bool) {
	if r.Batches%max(r.stride, 1) != 0 && !last {
		return
	}
	if len(r.Timeline) == maxSamples {
		for i := range maxSamples / 2 {
			r.Timeline[i] = r.Timeline[2*i]
		}
		r.Timeline, r.stride = r.Timeline[:maxSamples/2], 2*max(r.stride, 1)
	}
	r.Timeline = append(r.Timeline, Sample{r.ModsIn, r.Rules, r.Writes, r.Floor, seconds, cmp.Or(r.MeasuredMS, r.SwitchMS)})
}
