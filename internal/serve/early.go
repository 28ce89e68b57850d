package serve

import (
	"context"
	"math"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
	"tailor/internal/trace"
)

// This file takes the disk out of a reactive controller's way. An idle worker applies the early
// copy of a session's mods and packet-outs, and keeps their outcomes until the stored copy
// comes. A barrier is answered only from the stored copy, so all that it confirms is on disk.

// maxAhead bounds the events that are applied and not yet stored.
const maxAhead = 1024

// ahead is what the switch has had of one session, and the queue has yet to deliver.
type ahead struct {
	session  string // the author of the last message, or of the outcomes if there are any
	outcomes []*flow.Error
	bytes    int
	// overtaken says that another's message has been stored first. The queue's order counts.
	overtaken bool
}

// applyEarly applies as much of an early copy as is safe.
func (w *worker) applyEarly(ctx context.Context, early relay.Early) error {
	a, session := &w.ahead, w.relay.Session(early.Session)
	if w.observer != nil { // an early copy may have to be sent twice
		return nil
	}
	idle := len(w.open) == 0 && w.front.Idle()
	isNext := session != nil && a.session == early.Session && early.Offset == session.Stored+a.bytes
	// After a crash, only the stored copy could say which rule an entry with one of tailor's priorities stands for.
	if !idle || !isNext || w.front.Switch().Renumbers() || a.overtaken || len(a.outcomes) >= maxAhead {
		return nil
	}
	events, err := trace.AppendProxied(nil, early.Session, early.Data)
	if err != nil {
		return nil // the stored copy gets the error
	}
	events = events[:repeatableRun(events)]
	for i := range events {
		a.bytes += len(events[i].Raw)
	}
	outcomes, err := w.applyUnstored(ctx, early.Session, events)
	a.outcomes = append(a.outcomes, outcomes...)
	return err
}

// repeatableRun returns how many of the first events may go early. They are packet-outs, and mods that
// do no harm if applied again. Mods at the very end are left to share a batch with those that follow.
//
// A batch is reordered, and after a failure only its stored copy can finish it. So several mods
// go early only if they are the adds of a reaction, of which any may stand without the others.
func repeatableRun(events []trace.Event) (n int) {
	onlyAdds := true // since n
	for i := range events {
		e, several := &events[i], i-n > 1
		isPacketOut := e.Kind == trace.Message && ofp.Message(e.Raw).Type() == ofp.TypePacketOut
		switch {
		case e.Kind == trace.Barrier && !several:
			return i
		case isPacketOut && (onlyAdds || !several):
			n, onlyAdds = i+1, true
		case e.Kind != trace.Mod || !repeatable(&e.Mod):
			return n
		default:
			onlyAdds = onlyAdds && e.Mod.Command == flow.Add
		}
	}
	return n
}

func repeatable(m *flow.Mod) bool {
	return !m.Wildcard() && !m.Filtered() && m.Flags&flow.CheckOverlap == 0
}

// applyUnstored applies events that belong to no message of the queue, and returns their outcomes.
func (w *worker) applyUnstored(ctx context.Context, session string, events []trace.Event) ([]*flow.Error, error) {
	if len(events) == 0 {
		return nil, nil
	}
	m := &message{Message: bus.Message{Seq: math.MaxUint64, Session: session}, events: events}
	if err := w.apply(ctx, m); err != nil {
		return nil, err
	}
	err := w.front.Settle(ctx)
	return m.outcomes, err
}

// catchUp gives the events of a stored message the outcomes of their early copies.
func (w *worker) catchUp(ctx context.Context, m *message) error {
	a := &w.ahead
	if session := w.relay.Session(m.Session); session != nil {
		session.Stored += len(m.Data)
		for i := range m.events {
			if e := &m.events[i]; e.Kind == trace.Mod || relay.AboutRules(e.Raw) {
				session.AboutRules++
			}
		}
	}
	switch {
	case len(a.outcomes) == 0:
		*a = ahead{session: m.Session}
		return nil
	case m.Session != a.session:
		a.overtaken = true
		return nil
	}
	var again []trace.Event
	for ; len(a.outcomes) > 0 && !m.complete(); a.outcomes = a.outcomes[1:] {
		e := m.events[m.recorded]
		if a.overtaken && e.Kind == trace.Mod && a.outcomes[0] == nil {
			e.Mod.Buffer, e.Mod.Wire = flow.Option{}, nil // its packet has been sent
			again = append(again, e)
		}
		a.bytes -= len(e.Raw)
		m.record(a.outcomes[0])
	}
	if len(again) == 0 {
		return nil
	}
	w.checkpoints.force() // the message in between may have met the mods' first effect
	_, err := w.applyUnstored(ctx, "", again)
	return err
}

// abandonEarly gives up on the stored copies of a session that has ended. Its mods stay, as
// they would on a switch whose controller has died, so a checkpoint must have them.
func (w *worker) abandonEarly() {
	if len(w.ahead.outcomes) > 0 && w.relay.Session(w.ahead.session) == nil {
		w.ahead = ahead{}
		w.checkpoints.force()
	}
}
