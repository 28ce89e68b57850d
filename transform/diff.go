package transform

import "tailor/flow"

// Diff returns the fewest strict mods that turn one table into another: one for
// each rule that goes, changes or is new. The deletes come first, so the mods
// fit wherever both tables do; planning them as one batch makes them hitless.
//
// same reports whether the actions of two rules with one key mean the same.
func Diff(from, to *flow.Table, same func(old, want *flow.Rule) bool) []*flow.Mod {
	var mods []*flow.Mod
	text := new(flow.Mod)
	for old := range from.All() {
		if to.Get(old.Key()) == nil {
			mods = append(mods, strict(flow.DeleteStrict, old, text))
		}
	}
	for want := range to.All() {
		old, rest := from.Get(want.Key()), *want
		if old != nil {
			rest.Actions = old.Actions
		}
		switch {
		case old == nil || !old.Equal(&rest):
			mods = append(mods, strict(flow.Add, want, text))
		case !old.Actions.Equal(want.Actions) && !same(old, want):
			mods = append(mods, strict(flow.ModifyStrict, want, text))
		}
	}
	return mods
}
