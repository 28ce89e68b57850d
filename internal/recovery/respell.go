package recovery

import (
	"iter"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// Respell gives the rules that a switch of version v has reported the matches
// with which they were added, where the two differ only in spelling. added
// yields the rules that the switch may hold.
func Respell(held *flow.Table, added iter.Seq[*flow.Rule], v ofp.Version) {
	known := map[flow.Key]bool{}
	var missing []*flow.Rule
	for r := range added {
		if held.Get(r.Key()) == nil {
			missing = append(missing, r)
		} else if tag, _ := r.Match.Get(vlan); tag != nil {
			known[r.Key()] = true
		}
	}
	for _, r := range missing {
		key := r.Key()
		key.Match = ofp.Reported(v, r.Match)
		reported := held.Get(key)
		if reported == nil || known[key] || key.Match == r.Match {
			continue
		}
		respelt := *reported
		respelt.Match = r.Match
		held.Commit(flow.Change{Old: reported})
		held.Commit(flow.Change{New: &respelt})
	}
}

var vlan = flow.FieldByName("vlan_tci")
