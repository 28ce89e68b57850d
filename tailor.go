// Package tailor runs flow-mods through tailor's pipeline into a backend of your own.
//
// A [Pipeline] folds and orders the mods by the switch's profile, hands the steps
// to a [backends.Backend], and repairs what that rejects, so that the rules and
// the errors are those of running the mods one by one.
package tailor

import (
	"context"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// Options say how a pipeline treats its switch. The zero Options are the defaults.
type Options struct {
	// Profile is the switch's cost model. It is [profiles.Default] if nil.
	Profile *profiles.Profile
	// Final gives up the hitless order, and promises only the result.
	Final bool
}

// A Pipeline brings one switch's mods to its backend. One goroutine uses it at a time.
type Pipeline struct{ rules *reconcile.Switch }

// New returns the pipeline of a backend that holds the given rules.
func New(backend backends.Backend, held []*flow.Rule, o Options) (*Pipeline, error) {
	rules, err := reconcile.New(backend, pipeline.Config{Profile: o.Profile, Final: o.Final}, reconcile.Options{Held: held})
	if err != nil {
		return nil, err
	}
	return &Pipeline{rules}, nil
}

// Apply runs mods with no barrier between them, and returns once the backend has
// confirmed them. It returns each mod's rejection, or nil. After an error the
// state of the switch is unknown: read its rules, and make a new pipeline.
func (p *Pipeline) Apply(ctx context.Context, mods []flow.Mod) ([]*flow.Error, error) {
	rejections := make([]*flow.Error, 0, len(mods))
	err := p.rules.Play(ctx, slices.Clone(mods), func(b *reconcile.Result) { rejections = append(rejections, b.Errors...) })
	return rejections, err
}
