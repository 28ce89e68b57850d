package recovery

import (
	"time"

	"tailor/flow"
)

// Times has a stamp for each rule that has a timeout.
type Times map[flow.Key]Stamp

// A Stamp says when a rule was added, and when it was last added or modified.
// A modify restarts the hard timeout on Open vSwitch, but by the specification
// it restarts nothing, so a rule may end counting from either time.
type Stamp struct{ Added, Written time.Time }

// Deadline returns the latest time at which r's hard timeout can end.
func (s Stamp) Deadline(r *flow.Rule) time.Time { return s.Written.Add(seconds(r.HardTimeout)) }

// MayHaveEnded reports whether any switch could have removed r by now.
func (s Stamp) MayHaveEnded(r *flow.Rule, now time.Time) bool {
	over := func(timeout uint16) bool { return timeout != 0 && now.Sub(s.Added) >= seconds(timeout) }
	return over(r.IdleTimeout) || over(r.HardTimeout)
}

func seconds(timeout uint16) time.Duration { return time.Duration(timeout) * time.Second }

// Follow takes account of changes that were made at the given time.
func (t Times) Follow(changes []flow.Change, now time.Time) {
	for _, c := range changes {
		switch {
		case c.New != nil && c.New.Expires():
			stamp, known := t[c.New.Key()]
			if !known {
				stamp.Added = now
			}
			stamp.Written = now
			t[c.New.Key()] = stamp
		case c.Old != nil && c.Old.Expires():
			delete(t, c.Old.Key())
		}
	}
}

// NoteAdd restarts a rule's timers if m, whose changes were followed, is an add of it.
func (t Times) NoteAdd(m *flow.Mod, now time.Time) {
	if m.Command != flow.Add || !m.Expires() {
		return
	}
	if _, held := t[m.Key()]; held {
		t[m.Key()] = Stamp{now, now}
	}
}
