package profiles

import (
	"fmt"
	"maps"
	"reflect"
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
		oneOf("driver", &p.Driver, Shift, Groups, Holes, GroupHoles),
		oneOf("variant.hole", &p.Variant.Hole, FirstHole, LastHole),
		within("barrier_lag_ms", p.BarrierLag, 0, maxCost),
		within("fit_error", p.FitError, 0, maxCost),
	}
	var keys []string
	for field, value := range reflect.ValueOf(p.Cost).Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		keys = append(keys, key)
		faults = append(faults, within("cost_ms."+key, value.Float(), 0, maxCost))
	}
	for _, key := range slices.Sorted(maps.Keys(p.Spread)) {
		if !slices.Contains(keys, key) {
			faults = append(faults, &fault{"spread_ms." + key, "names no cost; " + textfile.Suggest(key, keys)})
		}
		faults = append(faults, within("spread_ms."+key, p.Spread[key], 0, maxCost))
	}
	for _, f := range faults {
		if f != nil {
			return f
		}
	}
	return nil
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
