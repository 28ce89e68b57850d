package tc

import (
	"math/rand/v2"
	"time"

	"tailor/flow"
)

// A table is our filters on one device: the rules that they stand for, and the
// way to the kernel. It is not safe for concurrent use.
type table struct {
	*translator
	socket *socket

	rules   flow.Table
	entries map[*flow.Rule]*entry
	timed   map[*flow.Rule]bool // those with a timeout
	taken   map[uint32]bool     // even handles, also of others' filters
	gotos   map[uint8]int       // how many rules lead to each table; those that lead nowhere count for 0
	handle  uint32              // the last one given out
}

// An entry is what we know of a rule beyond its text.
type entry struct {
	handle uint32
	// earlier is what the filters counted that this one replaced. The kernel
	// starts from zero at each write, and OpenFlow does not.
	earlier usage
	// aged is how much of the hard timeout had passed when a split moved the rule.
	aged time.Duration
	// due is the first moment at which the rule can have timed out.
	due time.Time
}

// A reading is a rule with its counters.
type reading struct {
	rule *flow.Rule
	usage
}

func openTable(a Address) (*table, error) {
	tr, err := newTranslator(a)
	if err != nil {
		return nil, err
	}
	s, err := dial()
	if err != nil {
		return nil, err
	}
	return newTable(tr, s)
}

// newTable takes over the filters of a device. It closes the socket if it fails.
func newTable(tr *translator, s *socket) (*table, error) {
	// Starting anywhere keeps two writers of one device out of each other's handles.
	t := &table{translator: tr, socket: s, handle: rand.Uint32()}
	err := s.addIngress(t.ingress)
	if err == nil {
		err = t.checkOwnBlock()
	}
	if err == nil {
		err = t.takeOver()
	}
	if err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

// checkOwnBlock refuses a device whose filters are in a shared block, where our
// rules would apply to other devices too. A dump does not tell, but a get does.
func (t *table) checkOwnBlock() error {
	get := t.getsAt([]place{{handle: handleMark, pref: 1}})
	if err := t.socket.exchange(get); err != nil {
		return err
	}
	if get[0].blockIsShared() {
		return get[0].err()
	}
	return nil
}

func (t *table) close() error { return t.socket.conn.Close() }

func (t *table) newHandle() uint32 {
	for {
		t.handle = handleMark | (t.handle+2)&^(handleMarkBits|twinBit)
		if !t.taken[t.handle] {
			return t.handle
		}
	}
}

// commit notes a change that has been made, or is about to be. e belongs to c.New.
func (t *table) commit(c flow.Change, e *entry) {
	if c.Old != nil {
		delete(t.taken, t.entries[c.Old].handle)
		delete(t.entries, c.Old)
		delete(t.timed, c.Old)
		t.gotos[gotoOf(c.Old)]--
	}
	if c.New != nil {
		t.entries[c.New], t.taken[e.handle] = e, true
		t.gotos[gotoOf(c.New)]++
		if c.New.Expires() {
			t.timed[c.New] = true
		}
	}
	t.rules.Commit(c)
}

// readSelected reads the rules that any selector would delete, or all if there is no selector.
func (t *table) readSelected(selectors []*flow.Mod) (readings []reading, err error) {
	if len(selectors) == 0 {
		return t.read()
	}
	asked := map[*flow.Rule][]*request{}
	var requests []*request
	for _, selector := range selectors {
		deletion := *selector
		deletion.Command = flow.Delete
		selected, _ := t.rules.Effect(nil, &deletion) // a delete is never refused
		for _, c := range selected {
			if asked[c.Old] == nil {
				asked[c.Old] = t.gets(c.Old, t.entries[c.Old].handle)
				requests = append(requests, asked[c.Old]...)
			}
		}
	}
	if err := t.socket.exchange(requests); err != nil {
		return nil, err
	}
	for r, gets := range asked {
		if deletedByOthers := gets[len(gets)-1].errno != 0; deletedByOthers {
			t.commit(flow.Change{Old: r}, nil)
			continue
		}
		readings = append(readings, reading{r, t.entries[r].total(t.usageIn(gets))})
	}
	return readings, nil
}

// carry keeps what filters have counted that are about to go. all says that the rule had no others.
func (e *entry) carry(u usage, all bool) {
	e.earlier.packets += u.packets
	e.earlier.bytes += u.bytes
	if all {
		e.earlier.age += u.age
		e.aged += u.age
	}
}

// total returns a rule's usage, given that of its present filters.
func (e *entry) total(now usage) usage {
	return usage{e.earlier.packets + now.packets, e.earlier.bytes + now.bytes, e.earlier.age + now.age, now.idle}
}
