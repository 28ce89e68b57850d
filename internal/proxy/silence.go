package proxy

import (
	"sync"
	"time"

	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
)

// readerHeadStart is how long an answer waits for bytes that have arrived and not been read, as after a stall of this process.
const readerHeadStart = 2 * time.Millisecond

// A stopwatch measures a controller's silence where its bytes arrive. It is safe for concurrent use.
type stopwatch struct {
	mu       sync.Mutex
	messages uint64
	last     time.Time
}

func (w *stopwatch) note(m ofp.Message) {
	if !relay.AboutRules(m) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.messages, w.last = w.messages+1, time.Now()
}

// tellSilence answers the relay's question.
func (s *session) tellSilence() {
	time.AfterFunc(readerHeadStart, func() {
		w := &s.stopwatch
		w.mu.Lock()
		silence := relay.Silence{Messages: w.messages, Length: time.Since(w.last)}
		w.mu.Unlock()
		silence.Send(s.proxy.Bus.NATS(), s.proxy.Switch, s.id)
	})
}
