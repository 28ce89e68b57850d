package tc

import (
	"encoding/binary"
	"slices"

	"tailor/flow"
)

// Spectrum keeps a chain in regions. Each covers a range of priorities, has the
// key that its first filter called for, and is never divided. No key holds both
// IPv6 addresses and all else, so the families cannot share or alternate priorities.
//
// We therefore split a table that has IPv6 rules. They get a band of priorities of
// their own, which is a side chain, so that each family keeps all 65,535:
//
//	the table's chain   a jump for IPv6 packets, at the first priority;
//	                    then every rule that is not for IPv6 alone
//	the side chain      an anchor; the IPv6 rules; a copy of each rule for any type
//
// The table's chain fits the driver's key for IPv4. The anchor matches no packet. It
// is written first, so it gives the side chain's one region a key that fits all its
// filters. When a rule needs a wider key, we fill the table's other side chain and
// turn the jump to that, so every packet meets all the rules throughout.
//
// The target of a goto_table is split too. The jump keeps its chain from being empty.
type split struct {
	chain  uint32
	key    regionKey
	handle uint32 // the jump's
	// stale says that the anchor is gone, or that a helper has another offload setting.
	stale bool
}

// The side chains of table 0. Those of the other tables follow.
const firstSideChain, secondSideChain = 61000, 62000

const topPriority = 65535

var allIPv6 = flow.Match{}.With(ethType, binary.BigEndian.AppendUint16(nil, etherIPv6), nil)

func (s split) jump(table uint8) place { return place{uint32(table), s.handle, prefOf(topPriority)} }

func (s split) anchor() place { return place{s.chain, s.handle | twinBit, prefOf(topPriority)} }

// tableOf returns the table that a chain belongs to, and false if it belongs to none.
func tableOf(chain uint32) (uint8, bool) {
	for _, first := range [...]uint32{0, firstSideChain, secondSideChain} {
		if chain >= first && chain-first < flow.AllTables {
			return uint8(chain - first), true
		}
	}
	return 0, false
}

func onlyIPv6(r *flow.Rule) bool { return allIPv6.Covers(&r.Match) }

func meetsIPv6(r *flow.Rule) bool { return allIPv6.Overlaps(&r.Match) }

// A need says that a table must be split, with at least this key.
type need struct {
	table uint8
	key   regionKey
}

// unmetNeeds returns what the chip lacks for a change that leaves a rule, in the order in which to provide it.
func (t *table) unmetNeeds(c flow.Change) (needs []need) {
	if t.chip.jumpNeedsFilter.holds() {
		target := gotoOf(c.New)
		if target != 0 && !t.isSplit(target) {
			needs = append(needs, need{table: target})
		}
	}
	if t.chip.oneKeyPerRegion.holds() && c.Old == nil && meetsIPv6(c.New) {
		s, isSplit := t.splits[c.New.Table]
		key := keyOf(&c.New.Match)
		if (isSplit && !s.key.has(key)) || (!isSplit && onlyIPv6(c.New)) {
			needs = append(needs, need{c.New.Table, key})
		}
	}
	return needs
}

func (t *translator) isSplit(table uint8) bool {
	_, ok := t.splits[table]
	return ok
}

// split moves a table's rules for IPv6 packets to a fresh side chain. After a refusal, all is as it was.
func (t *table) split(n need) (*flow.Error, error) {
	var rules []*flow.Rule
	for r := range t.rules.All() {
		if r.Table == n.table && meetsIPv6(r) {
			rules = append(rules, r)
			n.key |= keyOf(&r.Match)
		}
	}
	next := t.nextSplit(n)
	written, refusal, err := t.fillSideChain(n.table, next, rules)
	if err != nil {
		return nil, err
	}
	if refusal == nil {
		refusal, err = t.enterSideChain(n.table, next, rules)
	}
	if refusal == nil || err != nil {
		return nil, err
	}
	return refusal, t.mustRun(t.deletesAt(written))
}

func (t *table) nextSplit(n need) split {
	old, wasSplit := t.splits[n.table]
	next := split{chain: firstSideChain + uint32(n.table), key: n.key, handle: old.handle}
	if next.chain == old.chain {
		next.chain = secondSideChain + uint32(n.table)
	}
	if fiveTuple.has(n.key) {
		next.key = fiveTuple // most tables will never need another
	}
	if rival := t.jumpRival(n.table); rival != nil {
		next.handle = t.entries[rival].handle
	} else if !wasSplit {
		next.handle = t.newHandle()
	}
	return next
}

