package bus

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

// retryWindow is how long a Nats-Msg-Id makes a retry safe.
const retryWindow = 2 * time.Minute

// JetStream drops a retry by itself, but a server that restarts remembers only
// the ids of the messages that it still holds, and the queue is trimmed at each
// checkpoint. So a Log also remembers the ids in its latest results. A retry
// that the queue has stored all the same loses its data, and repeats the result.

// answered holds the ids of the latest messages that have a result.
type answered struct {
	mu    sync.Mutex
	byID  map[string]*receipt
	order []*receipt // oldest first
}

type receipt struct {
	id     string
	seq    uint64
	queued time.Time
}

func (a *answered) add(r *Result) {
	if r.ID == "" || r.DuplicateOf != 0 {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.byID == nil {
		a.byID = map[string]*receipt{}
	}
	newest := &receipt{r.ID, r.Seq, r.queued}
	a.byID[r.ID], a.order = newest, append(a.order, newest)
	for r.Seq-a.order[0].seq >= keptResults || r.queued.Sub(a.order[0].queued) > retryWindow {
		if oldest := a.order[0]; a.byID[oldest.id] == oldest {
			delete(a.byID, oldest.id)
		}
		a.order[0], a.order = nil, a.order[1:]
	}
}

// original returns the message of which m is a retry, or 0.
func (a *answered) original(m Message) uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	if r := a.byID[m.ID]; r != nil && r.seq < m.Seq && m.Time.Sub(r.queued) < retryWindow {
		return r.seq
	}
	return 0
}

// recall reads the ids in the stored results, unless all are too old to matter.
func (l *Log) recall(ctx context.Context) error {
	results, queue := l.results.CachedInfo().State, l.queue.CachedInfo()
	next := queue.TimeStamp // no message that awaits its result is older
	if l.Queued > l.Committed {
		next = queue.State.FirstTime
	}
	if results.Msgs == 0 || next.Sub(results.LastTime) > retryWindow {
		return nil
	}
	return l.eachResult(ctx, l.Committed-min(results.Msgs, keptResults), l.answered.add)
}

// received returns a message of the queue. Whether one that has a result was a
// retry is for that result to say.
func (l *Log) received(ctx context.Context, raw *nats.Msg, meta *nats.MsgMetadata) (m Message, err error) {
	m = newMessage(meta.Sequence.Stream, meta.Timestamp, raw.Header, raw.Data)
	if seq := l.answered.original(m); seq != 0 && m.Seq > l.Committed {
		ctx, cancel := context.WithTimeout(ctx, requestTimeout)
		defer cancel()
		m.Data = nil
		if m.original, err = readResult(ctx, l.results, seq); err != nil {
			return m, fmt.Errorf("message %d repeats %d: %w", m.Seq, seq, err)
		}
	}
	return m, nil
}
