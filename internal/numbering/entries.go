package numbering

import (
	"slices"

	"tailor/flow"
	"tailor/internal/stock"
)

// This file makes the operations, and keeps every structure of a table in step with them.

func (t *Table) add(e *Entry, height int) {
	t.freeSlot()
	t.enter(e, height, t.occupy)
	t.emit(Op{Kind: Add, Entry: e, To: e.Priority()})
}

// move puts the copy in before it takes the original out, as the switch will.
func (t *Table) move(e *Entry, height int) {
	t.freeSlot()
	original := e.held
	t.leaveLevel(e)
	t.hold(e, height)
	work := t.occupy(e)
	if t.slots != nil {
		t.slots.copied(e, work)
	}
	t.release(original)
	t.index.follow(e)
	t.emit(Op{Kind: Move, Entry: e, From: original.Priority, To: e.Priority()})
}

func (t *Table) dropPlaceholder(p *Entry) {
	t.remove(p)
	t.emit(Op{Kind: Delete, Entry: p, From: p.Priority()})
}

func (t *Table) dropPlaceholders() {
	for len(t.placeholders) > 0 {
		t.dropPlaceholder(t.placeholders[0])
	}
}

// freeSlot gives up a placeholder if the table has no other room for an entry.
func (t *Table) freeSlot() {
	for t.driver.Full() && len(t.placeholders) > 0 {
		t.dropPlaceholder(t.placeholders[0])
	}
}

func (t *Table) emit(op Op) {
	t.ops = append(t.ops, op)
	if len(t.vacated) > 0 {
		t.vacated = map[int][]int{}
	}
}

// enter takes in a new entry, for which occupy finds the slot.
func (t *Table) enter(e *Entry, height int, occupy func(*Entry) stock.Work) {
	e.cell = -1
	t.hold(e, height)
	work := occupy(e)
	if t.slots != nil {
		t.slots.added(e, work)
	}
	if e.Rule == nil {
		at, _ := t.placeholderAt(height)
		t.placeholders = slices.Insert(t.placeholders, at, e)
		return
	}
	t.count(e.Rule, 1)
	t.account.added(e.Rule)
	t.gaps.latest[t.rank(e.Rule)] = height
	t.tidying.changes++
	if !Pinned(e.Rule.Priority) {
		t.index.add(e)
	}
}

// remove takes an entry out, and returns the slot that has become free.
func (t *Table) remove(e *Entry) (free int) {
	t.leaveLevel(e)
	if t.slots != nil {
		t.slots.deleted(e)
	}
	free, e.place = t.release(e.held), -1
	if e.Rule == nil {
		at, _ := t.placeholderAt(e.height)
		at += slices.Index(t.placeholders[at:], e)
		t.placeholders = slices.Delete(t.placeholders, at, at+1)
		return free
	}
	t.count(e.Rule, -1)
	t.account.deleted(e.Rule)
	t.index.remove(e)
	return free
}

// placeholderAt returns the index of the first placeholder from a height up, and whether it has that height.
func (t *Table) placeholderAt(height int) (int, bool) {
	return slices.BinarySearchFunc(t.placeholders, height, func(p *Entry, height int) int { return p.height - height })
}

func (t *Table) hold(e *Entry, height int) {
	e.height, e.held = height, &flow.Rule{Table: t.config.Table, Priority: t.priority(height), Match: placeholder}
	if e.Rule != nil {
		e.held.Match = e.Rule.Match
	}
	t.levels.add(e)
	t.heights.Add(uint16(height), 1)
}

func (t *Table) leaveLevel(e *Entry) {
	t.levels.remove(e)
	t.heights.Add(uint16(e.height), -1)
}

// occupy lets the model of the driver find an entry's slot.
func (t *Table) occupy(e *Entry) stock.Work {
	work := overfill(t.driver, e.held)
	t.time += work.Time
	return work
}

// overfill adds a rule to a model even if that is full, which is for the switch to say.
func overfill(model *stock.Table, r *flow.Rule) stock.Work {
	if model.Full() {
		model.Resize(model.Len() + 1)
	}
	work, _ := model.Add(r)
	return work
}

// occupyAgain finds the slot of an adopted entry. One that was removed a moment ago has never left it.
func (t *Table) occupyAgain(e *Entry) stock.Work {
	free := t.vacated[e.height]
	if len(free) == 0 || !t.config.Profile.Driver.LeavesHoles() {
		t.vacated, t.tidying.unplaced = map[int][]int{}, true
		return t.occupy(e)
	}
	slot := free[len(free)-1]
	t.vacated[e.height] = free[:len(free)-1]
	t.driver.Put(slot, e.held)
	return stock.Work{Slot: slot, Free: slot}
}

// release deletes an entry from the model of the driver, and returns the slot that has become free.
func (t *Table) release(held *flow.Rule) (free int) {
	work, _ := t.driver.Delete(held)
	t.time += work.Time
	if t.slots != nil {
		t.slots.moved(work.Free, work.Slot)
	}
	return work.Free
}

// count notes that a rule has come (n is 1) or gone (n is -1).
func (t *Table) count(r *flow.Rule, n int) {
	rank := uint16(t.rank(r))
	above, through := t.wanted.Span(rank)
	if before := through - above; before == 0 || before+n == 0 {
		t.ranks += n
	}
	t.wanted.Add(rank, n)
}

// doubtCapacity forgets the capacity once the switch has taken more rules.
func (t *Table) doubtCapacity() {
	if c := &t.config; c.Capacity > 0 && t.rules() > c.Capacity {
		c.Capacity = 0
		t.driver.Resize(0)
		t.account.direct.Resize(0)
	}
}

// trustCapacity takes back the slot that the models have made up for an add that the switch then refused.
func (t *Table) trustCapacity() {
	capacity := t.config.Capacity
	for _, model := range []*stock.Table{t.driver, t.account.direct} {
		if capacity == 0 || model.Capacity() == capacity || model.Len() > capacity {
			continue
		}
		model.Load(slices.Collect(model.All()))
		model.Resize(capacity)
		if t.slots != nil {
			t.slots.stale = true
		}
	}
}
