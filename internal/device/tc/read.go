package tc

import (
	"cmp"
	"fmt"
	"slices"

	"tailor/flow"
)

// read replaces what we believe by what the kernel holds, and returns that.
func (t *table) read() ([]reading, error) {
	found, err := t.survey()
	if err != nil {
		return nil, err
	}
	return t.mend(found)
}

// takeOver is the first read. The filters may be those of an earlier release, or of another offload setting.
func (t *table) takeOver() error {
	found, err := t.survey()
	if err != nil {
		return err
	}
	var toSplit [flow.AllTables]bool
	for _, f := range found {
		refusal := t.checkLimits(f.rule)
		inSoftware := f.flags&flagSkipHardware != 0 && f.handle&twinBit == 0
		if refusal != nil && inSoftware {
			return fmt.Errorf("cannot offload the rule %v, which the device holds: %s", f.rule, refusal.Message)
		}
		if refusal != nil {
			t.warning = fmt.Sprintf("delete the rule %v, and any like it, which %s already holds: %s", f.rule, t.ingress.name, refusal.Message)
		}
		for _, n := range t.unmetNeeds(flow.Change{New: f.rule}) {
			toSplit[n.table] = true
		}
	}
	if t.offload == Software {
		// The rules leave the chip before the helpers, so that no goto_table there loses its target.
		if _, err := t.mend(found); err != nil {
			return err
		}
	}
	for table := range slices.Backward(toSplit[:]) { // the target of a goto_table comes first
		if !toSplit[table] && !t.splits[uint8(table)].stale {
			continue
		}
		refusal, err := t.split(need{table: uint8(table)})
		if err != nil {
			return err
		}
		if refusal != nil && t.splits[uint8(table)].stale {
			return fmt.Errorf("write the IPv6 rules of table %d again: %w", table, refusal)
		}
		if refusal != nil { // the table works as it stands, and the next rule that needs the split tries again
			t.warning = cmp.Or(t.warning, fmt.Sprintf("table %d may refuse new rules, since its IPv6 rules could not be set apart: %s", table, refusal.Message))
		}
	}
	_, err = t.read()
	return err
}

// survey learns the rules and the splits from the kernel, and returns the filters
// that packets can reach. It deletes the others, which a killed writer has left.
func (t *table) survey() ([]filter, error) {
	messages, err := t.socket.dumpFilters(t.ingress)
	if err != nil {
		return nil, fmt.Errorf("read the filters: %w", err)
	}
	before := make(map[uint32]*entry, len(t.entries))
	for _, e := range t.entries {
		before[e.handle] = e
	}
	t.rules, t.entries, t.gotos = flow.Table{}, map[*flow.Rule]*entry{}, map[uint8]int{}
	t.timed, t.taken = map[*flow.Rule]bool{}, map[uint32]bool{}

	var filters []filter
	helpers := map[place]helper{}
	for _, m := range messages {
		if len(m.Data) >= headerSize {
			t.taken[decodeHeader(m.Data).handle&^twinBit] = true
		}
		if f, isRule := t.decode(m.Data); isRule {
			filters = append(filters, f)
		} else if h, isHelper := decodeHelper(m.Data); isHelper {
			helpers[h.place] = h
		}
	}
	strays := t.learnSplits(helpers)
	var found []filter
	for _, f := range filters {
		if f.chain == uint32(f.rule.Table) || f.chain == t.splits[f.rule.Table].chain {
			found = append(found, f)
		} else {
			strays = append(strays, f.place)
		}
	}
	t.learnRules(found, before)
	return found, t.mustRun(t.deletesAt(strays))
}

// learnSplits returns the places of the helpers that belong to no split.
func (t *table) learnSplits(helpers map[place]helper) (strays []place) {
	t.splits = map[uint8]split{}
	for _, jump := range helpers {
		table, isOurs := tableOf(jump.target)
		if jump.role != roleJump || !isOurs || jump.chain != uint32(table) {
			continue
		}
		s := split{chain: jump.target, handle: jump.handle}
		anchor, anchored := helpers[s.anchor()]
		s.key = anchor.key
		s.stale = !anchored || !samePlacement(jump.flags, t.offload.flags())
		t.splits[table] = s
		delete(helpers, jump.place)
		delete(helpers, s.anchor())
	}
	for p := range helpers {
		strays = append(strays, p)
	}
	return strays
}

// learnRules enters a rule for each main filter. A rule's twins and copies are written
// first and deleted last, so a killed writer may have left one that is wrong or alone.
func (t *table) learnRules(found []filter, before map[uint32]*entry) {
	for _, inSideChain := range [...]bool{true, false} {
		for _, f := range found {
			isMain := f.handle&twinBit == 0 && (!inSideChain || onlyIPv6(f.rule))
			// A key comes twice if a split was cut short, or if two rules name an in_port that the address has lost.
			if !isMain || (f.chain >= firstSideChain) != inSideChain || t.rules.Get(f.rule.Key()) != nil {
				continue
			}
			e := &entry{handle: f.handle}
			if known := before[f.handle]; known != nil {
				e.earlier, e.aged = known.earlier, known.aged
			}
			t.commit(flow.Change{New: f.rule}, e)
		}
	}
}

// mend gives each rule exactly the filters that it should have, and returns the rules with their counters.
func (t *table) mend(found []filter) ([]reading, error) {
	unclaimed := make(map[place]filter, len(found))
	for _, f := range found {
		unclaimed[f.place] = f
	}
	var readings []reading
	var repairs []*request
	for _, main := range found {
		r := main.rule
		e := t.entries[r]
		if e == nil {
			continue
		}
		used := main.usage
		var wrong []place
		for _, p := range t.places(r, e.handle) {
			f, exists := unclaimed[p]
			delete(unclaimed, p)
			isRight := exists && f.rule.Equal(r)
			if isRight && p != main.place {
				used = used.plus(f.usage)
			}
			if !isRight || !samePlacement(f.flags, t.flagsAt(p)) {
				wrong = append(wrong, p)
			}
		}
		if len(wrong) > 0 && t.checkLimits(r) == nil {
			writes, _ := t.writesAt(wrong, r, true) // one that we cannot write stays as it is
			repairs = append(repairs, writes...)
		}
		readings = append(readings, reading{r, e.total(used)})
	}
	for p := range unclaimed {
		repairs = append(repairs, t.deletesAt([]place{p})...)
	}
	return readings, t.mustRun(repairs)
}

// samePlacement reports whether two filters' flags ask for the same offload.
func samePlacement(x, y uint32) bool { return (x^y)&(flagSkipHardware|flagSkipSoftware) == 0 }
