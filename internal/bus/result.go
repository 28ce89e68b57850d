package bus

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// maxErrors and maxErrorText keep a result within one NATS message.
	maxErrors    = 1000
	maxErrorText = 400

	// journalHeader holds what recovery needs beyond a result's JSON:
	// "VERSION WRITER QUEUED TIME SKIPPED".
	journalHeader  = "Tailor-Journal"
	journalVersion = 1
)

// Result is the answer to one message.
type Result struct {
	ID      string  `json:"id"`
	Seq     uint64  `json:"seq"`
	OK      bool    `json:"ok"`
	Applied int     `json:"applied"`
	Errors  []Error `json:"errors"`
	Omitted int     `json:"errors_omitted,omitempty"`
	// DuplicateOf is the message of which this one was a retry. It had no
	// effect, and the fields above repeat that message's result.
	DuplicateOf uint64 `json:"duplicate_of,omitempty"`

	// Time is when the message took effect.
	Time time.Time `json:"-"`

	queued  time.Time // when the message was stored
	skipped big.Int   // bit i: the message's event i had no effect
	writer  uint64    // the generation of the owner that stored the result
}

// Error is one reason why a message was not applied in full.
type Error struct {
	Line    int    `json:"line"`
	Code    string `json:"code"`
	Message string `json:"message"`
}

// NewResult returns the result of m before any of it is applied or rejected.
func NewResult(m Message) *Result {
	r := &Result{ID: clip(m.ID), Seq: m.Seq, OK: true, Errors: []Error{}, queued: m.Time}
	if o := m.original; o != nil {
		r.OK, r.Applied, r.Errors, r.Omitted, r.DuplicateOf = o.OK, o.Applied, o.Errors, o.Omitted, o.Seq
	}
	return r
}

// Reject records that the message's i'th event had no effect, and why.
func (r *Result) Reject(i int, e Error) {
	r.OK = false
	r.skipped.SetBit(&r.skipped, i, 1)
	if len(r.Errors) == maxErrors {
		r.Omitted++
		return
	}
	e.Message = clip(e.Message)
	r.Errors = append(r.Errors, e)
}

// Rejected reports whether Reject was called for event i. Unlike Errors, it
// is complete however many there were.
func (r *Result) Rejected(i int) bool { return r.skipped.Bit(i) == 1 }

func clip(s string) string {
	if len(s) <= maxErrorText {
		return s
	}
	return strings.ToValidUTF8(s[:maxErrorText], "") + "…"
}

// encode returns the result as a message of at most limit bytes of data.
func (r *Result) encode(subject string, limit int) *nats.Msg {
	msg := nats.NewMsg(subject)
	for {
		msg.Data, _ = json.Marshal(r) // strings and numbers always encode
		if len(msg.Data) <= limit || len(r.Errors) <= 1 {
			break
		}
		keep := len(r.Errors) / 2
		r.Errors, r.Omitted = r.Errors[:keep], r.Omitted+len(r.Errors)-keep
	}
	msg.Header.Set(journalHeader, fmt.Sprintf("%d %d %d %d =%s",
		journalVersion, r.writer, r.queued.UnixMilli(), r.Time.UnixMilli(), base64.RawStdEncoding.EncodeToString(r.skipped.Bytes())))
	return msg
}

func decodeResult(header nats.Header, data []byte) (*Result, error) {
	r := new(Result)
	if err := json.Unmarshal(data, r); err != nil {
		return nil, fmt.Errorf("unreadable result: %w", err)
	}
	journal := header.Get(journalHeader)
	if version, _, _ := strings.Cut(journal, " "); version != strconv.Itoa(journalVersion) {
		return nil, fmt.Errorf("result %d has version %.20q, and this tailor reads %d: upgrade it", r.Seq, version, journalVersion)
	}
	var queued, millis int64
	var skipped string
	if _, err := fmt.Sscan(journal, new(int), &r.writer, &queued, &millis, &skipped); err != nil {
		return nil, fmt.Errorf("result %d: %w", r.Seq, err)
	}
	bits, err := base64.RawStdEncoding.DecodeString(skipped[1:])
	if err != nil {
		return nil, fmt.Errorf("result %d: %w", r.Seq, err)
	}
	r.queued, r.Time = time.UnixMilli(queued), time.UnixMilli(millis)
	r.skipped.SetBytes(bits)
	return r, nil
}