// jumpRival returns the rule whose filter has the priority and match of the table's
// coming jump, or nil. Flower takes only one of the two, so the jump replaces it.
func (t *table) jumpRival(table uint8) *flow.Rule {
	if t.isSplit(table) {
		return nil
	}
	rival := flow.Rule{Table: table, Priority: topPriority, Match: allIPv6}
	return t.rules.Get(rival.Key())
}

// fillSideChain writes a chain that no packet reaches yet. It returns the places that it has tried.
func (t *table) fillSideChain(table uint8, s split, rules []*flow.Rule) (written []place, refusal *flow.Error, err error) {
	anchor, refusal := t.encodeAnchor(s)
	if refusal != nil {
		return nil, refusal, nil
	}
	written = []place{s.anchor()}
	refusal, err = t.run([]*request{t.write(anchor, t.offload.flags(), false)})
	if refusal != nil && refusal.Code == flow.TableFull && s.key != fiveTuple {
		// A key of too many blocks has the same error as a full region (core_acl_flex_keys.c:210).
		refusal = refuse("unsupported", "%s has no room for one key of %v, which the rules of table %d would need for IPv6 packets: put some of these fields in another table",
			t.ingress.name, s.key, table)
	}
	if refusal != nil || err != nil {
		return written, refusal, err
	}
	var requests []*request
	for _, r := range rules {
		places := t.placesIn(s.chain, r, t.entries[r].handle)
		writes, refusal := t.writesAt(places, r, false)
		if refusal != nil {
			return written, refuse(refusal.Code, "move %v: %s", r, refusal.Message), nil
		}
		written, requests = append(written, places...), append(requests, writes...)
	}
	refusal, err = t.run(requests)
	return written, refusal, err
}

// enterSideChain turns a table's IPv6 packets to a full side chain, and deletes the filters that they met before.
func (t *table) enterSideChain(table uint8, next split, rules []*flow.Rule) (*flow.Error, error) {
	old, wasSplit := t.splits[table]
	var left []place
	var requests []*request
	asked := map[*flow.Rule][]*request{}
	for _, r := range rules {
		var places []place
		switch {
		case wasSplit:
			places = t.placesIn(old.chain, r, t.entries[r].handle)
		case onlyIPv6(r):
			places = t.placesIn(uint32(table), r, t.entries[r].handle)
		}
		asked[r] = t.getsAt(places)
		left, requests = append(left, places...), append(requests, asked[r]...)
	}
	if err := t.socket.exchange(requests); err != nil {
		return nil, err
	}
	jump := t.write(t.encodeJump(table, next), t.offload.flags(), true)
	refusal, err := t.run([]*request{jump})
	if refusal != nil && jump.errno == 0 {
		err = t.takeBackJump(table, next) // the kernel has taken it, and the chip has not
	}
	if refusal != nil || err != nil {
		return refusal, err
	}
	t.splits[table], t.taken[next.handle] = next, true
	for r, gets := range asked {
		t.entries[r].carry(t.usageIn(gets), onlyIPv6(r))
	}
	left = slices.DeleteFunc(left, func(p place) bool { return p == next.jump(table) })
	if wasSplit {
		left = slices.Insert(left, 0, old.anchor())
	}
	return nil, t.mustRun(t.deletesAt(left))
}

func (t *table) takeBackJump(table uint8, next split) error {
	undo := t.deletesAt([]place{next.jump(table)})
	if rival := t.jumpRival(table); rival != nil {
		undo, _ = t.writes(rival, next.handle, true) // it has just been encoded for the side chain
	} else if t.isSplit(table) {
		undo = []*request{t.write(t.encodeJump(table, t.splits[table]), t.offload.flags(), true)}
	}
	return t.mustRun(undo)
}

// dropIdleSplits deletes the helpers of the tables that have no rule, and that no rule leads to.
func (t *table) dropIdleSplits() error {
	var helpers []place
	for table, s := range t.splits {
		isTarget := table != 0 && t.gotos[table] > 0
		if t.rules.Occupancy(table) == 0 && !isTarget {
			helpers = append(helpers, s.anchor(), s.jump(table))
			delete(t.splits, table)
		}
	}
	return t.mustRun(t.deletesAt(helpers))
}
