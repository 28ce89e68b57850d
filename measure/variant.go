package measure

import (
	"context"
	"slices"

	"tailor/flow"
	"tailor/profiles"
)

// This file tells apart the drivers that leave holes. Each question ends in a burst
// of adds that moves nothing under one variant, and a whole run of rules under another.
// "Outer" rules lie toward the dear end of the table, from which it fills.

// A variantInquiry asks its questions of a table that holds, from the outside in:
// a spare rule, a fence, the run, and a tail as long as the run.
type variantInquiry struct {
	*inquiry
	outward int     // the direction of priority toward the dear end
	perMove float64 // ms, roughly
	length  int     // of the run
	unclear bool    // an answer was near neither of the expected ones
}

// longestRun keeps all the rules within one slice of a Broadcom table.
const longestRun = 7 * inquiryBurst

// findVariant completes found, whose driver leaves holes. An add past size rules takes dear ms.
func (t *inquiry) findVariant(ctx context.Context, found *profiles.Profile, outward, size int, dear float64) error {
	v := &variantInquiry{inquiry: t, outward: outward, perMove: (dear - t.empty) / float64(size)}
	// Moving the run should take about as long as an add, to stand clear of the noise.
	v.length = max(2*inquiryBurst, int(min(t.empty/v.perMove, longestRun, float64(size/2-1))))
	v.unclear = 4*v.length+4 > int(t.fitness.Max-t.fitness.Min) // the rules would have to share priorities
	hole, err := v.findHole(ctx, found)
	if err == nil && !v.unclear {
		found.Variant.Hole = hole
		return nil
	}
	found.Assumed = []string{"variant.hole"}
	if tableFull(err) {
		return nil
	}
	return err
}

// findHole returns the hole that a plain driver takes, or the empty word for a driver that is as its vendor's.
func (v *variantInquiry) findHole(ctx context.Context, found *profiles.Profile) (profiles.Hole, error) {
	if err := v.withdraw(ctx); err != nil {
		return "", err
	}
	all := v.lane(2*v.length+2, 0)
	spare, run := all[:1], all[2:2+v.length]
	if _, err := v.time(ctx, add, all); err != nil {
		return "", err
	}
	mayBeVendors := !found.Variant.MovesEqual

	// Tofino's driver has left holes between the rules, and any other has packed them.
	if mayBeVendors && found.Driver == profiles.GroupHoles {
		between := v.lane(inquiryBurst, 1)
		packed, err := v.addsMove(ctx, between, len(all))
		if err != nil || !packed {
			return "", err
		}
		if err := v.withdraw(ctx); err != nil {
			return "", err
		}
		if _, err := v.time(ctx, add, all); err != nil {
			return "", err
		}
		mayBeVendors = false
	}

	// Filling a gap from the inside out is dear if each rule takes the first hole. Broadcom's
	// driver does that only with the table's first gap, which the spare rule's hole becomes.
	if _, err := v.time(ctx, remove, slices.Concat(spare, run)); err != nil {
		return "", err
	}
	outwards := slices.Clone(run)
	slices.Reverse(outwards)
	takesFirst, err := v.addsMove(ctx, outwards, v.length)
	switch {
	case err != nil || takesFirst:
		return profiles.FirstHole, err
	case !mayBeVendors:
		return profiles.LastHole, nil
	}

	// Filling the table's first gap from the outside in is dear if each rule takes the last hole.
	if _, err := v.time(ctx, add, spare); err != nil {
		return "", err
	}
	if _, err := v.time(ctx, remove, run); err != nil {
		return "", err
	}
	takesLast, err := v.addsMove(ctx, run, v.length)
	if err != nil || !takesLast {
		return "", err
	}
	return profiles.LastHole, nil
}

// lane returns n rules from the outside in, at every other priority. Lane 1 has the priorities that lane 0 leaves out.
func (v *variantInquiry) lane(n, lane int) []flow.Rule {
	rules := make([]flow.Rule, n)
	for i := range rules {
		depth := 2*i + lane
		rules[i] = probeRule(v.Table, v.priority(v.outward*(2*v.length+2-depth)), narrowed(v.form, depth))
	}
	return rules
}

// addsMove adds rules, and reports whether the last of them move nearly so many entries each, and not none.
func (v *variantInquiry) addsMove(ctx context.Context, rules []flow.Rule, entries int) (bool, error) {
	last := len(rules) - inquiryBurst
	if _, err := v.burst(ctx, series{op: add}, rules[:last], false); err != nil {
		return false, err
	}
	ms, err := v.time(ctx, add, rules[last:])
	if err != nil {
		return false, err
	}
	small, isClear := isSmall((ms - v.empty) / (v.perMove * float64(entries-inquiryBurst/2)))
	v.unclear = v.unclear || !isClear
	return !small, nil
}
