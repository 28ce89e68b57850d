package bus

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/internal/must"
)

// readThrough follows a queue up to a message, and calls f with each.
func readThrough(t *testing.T, s *Store, name string, last uint64, f func(*nats.Msg, uint64)) {
	ctx, next := testContext(t), uint64(1)
	must.Do(s.follow(ctx, must.Get(s.queueOf(ctx, name)), 1, func(m *nats.Msg, meta *nats.MsgMetadata) bool {
		if meta.Sequence.Stream != next {
			t.Fatalf("message %d came in the place of %d", meta.Sequence.Stream, next)
		}
		f(m, next)
		next++
		return next <= last
	}))
}

func fill(t *testing.T, s *Store, name string, messages, size int) {
	for range messages {
		must.Get(s.js.Publish(testContext(t), modsSubject+name, make([]byte, size)))
	}
}

// A reader that had stalled would have made a second consumer.
func TestEveryEndOfARequestIsFollowedByAnother(t *testing.T) {
	t.Parallel()
	ctx, c := testContext(t), must.Get(embed(t, ServerOptions{}).Connect())
	t.Cleanup(c.Close)
	s := must.Get(c.OpenStore(ctx, StoreOptions{Queue: 4 * MinQueue, Lease: time.Minute}, []string{"scale", "count", "bytes", "exact"}))
	var overhead int
	fill(t, s, "scale", 1, 0)
	readThrough(t, s, "scale", 1, func(m *nats.Msg, _ uint64) { overhead = m.Size() })

	quarter := int(c.nc.MaxPayload())/2 - overhead // of a request's bytes
	for name, q := range map[string]struct{ messages, size int }{"count": {pullMessages + 1, 0}, "bytes": {5, quarter + 1}, "exact": {5, quarter}} {
		fill(t, s, name, q.messages, q.size)
		readThrough(t, s, name, uint64(q.messages), func(*nats.Msg, uint64) {})
		if n := must.Get(s.queueOf(ctx, name)).CachedInfo().State.Consumers; n != 1 {
			t.Errorf("%s: the queue was read by %d consumers", name, n)
		}
	}
}

func TestAReaderOutlivesItsConsumerAndItsServer(t *testing.T) {
	t.Parallel()
	ctx, server := testContext(t), embed(t, ServerOptions{})
	c := must.Get(server.Connect())
	t.Cleanup(c.Close)
	s := must.Get(c.OpenStore(ctx, StoreOptions{Queue: MinQueue, Lease: time.Minute}, []string{"a"}))
	fill(t, s, "a", 1, 0)
	readThrough(t, s, "a", 3, func(m *nats.Msg, seq uint64) {
		switch seq {
		case 1:
			must.Do(s.js.DeleteConsumer(ctx, queueStream+"a", must.Get(m.Metadata()).Consumer))
		case 2:
			must.Do(server.restart())
		}
		must.Get(s.Publish(ctx, "a", Message{}))
	})
}

func TestAStreamThatHasLostMessagesEndsTheWait(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Minute, "a")
	fill(t, s, "a", 1, 0)
	log := must.Get(s.OpenLog(ctx, "a", 1))
	must.Do(log.Commit(ctx, results(1, 1), func(err error) { t.Error(err) }))
	var readErr error
	for _, readErr = range log.Messages(ctx, 1) {
		if readErr == nil {
			must.Do(s.deleteStreams(ctx, "a"))
			must.Do(s.AddSwitch(ctx, "a"))
		}
	}
	for _, err := range []error{readErr, log.Commit(ctx, results(2, 2), func(error) {})} {
		if err == nil || !strings.Contains(err.Error(), "has lost message 1") {
			t.Errorf("got %v", err)
		}
	}
}

func TestStatusSaysThatJetStreamIsOff(t *testing.T) {
	server := embed(t, ServerOptions{})
	c := must.Get(server.Connect())
	defer c.Close()
	server.disk.close() // or it would be turned on again
	must.Do(server.ns.Load().ShutdownJetStream())
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, ofOne := c.Status(ctx, "a")
	_, ofAll := c.Statuses(ctx)
	for _, err := range []error{ofOne, ofAll} {
		if err == nil || !strings.Contains(err.Error(), "JetStream does not answer") {
			t.Errorf("got %v", err)
		}
	}
}
