package trace

import (
	"errors"
	"slices"

	"tailor/internal/textfile"
)

// A lineQueue is the lines of a text, of which some may be put back.
type lineQueue struct {
	*textfile.Lines
	back   []numberedLine // the last is the next
	err    error          // that follows them
	number int            // of the line last returned
	reread int            // bytes
}

// maxReread bounds the work on a file that opens many quotes and closes none.
const maxReread = 256 << 20

func (q *lineQueue) next() (l numberedLine, err error) {
	switch last := len(q.back) - 1; {
	case q.reread > maxReread:
		return numberedLine{number: q.number}, errors.New("too many quotes or brackets are never closed")
	case last >= 0:
		l, q.back = q.back[last], q.back[:last]
	case q.err != nil:
		return numberedLine{number: q.Number()}, q.err
	default:
		l.text, q.err = q.Next()
		l.number, err = q.Number(), q.err
	}
	q.number = l.number
	return l, err
}

func (q *lineQueue) putBack(lines ...numberedLine) {
	for _, l := range slices.Backward(lines) {
		q.back = append(q.back, l)
	}
}

// retry puts back lines that were read as part of something that they are not.
func (q *lineQueue) retry(lines []numberedLine) {
	for _, l := range lines {
		q.reread += len(l.text) + 32
	}
	q.putBack(lines...)
}

// peek returns the next line without taking it. It is empty at the end.
func (q *lineQueue) peek() string {
	l, err := q.next()
	if err != nil {
		return ""
	}
	q.putBack(l)
	return l.text
}

// take drops the line that peek returned.
func (q *lineQueue) take() { _, _ = q.next() }
