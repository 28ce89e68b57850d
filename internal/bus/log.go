package bus

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// keptResults is how many results stay readable behind the checkpoint.
const keptResults = 10_000

// ErrFenced means that another owner has written to the switch's log.
var ErrFenced = errors.New("another owner has written to this switch's log")

// Log is one owner's view of a switch's queue, results and checkpoint.
type Log struct {
	store          *Store
	name           string
	generation     uint64
	queue, results jetstream.Stream
	head           uint64 // where the checkpoint that we last saw is stored
	trimmed        uint64 // the oldest result
	answered       answered

	// Committed is the last message that had a result, and Queued the last
	// message, when the log was opened.
	Committed, Queued uint64
}

// OpenLog opens a switch's log for the owner of the given generation.
func (s *Store) OpenLog(ctx context.Context, name string, generation uint64) (l *Log, err error) {
	l = &Log{store: s, name: name, generation: generation}
	if l.results, err = s.stream(ctx, resultsStream+name); err != nil {
		return nil, fmt.Errorf("open the results: %w", err)
	}
	if l.queue, err = s.stream(ctx, queueStream+name); err != nil {
		return nil, fmt.Errorf("open the queue: %w", err)
	}
	results := l.results.CachedInfo().State
	l.trimmed, l.Committed, l.Queued = results.FirstSeq, results.LastSeq, l.queue.CachedInfo().State.LastSeq
	if l.Committed > l.Queued {
		return nil, fmt.Errorf("there are %d results for %d messages: stream %s was replaced; restore it", l.Committed, l.Queued, queueStream+name)
	}
	return l, l.recall(ctx)
}

// Last returns the sequence number of the newest message in the queue.
func (l *Log) Last(ctx context.Context) (uint64, error) {
	queue, err := l.store.stream(ctx, queueStream+l.name)
	if err != nil {
		return 0, fmt.Errorf("look at the queue: %w", err)
	}
	return queue.CachedInfo().State.LastSeq, nil
}

// Messages yields the queue in order from sequence number from, waiting for
// more until ctx ends or an error is yielded. With each message comes the
// number of those behind it.
func (l *Log) Messages(ctx context.Context, from uint64) iter.Seq2[Delivery, error] {
	return func(yield func(Delivery, error) bool) {
		var bad error
		err := l.store.follow(ctx, l.queue, from, func(raw *nats.Msg, meta *nats.MsgMetadata) bool {
			var m Message
			m, bad = l.received(ctx, raw, meta)
			return bad == nil && yield(Delivery{m, meta.NumPending}, nil)
		})
		if err = errors.Join(err, bad); err != nil {
			yield(Delivery{}, fmt.Errorf("read the queue: %w", err))
		}
	}
}

// Delivery is a message, and how many were queued behind it when it was read.
type Delivery struct {
	Message
	Behind uint64
}

// Results returns the stored results after sequence number from, up to Committed.
func (l *Log) Results(ctx context.Context, after uint64) (all []*Result, err error) {
	err = l.eachResult(ctx, after, func(r *Result) { all = append(all, r) })
	return all, err
}

func (l *Log) eachResult(ctx context.Context, after uint64, f func(*Result)) error {
	if after >= l.Committed {
		return nil
	}
	var bad error
	err := l.store.follow(ctx, l.results, after+1, func(m *nats.Msg, meta *nats.MsgMetadata) bool {
		var r *Result
		r, bad = decodeResult(m.Header, m.Data)
		if bad == nil {
			f(r)
		}
		return bad == nil && meta.Sequence.Stream < l.Committed
	})
	if err = errors.Join(err, bad); err != nil {
		return fmt.Errorf("read the results: %w", err)
	}
	return nil
}

// Commit stores consecutive results, which makes them visible. It retries
// until all are stored, ctx ends, or it finds itself fenced; it calls stalled
// with each failure in between.
func (l *Log) Commit(ctx context.Context, results []*Result, stalled func(error)) error {
	if err := l.commit(ctx, results, stalled); err != nil {
		return err
	}
	for _, r := range results {
		l.answered.add(r)
	}
	return nil
}

func (l *Log) commit(ctx context.Context, results []*Result, stalled func(error)) error {
	for {
		n, err := l.tryCommit(ctx, results)
		if err == nil {
			return nil
		}
		results = results[n:]
		// The result may be there all the same: ours, if only its
		// acknowledgement was lost, or a successor's.
		for len(results) > 0 {
			stored, err := readResult(ctx, l.results, results[0].Seq)
			if err != nil {
				break
			}
			if stored.writer != l.generation || stored.Time.UnixMilli() != results[0].Time.UnixMilli() {
				return ErrFenced
			}
			results = results[1:]
		}
		if len(results) == 0 {
			return nil
		}
		if err := l.store.checkHas(ctx, resultsStream+l.name, results[0].Seq-1); err != nil {
			return err
		}
		if !pause(ctx) {
			return context.Cause(ctx)
		}
		stalled(fmt.Errorf("store result %d: %w", results[0].Seq, err))
	}
}

// tryCommit sends all results at once and counts the leading successes. After
// one failure JetStream refuses the rest, as their predecessor is missing.
func (l *Log) tryCommit(ctx context.Context, results []*Result) (int, error) {
	acks := make([]jetstream.PubAckFuture, len(results))
	for i, r := range results {
		r.writer = l.generation
		var err error
		acks[i], err = l.store.js.PublishMsgAsync(r.encode(commitSubject+l.name, l.store.MaxData()),
			jetstream.WithExpectLastSequence(r.Seq-1), jetstream.WithRetryAttempts(0))
		if err != nil {
			return 0, err
		}
	}
	for i, ack := range acks {
		select {
		case <-ack.Ok():
		case err := <-ack.Err():
			return i, err
		case <-ctx.Done():
			return i, ctx.Err()
		}
	}
	return len(results), nil
}

func readResult(ctx context.Context, results jetstream.Stream, seq uint64) (*Result, error) {
	m, err := results.GetMsg(ctx, seq)
	if err != nil {
		return nil, err
	}
	return decodeResult(m.Header, m.Data)
}

// Trim frees the queue up to a position that a stored checkpoint covers.
func (l *Log) Trim(ctx context.Context, position uint64) error {
	if position == 0 {
		return nil // to JetStream, purging below 1 means purging everything
	}
	if err := l.queue.Purge(ctx, jetstream.WithPurgeSequence(position+1)); err != nil {
		return fmt.Errorf("trim the queue: %w", err)
	}
	if position < l.trimmed+2*keptResults {
		return nil
	}
	l.trimmed = position - keptResults
	if err := l.results.Purge(ctx, jetstream.WithPurgeSequence(l.trimmed)); err != nil {
		return fmt.Errorf("trim the results: %w", err)
	}
	return nil
}
