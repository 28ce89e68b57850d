package simulation

import "slices"

// shrink returns a scenario that still fails, and from which no step and no option can be left out.
func shrink(sc *scenario, fails func(*scenario) bool) *scenario {
	for progress := true; progress; {
		progress = false
		try := func(edit func(*scenario)) {
			candidate := sc.clone()
			edit(candidate)
			if fails(candidate) {
				sc, progress = candidate, true
			}
		}
		for size := max(1, len(sc.steps)/2); size > 0; size = min(size-1, size*2/3) {
			for end := len(sc.steps); end >= size; end = min(end-size, len(sc.steps)) {
				try(func(c *scenario) { c.steps = slices.Delete(c.steps, end-size, end) })
			}
		}
		for i := range sc.steps { // a fault comes earlier once the steps before it are gone
			for n := 0; (sc.steps[i].verb == cut || sc.steps[i].verb == kill) && n < sc.steps[i].n; n++ {
				try(func(c *scenario) { c.steps[i].n = n })
			}
		}
		for i, f := range sc.optional() {
			if !f.isZero() {
				try(func(c *scenario) { c.optional()[i].clear() })
			}
		}
	}
	return sc
}

// optional returns the fields without which a scenario still makes sense.
func (sc *scenario) optional() []field {
	fields := append(sc.options.fields(), sc.hardware.fields()...)
	for i := range sc.steps {
		s := &sc.steps[i]
		fields = append(fields, slices.DeleteFunc(s.fields(), func(f field) bool {
			tellsTimedRule := f.name == "cookie" && s.timed()
			return tellsTimedRule || slices.Contains([]string{"table", "priority", "match", "n"}, f.name)
		})...)
	}
	return fields
}

func (f field) clear() {
	if f.flag != nil {
		*f.flag = false
	} else {
		*f.number = 0
	}
}
