package simulation

import (
	"time"

	"tailor/flow"
)

// The queue is what the bus stores of one switch. It outlives every worker.
type queue struct {
	messages []*message
	// The first finished messages have their results, of which the first stored outlive a kill.
	finished, stored int
	lag              int // how many results may wait to be stored
	checkpoint       []byte
}

// A message is some OpenFlow messages of one session, each of which is an event.
type message struct {
	session      string
	data         []byte
	events       events // once decoded
	first, count int    // its events, among all of the run

	// Its result.
	outcomes []*flow.Error
	at       time.Time
}

// record gives the next event its outcome, and returns its number. It reports false if none awaits one.
func (q *queue) record(refusal *flow.Error, now time.Time) (event int, ok bool) {
	if q.finished == len(q.messages) {
		return 0, false
	}
	m := q.messages[q.finished]
	m.outcomes, m.at = append(m.outcomes, refusal), now
	if len(m.outcomes) == m.count {
		q.finished++
		q.stored = max(q.stored, q.finished-q.lag)
	}
	return m.first + len(m.outcomes) - 1, true
}

func (q *queue) idle() bool { return q.finished == len(q.messages) }

func (q *queue) storeResults() { q.stored = q.finished }

// storeCheckpoint stores the results too, since they are ahead of it on the way to the bus.
func (q *queue) storeCheckpoint(data []byte) {
	q.storeResults()
	q.checkpoint = data
}

// forgetUnstored is the end of a worker.
func (q *queue) forgetUnstored() {
	q.finished = q.stored
	for _, m := range q.messages[q.stored:] {
		m.outcomes = nil
	}
}

// storedEvents returns how many events have a stored result.
func (q *queue) storedEvents() int {
	if q.stored == 0 {
		return 0
	}
	last := q.messages[q.stored-1]
	return last.first + last.count
}
