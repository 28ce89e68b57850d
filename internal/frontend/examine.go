package frontend

import (
	"context"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/fitness"
	"tailor/profiles"
)

// An examiner lets package fitness at the switch.
type examiner struct{ *Front }

// Probe implements [reconcile.Examiner].
func (x examiner) Probe(ctx context.Context, table uint8, known profiles.Priorities) (fitness.Report, error) {
	return fitness.Probe(ctx, x, table, known.Min, known.Max, true)
}

// FindShape implements [reconcile.Examiner].
func (x examiner) FindShape(ctx context.Context, table uint8) (flow.Match, bool, error) {
	return fitness.FindShape(ctx, x, table)
}

// Apply implements [fitness.Switch].
func (x examiner) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	return x.device.Apply(ctx, steps)
}

// Rules implements [fitness.Switch].
func (x examiner) Rules(ctx context.Context, selectors ...*flow.Mod) ([]*flow.Rule, error) {
	entries, err := x.device.Rules(ctx, selectors...)
	return device.RulesOf(entries), err
}

// Removed implements [fitness.Switch].
func (x examiner) Removed() (probes []*flow.Rule) {
	x.heard.mu.Lock()
	defer x.heard.mu.Unlock()
	probes, x.heard.probes = x.heard.probes, nil
	return probes
}
