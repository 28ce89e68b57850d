package tc

import (
	"fmt"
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
	handle  uint32              // the last one given out
}

// An entry is what we know of a rule beyond its text.
type entry struct {
	handle uint32
	// earlier is what the filters counted that this one replaced. The kernel
	// starts from zero at each write, and OpenFlow does not.
	earlier usage
	// due is the first moment at which the rule can have timed out.
	due time.Time
}

// A reading is a rule with its counters.
type reading struct {
	rule *flow.Rule
	usage
}

func openTable(a Address) (_ *table, err error) {
	// Starting anywhere keeps two writers of one device out of each other's handles.
	t := &table{handle: rand.Uint32()}
	if t.translator, err = newTranslator(a); err != nil {
		return nil, err
	}
	if t.socket, err = dial(); err != nil {
		return nil, err
	}
	if err = t.socket.addIngress(t.ingress); err == nil {
		_, err = t.read()
	}
	if err != nil {
		t.close()
		return nil, err
	}
	return t, nil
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
	}
	if c.New != nil {
		t.entries[c.New], t.taken[e.handle] = e, true
		if c.New.Expires() {
			t.timed[c.New] = true
		}
	}
	t.rules.Commit(c)
}

// read replaces what we believe by what the kernel holds, and returns that.
func (t *table) read() ([]reading, error) {
	messages, err := t.socket.dumpFilters(t.ingress)
	if err != nil {
		return nil, fmt.Errorf("read the filters: %w", err)
	}
	before := make(map[uint32]usage, len(t.entries))
	for _, e := range t.entries {
		before[e.handle] = e.earlier
	}
	t.rules, t.entries = flow.Table{}, map[*flow.Rule]*entry{}
	t.timed, t.taken = map[*flow.Rule]bool{}, map[uint32]bool{}

	var filters []filter
	twins := map[uint32]filter{}
	for _, m := range messages {
		f, ours := t.decode(m.Data)
		switch {
		case ours && f.handle&twinBit != 0:
			twins[f.handle] = f
		case ours:
			filters = append(filters, f)
		}
		if len(m.Data) >= headerSize {
			t.taken[decodeHeader(m.Data).handle&^twinBit] = true
		}
	}

	// A rule's twin is written first and deleted last, so a writer that was
	// killed may have left one that is wrong or alone. The other filter decides.
	var readings []reading
	var repairs []*request
	for _, f := range filters {
		if t.rules.Get(f.rule.Key()) != nil {
			// Flower keeps keys distinct, so both name an in_port that the address has lost.
			repairs = append(repairs, t.deletes(f.rule, f.handle)...)
			continue
		}
		twin, hasTwin := twins[f.handle|twinBit]
		delete(twins, f.handle|twinBit)
		twinIsRight := hasTwin && twin.rule.Equal(f.rule)
		if twinIsRight {
			f.usage = f.usage.plus(twin.usage)
		}
		lacksTwin := vlanOf(&f.rule.Match).tagged() && !twinIsRight
		if lacksTwin || t.misplaced(f) {
			writes, _ := t.writes(f.rule, f.handle, true) // one that we cannot write stays as it is
			repairs = append(repairs, writes...)
		}
		e := &entry{handle: f.handle, earlier: before[f.handle]}
		t.commit(flow.Change{New: f.rule}, e)
		readings = append(readings, reading{f.rule, e.total(f.usage)})
	}
	for _, twin := range twins {
		repairs = append(repairs, &request{kind: rtmDelFilter, body: t.encodeName(twin.rule, twin.handle)})
	}
	return readings, t.mustRun(repairs)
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

// misplaced reports whether a filter was written under another offload setting.
func (t *table) misplaced(f filter) bool {
	const placeBits = flagSkipHardware | flagSkipSoftware
	return f.flags&placeBits != t.offload.flags()&placeBits
}

// total returns a rule's usage, given that of its present filters.
func (e *entry) total(now usage) usage {
	return usage{e.earlier.packets + now.packets, e.earlier.bytes + now.bytes, e.earlier.age + now.age, now.idle}
}
