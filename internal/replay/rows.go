package replay

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/pipeline"
)

// A comparison has two kinds of row. A setup is what an operator can have today: the stock switch
// alone, or behind tailor with some options. The others are the schemes, most of which need the TCAM.

// aloneName names the setup without tailor.
const aloneName = "stock"

// Rows returns the options of each row of a comparison. One of them is o.
// Scripts may count on the order: the schemes come first, and new rows last.
func Rows(o Options, withSetups bool) (rows []Options) {
	add := func(row Options) {
		if row.Name() == o.Name() {
			row = o
		}
		if !slices.ContainsFunc(rows, func(other Options) bool { return other.Name() == row.Name() }) {
			rows = append(rows, row)
		}
	}
	for _, scheme := range pipeline.Schemes() {
		row := o
		row.Scheme, row.Stock, row.Renumber = scheme, o.Stock && NeedsNoTCAM(scheme), false
		add(row)
	}
	if !o.Renumber {
		add(o)
	}
	if withSetups || o.Stock {
		for _, row := range setups(o) {
			add(row)
		}
	}
	return rows
}

// setups returns the switch alone, and behind tailor with each option that o does not have already.
// Of the options that o has, all but --renumber hold for every setup with tailor.
func setups(o Options) []Options {
	o.Stock, o.Scheme, o.Renumber, o.Verify = true, pipeline.DefaultScheme, false, false
	renumbered, alone := o, o
	renumbered.Renumber = true
	alone.name, alone.Scheme, alone.Exclusive, alone.MergeBarriers = aloneName, "plain", false, false
	behind := []Options{o, renumbered}
	if !o.Exclusive {
		exclusive := o
		exclusive.name, exclusive.Exclusive = "stock+exclusive", true
		behind = append(behind, exclusive)
	}
	rows := append(slices.Clone(behind), alone)
	if o.MergeBarriers {
		return rows
	}
	for _, row := range behind {
		row.name = strings.TrimSuffix(row.Name(), "+"+pipeline.DefaultScheme) + "+merge-barriers"
		row.MergeBarriers, row.needsBarriers = true, true
		rows = append(rows, row)
	}
	return rows
}

// isSetup reports whether the options describe a setup, and not a scheme.
func (o *Options) isSetup() bool {
	return o.Stock && (o.isAlone() || o.Renumber || !NeedsNoTCAM(o.SchemeName()))
}

func (o *Options) isAlone() bool { return o.name == aloneName }

// idleBeside reports whether the row would only repeat another, to judge by any result for the trace.
func (o *Options) idleBeside(r *Result) bool { return o.needsBarriers && r.Barriers == 0 }

// demands ranks the setups by how much they ask of the network.
func (o *Options) demands() (rank int) {
	if o.isAlone() {
		return -1
	}
	if o.Renumber {
		rank = 4
	} else if o.Exclusive {
		rank = 2
	}
	if o.MergeBarriers {
		rank++
	}
	return rank
}

// flags returns the flags of serve that tell this setup from others, each after a space.
func (o *Options) flags() (text string) {
	if o.Renumber {
		text = " --renumber"
	} else if o.Exclusive {
		text = " --exclusive"
	}
	if o.MergeBarriers {
		text += " --merge-barriers"
	}
	if o.SchemeName() != pipeline.DefaultScheme {
		text += " --scheme " + o.Scheme
	}
	return text
}

// commonFlags returns those that all setups of a comparison share.
func (o *Options) commonFlags() (text string) {
	if o.Final {
		text += " --consistency final"
	}
	if o.Batch != 0 && !o.WholeBatches {
		text += " --batch " + strconv.Itoa(o.Batch)
	}
	return text
}

// setup says what stands in front of the switch.
func (r *Result) setup() string {
	switch {
	case r.Live:
		return r.Scheme
	case r.options.isAlone():
		return "the switch alone"
	}
	return "tailor" + r.options.flags()
}

// divide returns the setups, the least demanding first, and the schemes.
func divide(results []*Result) (setups, schemes []*Result) {
	for _, r := range results {
		if r.options.isSetup() {
			setups = append(setups, r)
		} else {
			schemes = append(schemes, r)
		}
	}
	slices.SortStableFunc(setups, func(a, b *Result) int { return cmp.Compare(a.options.demands(), b.options.demands()) })
	return setups, schemes
}
