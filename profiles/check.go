package profiles

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"tailor/internal/textfile"
)

// Limits on a profile's figures. They keep every modelled time finite.
const (
	maxCost     = 60_000 // ms
	maxCapacity = 1 << 24
	maxWeight   = 100
	minExponent = 0.25
	maxExponent = 4
)

var drivers = []Driver{Shift, Groups, Holes, GroupHoles}

// A fault is a value that a profile must not have.
type fault struct{ key, cause string }

// check returns the first fault of a profile just decoded, or nil. It puts the
// names of orders, kinds and drivers in lower case.
func (p *Profile) check() *fault {
	d := &p.Displacement
	orders := []Order{Ascending, Descending, Any}
	faults := []*fault{
		within("version", float64(p.Version), 1, Version),
		within("capacity", float64(p.Capacity), 0, maxCapacity),
		within("capacity_at_least", float64(p.CapacityAtLeast), 0, maxCapacity),
		oneOf("order.add", &p.Order.Add, orders...),
		oneOf("order.modify", &p.Order.Modify, orders...),
		oneOf("order.delete", &p.Order.Delete, orders...),
		oneOf("displacement.kind", &d.Kind, Lower, Higher, Both, None),
		within("displacement.higher_weight", d.HigherWeight, 0, maxWeight),
		within("displacement.exponent", orOne(d.Exponent), minExponent, maxExponent),
		within("displacement.step", float64(d.Step), 0, maxCapacity),
		oneOf("driver", &p.Driver, drivers...),
		oneOf("variant.hole", &p.Variant.Hole, FirstHole, LastHole),
		within("barrier_lag_ms", p.BarrierLag, 0, maxCost),
		within("fit_error", p.FitError, 0, maxCost),
	}
	if r := p.Priorities; r.Max != 0 && r.Min > r.Max {
		faults = append(faults, &fault{"priorities.min", fmt.Sprintf("is %d, which is above the max of %d; swap the two", r.Min, r.Max)})
	}
	for _, key := range costKeys {
		faults = append(faults, within("cost_ms."+key, *p.Cost.named(key), 0, maxCost))
	}
	return cmp.Or(append(faults, checkCosts("spread_ms", p.Spread))...)
}

// checkCosts returns the first fault among the costs under a key, or nil.
func checkCosts(under string, costs map[string]float64) *fault {
	for _, key := range slices.Sorted(maps.Keys(costs)) {
		if !slices.Contains(costKeys, key) {
			return &fault{under + "." + key, "names no cost; " + textfile.Suggest(key, costKeys)}
		}
		if f := within(under+"."+key, costs[key], 0, maxCost); f != nil {
			return f
		}
	}
	return nil
}

// checkTable returns the first fault of one table of a profile that has none itself, or nil.
func (p *Profile) checkTable(table uint8) *fault {
	under := fmt.Sprintf("tables.%d", table)
	if table == math.MaxUint8 {
		return &fault{under, "names no table; give a number from 0 to 254"}
	}
	t := p.Tables[table]
	f := cmp.Or(oneOf("driver", &t.Driver, drivers...), checkCosts("cost_ms", t.Cost))
	p.Tables[table] = t
	f = cmp.Or(f, p.ForTable(table).check())
	if f != nil {
		f.key = under + "." + f.key
	}
	return f
}

func within(key string, value, least, most float64) *fault {
	switch {
	case value < 0 && least == 0:
		return &fault{key, fmt.Sprintf("is %g, and cannot be negative; give 0 or more", value)}
	case least == most && value != least:
		return &fault{key, fmt.Sprintf("is %g; it must be %g", value, least)}
	case value < least || value > most:
		return &fault{key, fmt.Sprintf("is %.9g; give a value from %.9g to %.9g", value, least, most)}
	}
	return nil
}

// oneOf accepts the empty word, which stands for a key left out.
func oneOf[W ~string](key string, word *W, known ...W) *fault {
	*word = W(strings.ToLower(strings.TrimSpace(string(*word))))
	if *word == "" || slices.Contains(known, *word) {
		return nil
	}
	var names []string
	for _, k := range known {
		names = append(names, string(k))
	}
	return &fault{key, fmt.Sprintf("cannot be %.80q; %s", *word, textfile.Suggest(string(*word), names))}
}
