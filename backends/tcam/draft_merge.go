package tcam

import "tailor/flow"

// A merger shortens a sequence of legal moves in which some rule moves more
// than once. Only the first and last layouts matter, so it looks for an order
// in which each rule goes straight to its last slot.
type merger struct {
	net   []netMove
	byEnd map[int]int // index in net, by the slot that the rule has reached
	order []edit
}

type netMove struct {
	rule          *flow.Rule
	from, to      int
	entered, done bool
}

// maxMerge bounds the moves that are merged together, which takes quadratic time.
const maxMerge = 1024

// merge appends to out a legal sequence with the effect of moves, and no longer.
// Where rules wait for one another's slots in a ring, no straight order exists,
// and each half is merged by itself.
func (m *merger) merge(out, moves []edit) []edit {
	if len(moves) < 2 {
		return append(out, moves...)
	}
	if len(moves) <= maxMerge {
		m.sum(moves)
		if len(m.net) == len(moves) {
			return append(out, moves...)
		}
		if m.schedule() {
			return append(out, m.order...)
		}
	}
	half := len(moves) / 2
	return m.merge(m.merge(out, moves[:half]), moves[half:])
}

// sum finds each rule's first and last slot.
func (m *merger) sum(moves []edit) {
	if m.byEnd == nil {
		m.byEnd = map[int]int{}
	}
	m.net = m.net[:0]
	for _, e := range moves {
		i, again := m.byEnd[e.from]
		if !again {
			i, m.net = len(m.net), append(m.net, netMove{rule: e.rule, from: e.from})
		}
		delete(m.byEnd, e.from)
		m.net[i].to, m.byEnd[e.to] = e.to, i
	}
	clear(m.byEnd)
}

func (m *merger) schedule() bool {
	m.order = m.order[:0]
	for i := range m.net {
		if !m.visit(&m.net[i]) {
			return false
		}
	}
	return true
}

// visit schedules a move after those of the rule that holds its slot and of the
// rules that it must not pass. It reports false on meeting a ring.
func (m *merger) visit(a *netMove) bool {
	if a.entered || a.from == a.to {
		return a.done || a.from == a.to
	}
	a.entered = true
	way := between(a.from, a.to)
	for i := range m.net {
		b := &m.net[i]
		if b == a || b.done || !way.has(b.from) {
			continue
		}
		inTheWay := b.from == a.to || precedes(a.rule, b.rule) || precedes(b.rule, a.rule)
		if inTheWay && !m.visit(b) {
			return false
		}
	}
	a.done = true
	m.order = append(m.order, edit{rule: a.rule, from: a.from, to: a.to})
	return true
}
