package serve

import (
	"cmp"
	"context"
	"maps"
	"time"

	"tailor/flow"
	"tailor/internal/trace"
)

// A term's debt is the work that a restart would have beyond reading the
// checkpoint, counted in bytes of flow text. A checkpoint is due when the debt
// is twice its own cost, so restart time and disk use follow the table's size,
// and checkpoints take a bounded share of the time.
const (
	ruleBytes    = 128 // a rule in a checkpoint, roughly
	messageBytes = 512 // a message's headers and result
	// leastDebt keeps a small switch's queue within the smallest buffer that
	// NATS has, 256 KiB; the next is four times that.
	leastDebt = 192 << 10
)

// weight returns the debt of a message on a table of the given size.
func (m *message) weight(rules int) int {
	w := messageBytes + len(m.Data) + len(m.ID) + ruleBytes*len(m.result.Errors)
	for i := range m.events {
		if e := &m.events[i]; e.Kind == trace.Mod && e.Mod.Wildcard() {
			w += rules / 8 // it looks at every rule
		}
	}
	return w
}

// debtLimit also keeps most of the queue free for messages that still wait.
func (t *term) debtLimit() int {
	limit := min(max(leastDebt, 2*ruleBytes*t.pipe.Table().Len()+2*t.bundles.Size()), t.server.config.QueueMB<<20/4)
	return limit - int(t.early*float64(limit))
}

// checkpoint has the table saved, as it is after all that was pushed.
func (t *term) checkpoint(ctx context.Context) error {
	now := time.Now()
	if err := t.pipe.Flush(ctx, now); err != nil {
		return err
	}
	table, born := t.pipe.Table(), births{}
	maps.DeleteFunc(t.foreign, func(key flow.Key, _ bool) bool { return table.Get(key) == nil })
	t.bundles.Prune(t.relay)
	s := &snapshot{t.position, t.objects.messages(), make([]*flow.Rule, 0, table.Len()), born, t.bundles.All()}
	for r := range table.All() {
		if len(t.foreign) > 0 && t.foreign[r.Key()] {
			continue
		}
		s.rules = append(s.rules, r)
		if end, ok := t.pipe.Deadline(r); ok {
			born[r.Key()] = end.Add(-time.Duration(r.HardTimeout) * time.Second)
		} else if r.Expires() {
			born[r.Key()] = cmp.Or(t.born[r.Key()], now)
		}
	}
	t.born, t.debt = maps.Clone(born), 0
	return t.submit(ctx, &entry{snapshot: s})
}
