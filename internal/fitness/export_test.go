package fitness

import (
	"context"

	"tailor/flow"
)

// Twins are the matches that probes have.
var Twins = probes

// Keeps reports whether table 1 takes a rule of the given match, and gives it back as it was.
func Keeps(ctx context.Context, s Switch, match flow.Match) (bool, error) {
	p := newProber(s, 1, 0, 0)
	p.match = match
	kept, err := p.tryMatch(ctx)
	return kept, p.finish(ctx, err)
}
